"""The ledger: a compacted topic with the results that must outlive the results topic's retention.

It holds every alert, final PIT and closing, and for each live maturity the newest anchors and density and the earlier
densities that the dashboard keeps. The ledger followed by the last records of the results topic rebuilds Redis and
calibration in seconds, however long that topic is.
"""

import logging
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence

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
from despd_stream.service.partitions.ownership import HOME_PREFIX
from despd_stream.store.retention import SLOTS, Rings

log = logging.getLogger(__name__)

ALERT_PREFIX = "alert/"
# These values are compressed, since every instance reads the whole ledger when it starts.
_PAST_PREFIX = "past/v1/"

# Of each partition of the results topic: enough to hold the densities since the last checkpoint.
_RECENT_RECORDS = 1000


class Ledger:
    def __init__(self, cluster: Cluster, producer: Producer, rules: Sequence[str], keeps_past: bool = True) -> None:
        self._topic = cluster.settings.ledger_topic
        self._producer = producer
        self._rules = set(rules)
        self._held: dict[str, dict[str, tuple[bytes, int]]] = defaultdict(dict)
        self._keeps_past = keeps_past
        self._rings: dict[str, Rings] = defaultdict(Rings)

    async def record(self, result: Result, data: bytes) -> None:
        """Write a result, given with its JSON, if it is of a kind that lasts. Fits are held until `flush`."""
        match result:
            case DensityResult() | NoFitResult():
                maturity = maturity_key(result.root, result.expiry)
                self._held[maturity][result.type] = data, int(time.time() * 1000)
                if self._keeps_past and result.type == "density":
                    for slot in self._rings[maturity].take(result.as_of):
                        await self._write(f"{_PAST_PREFIX}{maturity}/{slot}", zstandard.compress(data, 1))
            case AnchorResult():
                self._rules.add(result.rule)
                await self._write(f"anchor/{maturity_key(result.root, result.expiry)}/{result.rule}", data)
            case AlertResult():
                await self._write(f"{ALERT_PREFIX}{result.id}", data)
            case PitResult(final=True):
                # With the revision in the key, a former owner's late repeat cannot undo a correction.
                await self._write(f"pit/{result.id}/{result.revision}", data)
            case ClosedResult():
                await self._write(f"closed/{result.id}/{result.revision}", data)
                await self._delete(maturity_key(result.root, result.expiry))
            case CalibrationResult():
                await self._write(f"calibration/{result.rule}", data)

    async def flush(self, maturities: Iterable[str]) -> None:
        for maturity in maturities:
            for kind, (data, timestamp) in self._held.pop(maturity, {}).items():
                await self._write(f"{kind}/{maturity}", data, timestamp)

    async def _delete(self, maturity: str) -> None:
        self._held.pop(maturity, None)
        for key in (f"density/{maturity}", f"no_fit/{maturity}", *(f"anchor/{maturity}/{r}" for r in self._rules)):
            await self._write(key, None)
        self._rings.pop(maturity, None)
        for slot in SLOTS:
            await self._write(f"{_PAST_PREFIX}{maturity}/{slot}", None)

    async def _write(self, key: str, data: bytes | None, timestamp: int | None = None) -> None:
        await self._producer.send(self._topic, key, data, partition=0, timestamp=timestamp)


async def recall(
    cluster: Cluster, results: Consumer, watermarks: Mapping[int, range], with_past: bool = False
) -> AsyncGenerator[list[Published], None]:
    """Give the ledger, then the end of these watermarks of the results topic, where that reader is left."""
    unwanted = (HOME_PREFIX.encode(),) if with_past else (HOME_PREFIX.encode(), _PAST_PREFIX.encode())
    async with open_consumer(cluster, cluster.settings.ledger_topic) as ledger:
        async for batch in ledger.read(await ledger.watermarks([0])):
            yield parse_results(record for record in batch if not (record.key or b"").startswith(unwanted))
    async for batch in results.read({partition: extent[-_RECENT_RECORDS:] for partition, extent in watermarks.items()}):
        yield parse_results(batch)


def parse_results(records: Iterable[Record]) -> list[Published]:
    """Deletions are passed over, and so is what another program or release wrote."""
    results = []
    for record in records:
        try:
            if record.value is not None:
                is_past = (record.key or b"").startswith(_PAST_PREFIX.encode())
                data = zstandard.decompress(record.value) if is_past else record.value
                results.append(Published(RESULT.validate_json(data), data, record.timestamp))
        except (ValidationError, zstandard.ZstdError):
            place = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
            log.warning("passed over a record that is not a known result", extra=place)
    return results
