"""Which brokers answer.

aiokafka gets over a dead broker at once, but waits out a timeout for each request that it sends to a silent one, and
it picks brokers at random. So each broker is asked a cheap question every second, and one that does not answer is made
to look dead to all clients: their connections to it are closed, and new ones fail at once.
"""

import asyncio
import logging
import random
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, NamedTuple

from aiokafka.client import AIOKafkaClient
from aiokafka.conn import CloseReason, create_conn
from aiokafka.errors import KafkaConnectionError

from despd_stream.service.kafka.aiokafka_internals import Describe

log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
# Silence is counted in steps, so that a pause of this process is not blamed on the brokers.
_SILENCE_STEPS = 6
# Clients may go on looking for a broker for a while after the cluster has stopped listing it.
_UNLISTED_SECONDS = 60
_SILENT = "no answer"
_EMPTY = "it lists no brokers"


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Lookout:
    """It runs while it is `attending` any client, and remembers the brokers in between."""

    def __init__(self, seeds: Sequence[Address], options: Mapping[str, Any], silence_seconds: float) -> None:
        self.faults: dict[Address, str] = {}
        """Why each broker that does not answer is thought not to."""
        self._seeds = seeds
        self._options = options
        self.silence_seconds = silence_seconds
        self._listed: dict[Address, float] = {}
        self._answering: set[Address] = set()
        self._reported: set[Address] = set()
        self._given_up: set[Address] = set()
        self._probes: dict[Address, asyncio.Task[None]] = {}
        self._clients: list[AIOKafkaClient] = []
        self._connecting: defaultdict[Address, set[asyncio.Timeout]] = defaultdict(set)
        self._news = asyncio.Event()

    @contextmanager
    def attending(self, client: AIOKafkaClient) -> Iterator[None]:
        """Keep a client that has not yet started away from brokers that do not answer."""
        # Producers and consumers build their own client, and aiokafka has no way to give them another.
        client.__class__, client.lookout = _WaryClient, self
        client._request_timeout_ms = self._options["request_timeout_ms"]
        if not self._clients:
            self._news, self.faults = asyncio.Event(), {}
            self._watch([*self._seeds, *self._listed])
        self._clients.append(client)
        try:
            yield
        finally:
            self._clients.remove(client)
            if not self._clients:
                self._unwatch(list(self._probes))

    async def answering(self) -> Address:
        """A broker that answers. Raises with the causes, be they closed ports, certificates or passwords."""
        while not self._answering:
            if self._given_up >= self._probes.keys():
                raise KafkaConnectionError(self.causes())
            await self._news.wait()
        return next(address for address in self._probes if address in self._answering)

    def causes(self) -> str:
        protocol = self._options["security_protocol"]
        return ", ".join(f"{address} over {protocol} ({cause})" for address, cause in self.faults.items())

    @asynccontextmanager
    async def until_silent(self, address: Address) -> AsyncIterator[None]:
        """Raises TimeoutError as soon as the broker is found not to answer."""
        async with asyncio.timeout(None) as timeout:
            self._connecting[address].add(timeout)
            try:
                yield
            finally:
                self._connecting[address].discard(timeout)

    def _watch(self, addresses: Sequence[Address]) -> None:
        for address in addresses:
            if address not in self._probes:
                self._probes[address] = asyncio.create_task(self._probe(address))

    def _unwatch(self, addresses: Sequence[Address]) -> None:
        for address in addresses:
            self._probes.pop(address).cancel()
            self._answering.discard(address)
            self._given_up.discard(address)

    async def _probe(self, address: Address) -> None:
        while True:
            has_answered = False
            try:
                with self._expecting(address):
                    connection = await create_conn(*address, **self._options)
                try:
                    while True:
                        with self._expecting(address):
                            response = await connection.send(Describe([]))
                        if not response.brokers:
                            raise ConnectionError(_EMPTY)
                        has_answered = True
                        self._note_answer(address, [Address(*broker[1:3]) for broker in response.brokers])
                        await asyncio.sleep(_ROUND_SECONDS)
                finally:
                    connection.close()
            except Exception as error:
                # Brokers close connections for ordinary reasons too, so only a new one can tell.
                if not has_answered:
                    self._given_up.add(address)
                    self._note_fault(address, self._explain(error))
                    await asyncio.sleep(_ROUND_SECONDS)

    @contextmanager
    def _expecting(self, address: Address) -> Iterator[None]:
        async def count() -> None:
            for _ in range(_SILENCE_STEPS):
                await asyncio.sleep(self.silence_seconds / _SILENCE_STEPS)
            self._note_fault(address, _SILENT)

        counting = asyncio.create_task(count())
        try:
            yield
        finally:
            counting.cancel()

    def _explain(self, error: Exception) -> str:
        # aiokafka takes a token's refusal for success, and the broker then fails the first request in either way.
        if self._options["sasl_mechanism"] == "OAUTHBEARER" and str(error).endswith((" closed", _EMPTY)):
            return "it seems to refuse the token"
        return str(error) or _SILENT

    def _note_answer(self, address: Address, brokers: Sequence[Address]) -> None:
        self.faults.pop(address, None)
        if address in self._reported:
            self._reported.remove(address)
            log.info(f"the Kafka broker at {address} answers again")
        self._answering.add(address)
        self._given_up.discard(address)
        now = time.monotonic()
        self._listed |= dict.fromkeys(brokers, now)
        self._watch(brokers)
        for gone in [each for each, when in self._listed.items() if now - when > _UNLISTED_SECONDS]:
            del self._listed[gone]
            if gone not in self._seeds:
                self._unwatch([gone])
                self.faults.pop(gone, None)
        self._announce()

    def _note_fault(self, address: Address, cause: str) -> None:
        self._answering.discard(address)
        # With no broker left, the error that follows says it all.
        if self._answering and address not in self._reported:
            self._reported.add(address)
            log.warning(f"going on without the Kafka broker at {address} ({cause})", extra={"broker": str(address)})
        self.faults[address] = cause
        for timeout in self._connecting.pop(address, ()):
            timeout.reschedule(0)
        for client in self._clients:
            for connection in client._conns.values():
                if (connection.host, connection.port) == address:
                    connection.close(CloseReason.CONNECTION_TIMEOUT)
        self._announce()

    def _announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()


class _WaryClient(AIOKafkaClient):  # type: ignore[misc]
    lookout: Lookout

    async def bootstrap(self) -> None:
        while True:
            address = await self.lookout.answering()
            self._bootstrap_servers = [str(address)]
            with suppress(TimeoutError, KafkaConnectionError):
                async with self.lookout.until_silent(address):
                    await super().bootstrap()
                    if self.cluster.brokers():
                        return
            await asyncio.sleep(self._retry_backoff)

    def get_random_node(self) -> int | None:
        brokers = self.cluster.brokers()
        answering = [each for each in brokers if Address(each.host, each.port) not in self.lookout.faults]
        return random.choice(answering or list(brokers)).nodeId if brokers else None

    async def _get_conn(self, node_id: int | str, **options: Any) -> Any:
        if (broker := self.cluster.broker_metadata(node_id)) is None:
            return await super()._get_conn(node_id, **options)
        if (address := Address(broker.host, broker.port)) not in self.lookout.faults:
            with suppress(TimeoutError):
                async with self.lookout.until_silent(address):
                    return await super()._get_conn(node_id, **options)
        self.force_metadata_update()
        return None
