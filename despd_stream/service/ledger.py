"""The ledger: a compacted topic with the results that must outlive the results topic's retention.

It holds every alert and final PIT. For each maturity it holds the newest anchors and density, the earlier densities
that the dashboard shows, and the closing, until `tracking.keep_days` after that closing. The ledger followed by the
last records of the results topic rebuilds Redis and the calibration in seconds, however long that topic is.
"""

import logging
import re
import time
from collections import OrderedDict, defaultdict
from collections.abc import AsyncGenerator, Iterable, Mapping
from datetime import UTC, datetime, timedelta

import zstandard
from pydantic import ValidationError

from despd_stream.messages.events import maturity_key
from despd_stream.messages.published import Published
from despd_stream.messages.results import (
    RESULT,
    AlertResult,
    AnchorResult,
    CalibrationResult,
    ClosedResult,
    DensityResult,
    NoFitResult,
    PitResult,
    Result,
)
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.consumer import Consumer, Record, open_consumer
from despd_stream.service.kafka.producer import Producer
from despd_stream.service.partitions.migration_records import OWNERSHIP_PREFIX
from despd_stream.store.retention import Rings

log = logging.getLogger(__name__)

ALERT_PREFIX = "alert/"
# These values are compressed, since every instance reads the whole ledger when it starts.
_PAST_PREFIX = "past/v1/"
_CLOSED_PREFIX = "closed/"
# The keys that are deleted with their maturity. Migration deletes its own, which go on with `/to/`.
_MATURITY_KEY = re.compile(
    rf"(?:density/|no_fit/|anchor/|{_PAST_PREFIX}|{OWNERSHIP_PREFIX}(?![^/]+/to/))(?P<maturity>[^/]+)(?:/.*)?"
)

# For each partition of the results topic: enough to hold the densities since the last checkpoint.
_RECENT_RECORDS = 1000
# Half a second of 300 maturities, which takes 20 MB.
_CACHED_RESULTS = 600
# The start of a result's JSON holds its id, and is quicker to hash than all of it.
_KEY_BYTES = 128


class Ledger:
    """Writes results to the ledger, and deletes those of maturities that closed long ago."""

    def __init__(self, cluster: Cluster, producer: Producer, keeps_past: bool = True) -> None:
        self._cluster = cluster
        self._topic = cluster.settings.ledger_topic
        self._producer = producer
        self._newest_fits: dict[str, dict[str, tuple[bytes, int]]] = defaultdict(dict)
        """By maturity and type of result: the JSON, and the time at which it was published."""
        self._keeps_past = keeps_past
        self._rings: dict[str, Rings] = defaultdict(Rings)

    async def record(self, result: Result, data: bytes) -> None:
        """Write a result, given with its JSON, if it is of a kind that lasts. The newest fit waits for `flush`."""
        match result:
            case DensityResult() | NoFitResult():
                maturity = maturity_key(result.root, result.expiry)
                self._newest_fits[maturity][result.type] = data, int(time.time() * 1000)
                if self._keeps_past and result.type == "density":
                    for slot in self._rings[maturity].take(result.as_of):
                        await self._write(f"{_PAST_PREFIX}{maturity}/{slot}", zstandard.compress(data, 1))
            case AnchorResult():
                await self._write(f"anchor/{maturity_key(result.root, result.expiry)}/{result.rule}", data)
            case AlertResult():
                await self._write(f"{ALERT_PREFIX}{result.id}", data)
            case PitResult(final=True):
                # With the revision in the key, a former owner's late repeat cannot undo a correction.
                await self._write(f"pit/{result.id}/{result.revision}", data)
            case ClosedResult():
                await self.flush([maturity := maturity_key(result.root, result.expiry)])
                self._rings.pop(maturity, None)
                await self._write(f"{_CLOSED_PREFIX}{result.id}/{result.revision}", data)
            case CalibrationResult():
                await self._write(f"calibration/{result.rule}", data)

    async def flush(self, maturities: Iterable[str]) -> None:
        """Write the newest density and `no_fit` of each of these maturities, if they have not been written."""
        for maturity in maturities:
            for kind, (data, timestamp) in self._newest_fits.pop(maturity, {}).items():
                await self._write(f"{kind}/{maturity}", data, timestamp)

    async def expire_closed(self, keep: timedelta) -> None:
        """Follow the ledger until cancelled, and delete each maturity that closed more than `keep` before another.

        Its alerts and final PITs stay. The closings give the time, so a recorded feed is treated as a live one is.
        """
        held, is_due = _MaturityKeys(), False
        async with open_consumer(self._cluster, self._topic) as consumer:
            retained = (await consumer.watermarks([0]))[0]
            consumer.seek({0: retained.start})
            while True:
                records = await consumer.poll()
                for record in records:
                    held.apply(record)
                is_due = is_due or any((record.key or b"").startswith(_CLOSED_PREFIX.encode()) for record in records)
                if is_due and await consumer.position(0) >= retained.stop:
                    is_due = False
                    for key in held.take_expired(keep):
                        await self._write(key, None)

    async def _write(self, key: str, data: bytes | None, timestamp: int | None = None) -> None:
        await self._producer.send(self._topic, key, data, partition=0, timestamp=timestamp)


class _MaturityKeys:
    """Knows which keys the ledger holds of each maturity, and when the maturity closed."""

    def __init__(self) -> None:
        self._keys: defaultdict[str, set[str]] = defaultdict(set)
        self._closings: dict[str, ClosedResult] = {}
        """By their key in the ledger."""

    def apply(self, record: Record) -> None:
        """Take in the next record of the ledger."""
        key = (record.key or b"").decode(errors="replace")
        if match := _MATURITY_KEY.fullmatch(key):
            keys = self._keys[match["maturity"]]
            (keys.discard if record.value is None else keys.add)(key)
            if not keys:
                del self._keys[match["maturity"]]
        elif key.startswith(_CLOSED_PREFIX):
            self._closings.pop(key, None)
            for closing, _, _ in parse_results([record]):
                if isinstance(closing, ClosedResult):
                    self._closings[key] = closing

    def take_expired(self, keep: timedelta) -> list[str]:
        """Return the keys to delete, in order, and forget them."""
        closings = sorted(self._closings.values(), key=lambda closing: closing.as_of)
        if not closings:
            return []
        # One closing that is dated years ahead must not expire all the others.
        oldest_kept = min(closings[-1].as_of, datetime.now(UTC)) - keep
        closed_at = {maturity_key(each.root, each.expiry): each.as_of for each in closings}
        expired = {maturity for maturity, as_of in closed_at.items() if as_of < oldest_kept}
        last = [key for key, each in self._closings.items() if maturity_key(each.root, each.expiry) in expired]
        for key in last:
            del self._closings[key]
        # The closings go last. Without its closing, a rebuild would take a maturity for a live one.
        return [key for maturity in expired for key in self._keys.pop(maturity, ())] + last


async def read_history(
    cluster: Cluster, results: Consumer, watermarks: Mapping[int, range], with_past: bool = False
) -> AsyncGenerator[list[Published], None]:
    """Yield the ledger's results, then the last results within these watermarks of the results topic.

    `results` is left at the end of the watermarks. The earlier densities of each maturity come only `with_past`.
    """
    unwanted = (OWNERSHIP_PREFIX.encode(),) if with_past else (OWNERSHIP_PREFIX.encode(), _PAST_PREFIX.encode())
    async with open_consumer(cluster, cluster.settings.ledger_topic) as ledger:
        async for batch in ledger.read(await ledger.watermarks([0])):
            yield parse_results(record for record in batch if not (record.key or b"").startswith(unwanted))
    async for batch in results.read({partition: held[-_RECENT_RECORDS:] for partition, held in watermarks.items()}):
        yield parse_results(batch)


def parse_results(records: Iterable[Record]) -> list[Published]:
    """Parse records of the results topic or the ledger. Skip deletions, and what another program or release wrote."""
    results = []
    for record in records:
        try:
            if record.value is not None:
                is_past = (record.key or b"").startswith(_PAST_PREFIX.encode())
                data = zstandard.decompress(record.value) if is_past else record.value
                results.append(Published(RESULT.validate_json(data), data, record.timestamp))
        except (ValidationError, zstandard.ZstdError):
            where = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
            log.warning("skipped a record that is not a known result", extra=where)
    return results


class ResultCache:
    """The results that this instance published last, so that it need not parse them when it reads them back."""

    def __init__(self) -> None:
        self._results: OrderedDict[bytes, tuple[Result, bytes]] = OrderedDict()

    def add(self, result: Result, data: bytes) -> None:
        """Remember a result with its JSON, and forget the oldest if the cache is full."""
        self._results[data[:_KEY_BYTES]] = result, data
        if len(self._results) > _CACHED_RESULTS:
            self._results.popitem(last=False)

    def parse(self, records: Iterable[Record]) -> list[Published]:
        """Return what `parse_results` would, without parsing the results that are in the cache."""
        results: list[Published] = []
        for record in records:
            known = self._results.get((record.value or b"")[:_KEY_BYTES])
            if known and known[1] == record.value:
                results.append(Published(*known, record.timestamp))
            else:
                results += parse_results([record])
        return results
