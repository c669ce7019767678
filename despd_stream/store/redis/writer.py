"""Writes results to Redis, idempotently and never backwards. The rules are in `apply.lua`."""

from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from importlib.resources import files

import msgspec
from redis.asyncio import Redis

from despd_stream.config.redis import RedisSettings
from despd_stream.messages.keys import result_key
from despd_stream.messages.published import Published
from despd_stream.messages.results import (
    AlertResult,
    AnchorResult,
    CalibrationResult,
    DensityResult,
    IndexResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.store.interface import CORRIDORS_LENGTH, HISTORY_LENGTH, HistoryPoint, StoredCorridor
from despd_stream.store.redis.connection import key_prefix, unavailable_on_failure
from despd_stream.store.retention import RINGS

# Of alerts, final PITs and closed maturities.
_RECORDS_LENGTH = 100_000

Places = Mapping[int, int]
"""For partitions of the results topic, the offset of the next result to apply."""


class OutOfStepError(Exception):
    """Redis is not where the writer left it."""


class RedisWriter:
    def __init__(self, client: Redis, settings: RedisSettings) -> None:
        self._client = client
        self._script = client.register_script(files(__package__).joinpath("apply.lua").read_bytes())
        # The version is that of the keys' layout: a release that changes it finds no places, and so rebuilds.
        self._places_key = f"{key_prefix(settings)}places:v1"
        self._constants = {
            "prefix": key_prefix(settings),
            "updates_length": settings.updates_length,
            "history_length": HISTORY_LENGTH,
            "corridors_length": CORRIDORS_LENGTH,
            "rings": RINGS if settings.past_densities else (),
            "records_length": _RECORDS_LENGTH,
        }

    async def places(self, partitions: Collection[int]) -> dict[int, int]:
        """For those of the partitions that Redis has a place for."""
        with unavailable_on_failure():
            stored = await self._client.hgetall(self._places_key)
        return {int(partition): int(offset) for partition, offset in stored.items() if int(partition) in partitions}

    async def apply(
        self, results: Sequence[Published], expected: Places, reached: Places, are_past: bool = False
    ) -> None:
        """Store results, provided that Redis is at the places expected. Past densities go to the history alone."""
        batch = {
            **self._constants,
            "are_past": are_past,
            "expected": {partition: str(offset) for partition, offset in expected.items()},
            "reached": {partition: str(offset) for partition, offset in reached.items()},
            "entries": [_entry(result, timestamp) for result, _, timestamp in results],
        }
        arguments = [msgspec.json.encode(batch), *(data for _, data, _ in results)]
        with unavailable_on_failure():
            if not await self._script([self._places_key], arguments):
                raise OutOfStepError


def _entry(result: Result, timestamp: int) -> dict[str, str]:
    """What the script needs to know of a result, so that it need not parse it."""
    rank = str(round(result.as_of.timestamp() * 1e6))
    entry = {"type": result.type, "kind": result.type, "key": result_key(result), "rank": rank}
    entry["sent_at"] = datetime.fromtimestamp(timestamp / 1000, UTC).isoformat()
    match result:
        case IndexResult() | TermStructureResult():
            entry["kind"] = "figure"
        case CalibrationResult():
            entry |= {"kind": "figure", "rank": str(result.count)}
        case AlertResult():
            entry["name"] = result.id
        case PitResult():
            entry |= {"kind": "final_pit" if result.final else "running_pit", "name": result.id}
        case AnchorResult():
            entry["name"], entry["corridor"] = result.rule, StoredCorridor.of(result).model_dump_json()
        case DensityResult():
            point = HistoryPoint.of(result)
            entry["point"], entry["interval"] = point.model_dump_json(), str(point.interval)
            entry["percentiles"] = msgspec.json.encode(result.percentiles).decode()
    return entry
