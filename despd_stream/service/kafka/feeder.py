"""Sends recorded ticks to the quotes topic, as a live feed would."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np

from despd_stream.market.calendar import from_ns
from despd_stream.messages.columns import encode_columns
from despd_stream.messages.encoding import events
from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.pipeline.pacing import Pacer, by_interval
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.producer import Producer, open_producer
from despd_stream.service.kafka.topics import ensure_quotes_topic

# Flat out, no maturity gets further ahead of the others than this many events.
_PIECE_EVENTS = 20_000


@dataclass
class FeedTotals:
    """How much `feed` has sent."""

    events: int = 0
    records: int = 0
    maturities: set[Maturity] = field(default_factory=set)


class _Feeder:
    """Encodes ticks as records, and remembers which maturities still need a heartbeat to close their snapshot."""

    def __init__(self, producer: Producer, topic: str, interval_ns: int, batch: int, columnar: bool) -> None:
        self.totals = FeedTotals()
        self._producer = producer
        self._topic = topic
        self._interval_ns = interval_ns
        self._batch = batch
        self._columnar = columnar
        self._open_until: dict[Maturity, int] = {}

    async def send(self, ticks: Ticks) -> None:
        for index in np.unique(ticks.maturity).tolist():
            maturity, own = ticks.maturities[index], ticks[ticks.maturity == index]
            for value in self._records(maturity, own):
                await self._send(maturity, value)
            self._open_until[maturity] = (int(own.ts[-1]) // self._interval_ns + 1) * self._interval_ns
            self.totals.maturities.add(maturity)
        self.totals.events += len(ticks)

    async def close_snapshots(self, next_ts: float) -> None:
        """Send a heartbeat for each open snapshot that no tick from `next_ts` on can belong to."""
        for (root, expiry), end in list(self._open_until.items()):
            if end <= next_ts:
                del self._open_until[root, expiry]
                heartbeat = {"type": "heartbeat", "ts": from_ns(end), "root": root, "expiry": expiry}
                await self._send((root, expiry), msgspec.json.encode(heartbeat))

    def _records(self, maturity: Maturity, ticks: Ticks) -> Iterator[bytes]:
        parts = (slice(start, start + self._batch) for start in range(0, len(ticks), self._batch))
        if self._columnar:
            return (encode_columns(maturity, ticks[part]) for part in parts)
        objects = events(ticks)
        return map(msgspec.json.encode, objects if self._batch == 1 else (objects[part] for part in parts))

    async def _send(self, maturity: Maturity, value: bytes) -> None:
        await self._producer.send(self._topic, maturity_key(*maturity), value)
        self.totals.records += 1


async def feed(
    cluster: Cluster,
    batches: Iterable[Ticks],
    interval_ns: int,
    speed: float | None,
    batch: int,
    advance: Callable[[int], None] = lambda sent: None,
    columnar: bool = False,
) -> FeedTotals:
    """Send up to `batch` events a record, and return once the brokers have acknowledged them all."""
    await ensure_quotes_topic(cluster)
    async with open_producer(cluster) as producer:
        feeder, pacer = _Feeder(producer, cluster.settings.quotes_topic, interval_ns, batch, columnar), Pacer(speed)
        for ticks in by_interval(batches, interval_ns) if speed else _pieces(batches):
            if delay := pacer.delay(next_ts := int(ticks.ts[0])):
                await feeder.close_snapshots(next_ts)
            await asyncio.sleep(delay)
            await feeder.send(ticks)
            advance(len(ticks))
        await feeder.close_snapshots(float("inf"))
        await producer.acknowledged()
    return feeder.totals


def _pieces(batches: Iterable[Ticks]) -> Iterator[Ticks]:
    for ticks in batches:
        for start in range(0, len(ticks), _PIECE_EVENTS):
            yield ticks[start : start + _PIECE_EVENTS]
