"""The dashboard's view over Redis, through which any instance shows the maturities of all."""

from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import Any

from redis.asyncio import Redis

from despd_stream.config.redis import RedisSettings
from despd_stream.market.calendar import from_ns, to_ns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import RESULT, AlertResult, AnchorResult, DensityResult, NoFitResult, PitResult
from despd_stream.store.interface import Figure, HistoryPoint, LatestResults, StoredCorridor, Update
from despd_stream.store.redis.connection import key_prefix, unavailable_on_failure

_UPDATES_AT_ONCE = 200
_WAIT_MILLISECONDS = 1000


class RedisStore:
    def __init__(self, client: Redis, settings: RedisSettings) -> None:
        # The library's reply types are unions over its protocols and decodings, of which one is in use here.
        self._redis: Any = client
        self._prefix = key_prefix(settings)

    async def maturities(self) -> list[LatestResults]:
        with unavailable_on_failure():
            keys = [key.decode() for key in await self._redis.smembers(f"{self._prefix}maturities")]
            reads = self._redis.pipeline(transaction=False)
            for key in keys:
                reads.hmget(f"{self._prefix}maturity:{key}", "updated_at", "point", "no_fit")
            rows = await reads.execute()
        return [_state(key, *row) for key, row in zip(keys, rows, strict=True) if row[0]]

    async def density(self, root: str, expiry: date) -> DensityResult | None:
        with unavailable_on_failure():
            data = await self._redis.hget(self._key("maturity", root, expiry), "density")
        return DensityResult.model_validate_json(data) if data else None

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        with unavailable_on_failure():
            slots = await self._redis.zrange(self._key("kept_times", root, expiry), 0, -1, withscores=True)
        return sorted({from_ns(1000 * int(rank), UTC) for _, rank in slots})

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        times, kept = self._key("kept_times", root, expiry), self._key("kept", root, expiry)
        with unavailable_on_failure():
            # A newer density may take the first of these slots between the two reads.
            for slot in await self._redis.zrevrangebyscore(times, to_ns(at) // 1000, "-inf", start=0, num=2):
                data = await self._redis.hget(kept, slot)
                if data and (density := DensityResult.model_validate_json(data)).as_of <= at:
                    return density
        return None

    async def history(self, root: str, expiry: date, since: int = 0) -> list[HistoryPoint]:
        with unavailable_on_failure():
            points = await self._redis.zrangebyscore(self._key("history", root, expiry), since, "+inf")
        return [HistoryPoint.model_validate_json(point) for point in points]

    async def anchors(self, root: str, expiry: date) -> list[AnchorResult]:
        with unavailable_on_failure():
            return _parse(await self._redis.hvals(self._key("anchors", root, expiry)))

    async def corridors(self, root: str, expiry: date) -> list[StoredCorridor]:
        with unavailable_on_failure():
            corridors = await self._redis.zrange(self._key("corridors", root, expiry), 0, -1)
        return [StoredCorridor.model_validate_json(corridor) for corridor in corridors]

    async def alerts(self, limit: int) -> list[AlertResult]:
        with unavailable_on_failure():
            entries = await self._redis.xrevrange(f"{self._prefix}alerts", count=limit)
        return _parse(fields[b"data"] for _, fields in entries)

    async def final_pits(self, limit: int) -> list[PitResult]:
        with unavailable_on_failure():
            ids = await self._redis.zrange(f"{self._prefix}pit_ids", -limit, -1)
            return _parse(filter(None, await self._redis.hmget(f"{self._prefix}pits", ids))) if ids else []

    async def figures(self) -> list[Figure]:
        with unavailable_on_failure():
            return _parse(await self._redis.hvals(f"{self._prefix}figures"))

    async def cursor(self) -> str:
        with unavailable_on_failure():
            newest = await self._redis.xrevrange(f"{self._prefix}updates", count=1)
        return str(newest[0][0].decode()) if newest else "0-0"

    async def updates(self, after: str) -> list[Update]:
        with unavailable_on_failure():
            streams = await self._redis.xread({f"{self._prefix}updates": after}, _UPDATES_AT_ONCE, _WAIT_MILLISECONDS)
        return [
            Update(cursor.decode(), RESULT.validate_json(fields[b"data"]))
            for _, entries in streams
            for cursor, fields in entries
        ]

    def _key(self, kind: str, root: str, expiry: date) -> str:
        return f"{self._prefix}{kind}:{maturity_key(root, expiry)}"


def _parse(documents: Iterable[bytes]) -> list[Any]:
    return [RESULT.validate_json(document) for document in documents]


def _state(key: str, updated_at: bytes, point: bytes | None, no_fit: bytes | None) -> LatestResults:
    root, _, expiry = key.rpartition(":")
    return LatestResults.model_validate(
        {
            "root": root,
            "expiry": expiry,
            "updated_at": updated_at.decode(),
            "latest": point and HistoryPoint.model_validate_json(point),
            "no_fit": no_fit and NoFitResult.model_validate_json(no_fit),
        }
    )
