"""Reads the store from Redis, through which any instance shows the maturities of all."""

from collections.abc import Callable, Collection, Iterable
from datetime import UTC, date, datetime
from typing import Any

from redis.asyncio import Redis

from despd_stream.config.redis import RedisSettings
from despd_stream.market.calendar import from_ns, to_ns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import RESULT, AlertResult, AnchorResult, DensityResult, HorizonResult, PitResult
from despd_stream.store.interface import Figure, HistoryPoint, LatestResults, StandingBreach, StoredCorridor, Update
from despd_stream.store.redis.connection import key_prefix, unavailable_on_failure
from despd_stream.store.retention import is_whole_minute, time_that_answers

_UPDATES_AT_ONCE = 200
_WAIT_MILLISECONDS = 1000


class RedisStore:
    """The `Store` interface over the keys that `apply.lua` writes."""

    def __init__(self, client: Redis, settings: RedisSettings) -> None:
        # The library's reply types are unions over its protocols and decodings, of which one is in use here.
        self._redis: Any = client
        self._prefix = key_prefix(settings)

    async def versions(self) -> dict[str, str]:
        with unavailable_on_failure():
            reads = self._redis.pipeline(transaction=False)
            live, versions = await reads.smembers(self._key("maturities")).hgetall(self._key("versions")).execute()
        # Maturities that an earlier release wrote have no version until their next result.
        return {key.decode(): version.decode() for key, version in (dict.fromkeys(live, b"0") | versions).items()}

    async def maturities(self, keys: Collection[str] | None = None) -> list[LatestResults]:
        if keys is None:
            with unavailable_on_failure():
                reads = self._redis.pipeline(transaction=False)
                live, settled = (
                    await reads.smembers(self._key("maturities")).zrange(self._key("settled"), 0, -1).execute()
                )
            keys = [key.decode() for key in {*live, *settled}]
        fields = "updated_at", "point", "no_fit", "closed"
        rows = await self._read("maturity", keys, lambda reads, name: reads.hmget(name, fields), any)
        return [_latest(key, *row) for key, row in rows.items() if row[0]]

    async def density(self, root: str, expiry: date) -> DensityResult | None:
        return next(iter(await self.densities([(root, expiry)])), None)

    async def densities(self, maturities: Iterable[tuple[str, date]]) -> list[DensityResult]:
        keys = [maturity_key(*maturity) for maturity in maturities]
        found = await self._read("maturity", keys, lambda reads, name: reads.hget(name, "density"))
        return _parse(filter(None, found.values()))

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        slots = await self._one(
            "kept_times", root, expiry, lambda reads, name: reads.zrange(name, 0, -1, withscores=True)
        )
        return sorted({from_ns(1000 * int(rank), UTC) for _, rank in slots})

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        if is_whole_minute(at):
            at = time_that_answers(at, await self.kept_times(root, expiry)) or at
        rank = to_ns(at) // 1000
        # Two slots are read, as a newer density may take the first of them between the two requests.
        slots = await self._one(
            "kept_times", root, expiry, lambda reads, name: reads.zrevrangebyscore(name, rank, "-inf", start=0, num=2)
        )
        if not slots:
            return None
        kept = await self._one("kept", root, expiry, lambda reads, name: reads.hmget(name, slots), any)
        return next((density for density in _parse(filter(None, kept)) if density.as_of <= at), None)

    async def breaches(self) -> list[StandingBreach]:
        with unavailable_on_failure():
            stored = await self._redis.hgetall(self._key("breaches"))
            live = await self._redis.smembers(self._key("maturities"))
        # A rebuild from the ledger brings back the alerts of maturities whose closing has long been deleted.
        stored = {name: alert for name, alert in stored.items() if name.partition(b"/")[0] in live}
        names = [name.decode().partition("/") for name in stored]
        found = await self._read("anchors", {key for key, _, _ in names}, lambda reads, name: reads.hvals(name))
        anchors = {key: _parse(documents) for key, documents in found.items()}
        return [
            breach
            for (key, _, rule), alert in zip(names, _parse(stored.values()), strict=True)
            if not (breach := StandingBreach(rule, alert)).is_ended_by(anchors[key])
        ]

    async def horizons(self) -> list[HorizonResult]:
        with unavailable_on_failure():
            return _parse(await self._redis.hvals(self._key("horizons")))

    async def history(self, root: str, expiry: date, since: int = 0) -> list[HistoryPoint]:
        points = await self._one("history", root, expiry, lambda reads, name: reads.zrangebyscore(name, since, "+inf"))
        return [HistoryPoint.model_validate_json(point) for point in points]

    async def anchors(self, root: str, expiry: date) -> list[AnchorResult]:
        return _parse(await self._one("anchors", root, expiry, lambda reads, name: reads.hvals(name)))

    async def corridors(self, root: str, expiry: date) -> list[StoredCorridor]:
        corridors = await self._one("corridors", root, expiry, lambda reads, name: reads.zrange(name, 0, -1))
        return [StoredCorridor.model_validate_json(corridor) for corridor in corridors]

    async def alerts(self, limit: int) -> list[AlertResult]:
        with unavailable_on_failure():
            entries = await self._redis.xrevrange(self._key("alerts"), count=limit)
        return _parse(fields[b"data"] for _, fields in entries)

    async def final_pits(self, limit: int) -> list[PitResult]:
        with unavailable_on_failure():
            ids = await self._redis.zrange(self._key("pit_ids"), -limit, -1)
            return _parse(filter(None, await self._redis.hmget(self._key("pits"), ids))) if ids else []

    async def figures(self) -> list[Figure]:
        with unavailable_on_failure():
            return _parse(await self._redis.hvals(self._key("figures")))

    async def cursor(self) -> str:
        with unavailable_on_failure():
            newest = await self._redis.xrevrange(self._key("updates"), count=1)
        return str(newest[0][0].decode()) if newest else "0-0"

    async def updates(self, after: str) -> list[Update]:
        with unavailable_on_failure():
            streams = await self._redis.xread({self._key("updates"): after}, _UPDATES_AT_ONCE, _WAIT_MILLISECONDS)
        return [
            Update(cursor.decode(), RESULT.validate_json(fields[b"data"]))
            for _, entries in streams
            for cursor, fields in entries
        ]

    def _key(self, name: str) -> str:
        return self._prefix + name

    async def _one(
        self,
        kind: str,
        root: str,
        expiry: date,
        ask: Callable[[Any, str], object],
        is_found: Callable[[Any], bool] = bool,
    ) -> Any:
        key = maturity_key(root, expiry)
        return (await self._read(kind, [key], ask, is_found))[key]

    async def _read(
        self,
        kind: str,
        keys: Collection[str],
        ask: Callable[[Any, str], object],
        is_found: Callable[[Any], bool] = bool,
    ) -> dict[str, Any]:
        """Send one command for each maturity's key of a kind, and return the replies by maturity.

        A maturity's keys are renamed when it closes, so one that is not found is asked for again among the settled.
        """
        replies: dict[str, Any] = {}
        for place in ("", "settled:"):
            if missing := [key for key in keys if key not in replies or not is_found(replies[key])]:
                with unavailable_on_failure():
                    reads = self._redis.pipeline(transaction=False)
                    for key in missing:
                        ask(reads, self._key(f"{place}{kind}:{key}"))
                    replies |= zip(missing, await reads.execute(), strict=True)
        return replies


def _parse(documents: Iterable[bytes]) -> list[Any]:
    return [RESULT.validate_json(document) for document in documents]


def _latest(
    key: str, updated_at: bytes, point: bytes | None, no_fit: bytes | None, closed: bytes | None
) -> LatestResults:
    root, _, expiry = key.rpartition(":")
    return LatestResults.model_validate(
        {
            "root": root,
            "expiry": expiry,
            "updated_at": updated_at.decode(),
            "latest": point and HistoryPoint.model_validate_json(point),
            "no_fit": no_fit and RESULT.validate_json(no_fit),
            "closed": closed and RESULT.validate_json(closed),
        }
    )
