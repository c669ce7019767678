"""Finds the one server that takes writes.

All keys share a hash tag, so one server holds them whether it stands alone, is watched by sentinels, or is a shard of
a cluster. The servers that the URL names say themselves which of these they are.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from redis.asyncio import Redis
from redis.exceptions import AuthenticationError, ConnectionError, RedisError, ResponseError

log = logging.getLogger(__name__)

Address = tuple[str, int]

_FRESH_SECONDS = 2.0
# The server that answered last has this long before the others are asked too.
_HEAD_START_SECONDS = 0.3


class Location(NamedTuple):
    """Where the primary is."""

    address: Address
    run_id: str | None = None
    """Tells apart the servers that are behind one address in turn."""


class PrimaryFinder:
    """Asks the servers of a URL, and those that they name, where the primary of the keys with this `tag` is."""

    def __init__(self, seeds: list[Address], service: str | None, tag: str, dial: Callable[..., Redis]) -> None:
        """Set up a finder that asks the servers in `seeds` where the primary is.

        `dial` makes a client for an address. Keyword arguments to `dial` override options of the connection.
        """
        self.location: Location | None = None
        self._seeds = seeds
        self._servers_to_ask = seeds
        self._service = service
        self._tag = tag
        self._dial = dial
        self._asked_at = -math.inf
        self._has_failed = True
        self._failure = ""
        self._search: asyncio.Task[None] | None = None

    async def find(self) -> Location:
        """Return where the primary is, or raise ConnectionError with each server's reason for not saying.

        This waits for a search only after a failure. Otherwise it searches in the background every two seconds, because
        a planned failover causes no failure.
        """
        is_due = self._has_failed or time.monotonic() - self._asked_at > _FRESH_SECONDS
        if is_due and (self._search is None or self._search.done()):
            self._asked_at, self._search = time.monotonic(), asyncio.create_task(self._ask_all())
        if self._has_failed and self._search:
            await asyncio.wait([self._search])
        if self.location is None or (self._has_failed and self._failure):
            raise ConnectionError(self._failure)
        return self.location

    def note_failure(self) -> None:
        """Make the next `find` wait for a new search."""
        self._has_failed = True

    def close(self) -> None:
        if self._search:
            self._search.cancel()

    async def _ask_all(self) -> None:
        asking = [
            asyncio.create_task(self._ask(address, _HEAD_START_SECONDS if index else 0))
            for index, address in enumerate(self._servers_to_ask)
        ]
        causes = []
        try:
            for answer in asyncio.as_completed(asking):
                if isinstance(found := await answer, Location):
                    if self.location and found.address != self.location.address:
                        log.info(f"the Redis primary is now at {spell(found.address)}")
                    self.location, self._has_failed, self._failure = found, False, ""
                    return
                causes.append(found)
            self._failure = "; ".join(sorted(causes))
        finally:
            for task in asking:
                task.cancel()

    async def _ask(self, address: Address, delay: float) -> Location | str:
        """Return where this server says that the primary is, or why it does not say."""
        await asyncio.sleep(delay)
        try:
            found, others = await self._call(address)
        except (RedisError, OSError) as error:
            return str(error) if spell(address) in str(error) else f"{spell(address)}: {error}"
        self._servers_to_ask = list(dict.fromkeys([address, *self._seeds, *others]))
        return found

    async def _call(self, address: Address) -> tuple[Location, list[Address]]:
        try:
            async with self._dial(address) as server:
                return await self._ask_by_kind(server, address)
        except AuthenticationError:
            # Sentinels often have no users at all, and then refuse the primary's.
            with suppress(AuthenticationError):
                async with self._dial(address, username=None, password=None) as server:
                    if (await _hello(server)).get("mode") == "sentinel":
                        return await self._ask_sentinel(server)
            raise

    async def _ask_by_kind(self, server: Any, address: Address) -> tuple[Location, list[Address]]:
        hello = await _hello(server)
        if hello.get("mode") == "sentinel":
            return await self._ask_sentinel(server)
        if hello.get("mode") == "cluster":
            return await self._ask_cluster(server, address)
        if len(self._seeds) > 1 and hello.get("role") == "replica":
            raise ConnectionError("it is a replica")
        # An access list may forbid this command.
        with suppress(ResponseError):
            return Location(address, (await server.info("server")).get("run_id")), []
        return Location(address), []

    async def _ask_sentinel(self, sentinel: Any) -> tuple[Location, list[Address]]:
        primaries = await sentinel.sentinel_masters()
        name = self._service or (next(iter(primaries)) if len(primaries) == 1 else None)
        if name not in primaries:
            watched = ", ".join(sorted(primaries)) or "nothing"
            raise ConnectionError(f"this sentinel watches {watched}: name one, as in redis+sentinel://HOST:PORT/NAME")
        primary = primaries[name]
        if primary["is_sdown"]:
            raise ConnectionError(f"this sentinel gets no answer from the primary at {primary['ip']}:{primary['port']}")
        others = [(each["ip"], each["port"]) for each in await sentinel.sentinel_sentinels(name)]
        return Location((primary["ip"], primary["port"])), others

    async def _ask_cluster(self, node: Any, address: Address) -> tuple[Location, list[Address]]:
        if "cluster_state:ok" not in await node.execute_command("CLUSTER", "INFO"):
            raise ConnectionError("it says that the cluster is down")
        shards = {
            range(first, last + 1): [(host or address[0], port) for host, port, *_ in nodes]
            for first, last, *nodes in await node.execute_command("CLUSTER", "SLOTS")
        }
        slot = await node.execute_command("CLUSTER", "KEYSLOT", self._tag)
        for slots, nodes in shards.items():
            if slot in slots:
                return Location(nodes[0]), [*nodes, *(each[0] for each in shards.values())]
        raise ConnectionError(f"no node of its cluster serves slot {slot}")


def spell(address: Address) -> str:
    return f"{address[0]}:{address[1]}"


async def _hello(server: Any) -> dict[str, Any]:
    """Return the server's reply to HELLO, or an empty dictionary if it is a proxy that lacks that command."""
    try:
        reply = await server.execute_command("HELLO")
    except ResponseError:
        return {}
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))
