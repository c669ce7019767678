"""Writes results to Redis, idempotently and never backwards. The rules are in `apply.lua`."""

import time
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import msgspec
from msgspec import Raw
from redis.asyncio import Redis

from despd_stream.config.redis import RedisSettings
from despd_stream.messages.published import Published, result_key
from despd_stream.messages.results import (
    RESULT,
    AlertResult,
    AnchorResult,
    CalibrationResult,
    ClosedResult,
    HorizonResult,
    IndexResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.store.interface import (
    ALERT_DENSITIES,
    CORRIDORS_LENGTH,
    HISTORY_LENGTH,
    StoredCorridor,
    history_interval,
    standing_of,
)
from despd_stream.store.redis.connection import key_prefix, unavailable_on_failure
from despd_stream.store.retention import RINGS

# Of alerts, final PITs and closed maturities.
_RECORDS_LENGTH = 100_000
_ALERTS_SEARCHED_FOR_BREACHES = 2000

_NOTE_TOPIC = """
local known = redis.call('GET', KEYS[1])
if known == ARGV[1] then return end
if known then redis.call('DEL', KEYS[2]) end
redis.call('SET', KEYS[1], ARGV[1])
"""

Offsets = Mapping[int, int]
"""For partitions of the results topic, the offset of the next result to apply."""


class OutOfStepError(Exception):
    """Redis is not where the writer left it."""


class _PointText(msgspec.Struct, gc=False):
    """The fields of a `HistoryPoint` as slices of a density's JSON, so that no number is parsed or printed again."""

    as_of: Raw
    status: Raw
    forward: Raw
    sd: Raw
    percentiles: Raw
    underlying: Raw = Raw(b"null")
    measures: Raw = Raw(b"{}")
    measure_se: Raw = Raw(b"{}")


_slice_point = msgspec.json.Decoder(_PointText).decode


class RedisWriter:
    """Applies batches of the results topic to Redis, together with the offsets that they reach."""

    def __init__(self, client: Redis, settings: RedisSettings, keep_days: float = 7.0) -> None:
        self._client = client
        self._script = client.register_script(files(__package__).joinpath("apply.lua").read_bytes())
        self._prefix = key_prefix(settings)
        # The version is that of the keys' layout: a release that changes it finds no offsets, and so rebuilds.
        self._offsets_key = f"{self._prefix}places:v1"
        self._keep_ms = round(keep_days * 86_400_000)
        self._has_found_breaches = False
        self._constants = {
            "prefix": self._prefix,
            "keep_microseconds": str(1000 * self._keep_ms),
            "updates_length": settings.updates_length,
            "history_length": HISTORY_LENGTH,
            "corridors_length": CORRIDORS_LENGTH,
            "alert_densities": ALERT_DENSITIES,
            "rings": RINGS if settings.past_densities else (),
            "records_length": _RECORDS_LENGTH,
        }

    async def places(self, partitions: Collection[int]) -> dict[int, int]:
        """Return the offset that Redis has reached in each of these partitions, where it has one."""
        with unavailable_on_failure():
            stored = await self._client.hgetall(self._offsets_key)
        return {int(partition): int(offset) for partition, offset in stored.items() if int(partition) in partitions}

    async def note_topic(self, topic_id: str) -> None:
        """Record the results topic's id. If the id has changed, drop the stored offsets so that Redis is rebuilt.

        A topic that was deleted and created again has other records at the same offsets.
        """
        with unavailable_on_failure():
            await self._client.register_script(_NOTE_TOPIC)(
                [f"{self._prefix}results_topic_id", self._offsets_key], [topic_id]
            )

    async def apply(
        self, results: Sequence[Published], expected: Offsets, reached: Offsets, are_past: bool = False
    ) -> None:
        """Store results and the `reached` offsets. Raises OutOfStepError unless Redis is at the `expected` offsets.

        If `are_past` is true, densities are added only to the history.
        """
        if not self._has_found_breaches:
            results = [*await self._stored_alerts(), *results]
        batch = {
            **self._constants,
            "are_past": are_past,
            "now": str(time.time_ns() // 1_000_000),
            "expected": {partition: str(offset) for partition, offset in expected.items()},
            "reached": {partition: str(offset) for partition, offset in reached.items()},
            "entries": [self._entry(result, timestamp) for result, _, timestamp in results],
        }
        arguments = [msgspec.json.encode(batch)]
        for result, data, _ in results:
            arguments.append(data)
            if result.type == "density":
                point = _slice_point(data)
                arguments += msgspec.json.encode(point), bytes(point.percentiles)
        with unavailable_on_failure():
            if not await self._script([self._offsets_key], arguments):
                raise OutOfStepError
        self._has_found_breaches = True

    async def _stored_alerts(self) -> list[Published]:
        """Return the most recent alerts in Redis, oldest first.

        Applying them again records the standing breaches, which release 0.2.0 did not store.
        """
        with unavailable_on_failure():
            entries: Any = await self._client.xrevrange(f"{self._prefix}alerts", count=_ALERTS_SEARCHED_FOR_BREACHES)
        return [Published(RESULT.validate_json(fields[b"data"]), fields[b"data"], 0) for _, fields in reversed(entries)]

    def _entry(self, result: Result, timestamp: int) -> dict[str, object]:
        """Return the fields of a result that the Lua script needs, so that the script need not parse the result."""
        rank = round(result.as_of.timestamp() * 1e6)
        entry: dict[str, object] = {"type": result.type, "kind": result.type, "rank": str(rank)}
        if isinstance(result, HorizonResult):
            return entry | {"name": f"{result.underlying}:{result.horizon}"}
        entry["key"], entry["sent_at"] = result_key(result), datetime.fromtimestamp(timestamp / 1000, UTC).isoformat()
        if result.type == "density":
            entry["interval"] = str(history_interval(result.as_of))
            return entry
        match result:
            case IndexResult() | TermStructureResult():
                entry["kind"] = "figure"
            case CalibrationResult():
                entry |= {"kind": "figure", "rank": str(result.count)}
            case AlertResult():
                entry |= {"name": result.id, "event": result.event, "rules": [result.rule, *result.also]}
            case PitResult():
                entry |= {"kind": "final_pit" if result.final else "running_pit", "name": result.id}
            case AnchorResult():
                entry["name"], entry["corridor"] = result.rule, StoredCorridor.of(result).model_dump_json()
            case ClosedResult():
                entry["standing"], entry["kept_until"] = str(standing_of(result)), str(timestamp + self._keep_ms)
        return entry
