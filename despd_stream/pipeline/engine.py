"""The pipeline's interface: it takes ticks, hands results to a sink, and gives and restores checkpoints."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Self

from despd_stream import jit
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.estimator.fitting import fit
from despd_stream.estimator.options import FitOptions
from despd_stream.market.products import ProductTable
from despd_stream.messages import scanning
from despd_stream.messages.decoding import Refusal, decode, maturity_of_columns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Maturity, PackedTicks, Tick, Ticks
from despd_stream.pipeline.batching import R, RecordBatcher, Rejection, describe
from despd_stream.pipeline.densities import DensityMaker, Estimator
from despd_stream.pipeline.observer import Observer
from despd_stream.pipeline.pool import FitPool
from despd_stream.pipeline.registry import StreamRegistry
from despd_stream.pipeline.runner import Output, Shared, Sink
from despd_stream.pipeline.scheduler import Scheduler
from despd_stream.pipeline.steps import RulesChanged
from despd_stream.pipeline.stream import Stream

__all__ = ["Output", "Pipeline", "Rejection"]

_SWEEP_SECONDS = 5.0
# About the time that a result needs to pass through Kafka to Redis.
_HEAD_START_SECONDS = 0.006


class Pipeline:
    """Fits and tracks any number of maturities. Use it as an async context manager.

    Leaving the context abandons pending work, so call `drain` first. `sink` is awaited with one maturity's results in
    order, and concurrently for different maturities.

    A `live` pipeline skips to a maturity's newest snapshot when it is behind, previews open snapshots when the feed
    pauses, and gives up on maturities that fall silent. Any other pipeline reads no clock.
    """

    def __init__(
        self,
        settings: PipelineSettings,
        sink: Sink,
        *,
        fit_options: FitOptions,
        tracking: TrackingSettings,
        products: ProductTable,
        live: bool,
        observer: Observer | None = None,
        estimator: Estimator = fit,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        maker = DensityMaker(estimator, fit_options, products, settings)
        pool = FitPool(settings.workers, settings.fit_deadline_seconds, _HEAD_START_SECONDS if live else 0.0)
        self._shared = Shared(settings, tracking, products, maker, pool, sink, observer or Observer(), live, clock)
        self._live = live
        self._scheduler = Scheduler()
        self._registry = StreamRegistry(self._shared, self._scheduler)
        self._timers: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        await self._shared.pool.start(partial(_load_kernels, self._live))
        if self._live:
            self._timers = [asyncio.create_task(self._preview_when_idle()), asyncio.create_task(self._sweep())]
        return self

    async def __aexit__(self, *_: object) -> None:
        for timer in self._timers:
            timer.cancel()
        self._scheduler.clear(None)
        self._shared.pool.close()

    def submit(
        self,
        partition: int,
        records: Iterable[R],
        guard: Callable[[str, R], str | None] | None = None,
        is_behind: bool = False,
    ) -> list[Rejection[R]]:
        """Take records of the quotes topic, and return what is refused.

        `guard` is asked about each maturity that the partition does not hold yet, and refuses it by giving a reason.
        `is_behind` tells that more records are already waiting: reading them then comes before fitting.
        """
        received, streams = self._shared.clock(), self._registry.partitions[partition]
        batcher: RecordBatcher[R] = RecordBatcher()
        for place, record in enumerate(records):
            value = record.value or b""
            if stream := streams.get(maturity_of_columns(value)):  # type: ignore[arg-type]
                batcher.add(stream, place, record, None)
                continue
            if (scanned := scanning.scan(value)) and (stream := streams.get(scanned[0])):
                batcher.count += len(scanned[1])
                batcher.add(stream, place, record, scanned[1])
                continue
            maturity, ticks, refusals = decode(value)
            count = len(ticks)
            if maturity and (stream := streams.get(maturity)) is None:
                # Whether there is room may depend on the settlements before it.
                batcher.flush()
                if guard and (reason := guard(maturity_key(*maturity), record)):
                    refusals.append(Refusal("wrong_partition", reason, value))
                    count = 0
                else:
                    stream = self._admit(partition, maturity, ticks, refusals)
            batcher.count += count
            if refusals:
                batcher.refuse(place, record, refusals)
            if stream:
                batcher.add(stream, place, record, ticks)
        batcher.flush()
        self._shared.observer.ticks(batcher.count)
        self._scheduler.set_behind(partition, is_behind)
        for stream in sorted(batcher.touched, key=_settlement):
            self._start(stream, received)
        return batcher.rejections()

    def nearest_first(self, partitions: Iterable[int]) -> list[int]:
        """Sort partitions by their next settlement, so that the nearest expiries' records can be submitted first."""

        def nearest(partition: int) -> float:
            streams = self._registry.partitions[partition].values()
            return min((_settlement(each) for each in streams if each.timeline.state.is_trading), default=math.inf)

        return sorted(partitions, key=nearest)

    def submit_columns(self, partition: int, maturity: Maturity, ticks: Ticks) -> list[Refusal]:
        """Take one maturity's ticks, which are in time order, and return what is refused."""
        return self.submit_packed(partition, maturity, ticks.packed())

    def submit_packed(self, partition: int, maturity: Maturity, ticks: PackedTicks) -> list[Refusal]:
        """Take one maturity's packed ticks, which are in time order, and return the refusals.

        Unlike with `submit_columns`, the caller must have validated the ticks' numbers.
        """
        refusals: list[Refusal] = []
        self._shared.observer.ticks(len(ticks))
        if stream := self._registry.partitions[partition].get(maturity):
            stream.timeline.apply(ticks)
        elif stream := self._admit(partition, maturity, rows := ticks.tolist(), refusals):
            stream.timeline.apply(ticks[len(ticks) - len(rows) :])
        else:
            return refusals
        self._start(stream, self._shared.clock())
        return refusals + _take_refusals(stream)

    def backlog(self, partition: int) -> int:
        """Return roughly the bytes of the work that a partition's maturities have waiting."""
        return self._scheduler.backlog(partition)

    async def ready(self) -> None:
        """Wait until there is room for more ticks. If the sink has raised an exception, raise it."""
        await self._scheduler.ready()

    async def drain(self, partition: int | None = None) -> None:
        """Wait until the sink has had every result so far of a partition, or of all. Raise what the sink has raised."""
        await self._scheduler.drain(partition)

    def preview(self) -> None:
        """Publish every open snapshot as it stands."""
        for stream in self._registry:
            stream.timeline.guarded(stream.timeline.preview, time.time_ns())
            self._scheduler.start(stream, self._shared.clock())

    def set_rules(self, rules: Iterable[Rule]) -> None:
        """Replace the rules of every maturity. Each first finishes its queued snapshots under the old rules."""
        tracking = self._shared.tracking = self._shared.tracking.model_copy(update={"rules": tuple(rules)})
        for stream in self._registry:
            stream.timeline.steps.append(RulesChanged(stream.timeline.state.start, tracking))
            self._scheduler.start(stream, self._shared.clock())

    def close_snapshot(self, partition: int, maturity: Maturity) -> None:
        """Close a maturity's open snapshot. Only recorded input can know that no more quotes will come for it."""
        if stream := self._registry.partitions[partition].get(maturity):
            stream.timeline.guarded(stream.timeline.close_snapshot)
            self._scheduler.start(stream, self._shared.clock())

    def pass_time(self, ts: int) -> None:
        """Advance every maturity to `ts`, reporting overdue settlements and removing maturities that are over.

        The caller promises that no tick before `ts` will come, which only recorded input can know.
        """
        for stream in self._registry:
            self._registry.pass_time(stream, ts)

    def end_input(self) -> list[Refusal]:
        """Close every open snapshot because a recording has ended, and return the ticks that are refused only now."""
        refusals: list[Refusal] = []
        for stream in self._registry:
            stream.timeline.guarded(stream.timeline.end_input)
            refusals += _take_refusals(stream)
            self._start(stream, self._shared.clock())
        return refusals

    def maturities(self, partition: int) -> list[str]:
        """Return the keys of the maturities that a partition holds."""
        return [stream.key for stream in self._registry.partitions[partition].values()]

    def fitted_maturities(self, partition: int) -> list[str]:
        """Return the keys of a partition's maturities that have had a density and are still trading."""
        return [
            stream.key
            for stream in self._registry.partitions[partition].values()
            if stream.runner.warm_start and stream.timeline.state.is_trading and not stream.runner.tracker.overdue
        ]

    def checkpoint(self, partition: int) -> dict[str, dict[str, Any]]:
        """Return each maturity's state as JSON, by key. It covers all input only straight after `drain`."""
        streams = self._registry.partitions[partition].values()
        return {stream.key: state for stream in streams if (state := stream.checkpoint())}

    def restore(self, partition: int, states: Mapping[str, object]) -> None:
        """Replace what is held of a partition. Raises StateError, and changes nothing, if any state is unusable."""
        streams = [Stream.restore(partition, key, stored, self._shared) for key, stored in states.items()]
        self.drop(partition)
        self._registry.partitions[partition] = {stream.maturity: stream for stream in streams}
        for stream in streams:
            self._scheduler.start(stream, self._shared.clock())

    def adopt(self, partition: int, key: str, state: object) -> None:
        """Restore one maturity, and leave the partition's others as they are. Raises StateError as `restore` does."""
        stream = Stream.restore(partition, key, state, self._shared)
        self.forget(partition, key)
        self._registry.partitions[partition][stream.maturity] = stream
        self._scheduler.start(stream, self._shared.clock())

    def drop(self, partition: int) -> None:
        """Abandon a partition's maturities, their pending work, and any failure of the sink."""
        self._scheduler.clear(partition)
        for stream in list(self._registry.partitions[partition].values()):
            self._registry.remove(stream)

    def forget(self, partition: int, key: str) -> None:
        """Abandon one maturity and its pending work."""
        for stream in self._registry:
            if (stream.partition, stream.key) == (partition, key):
                self._scheduler.cancel(stream)
                self._registry.remove(stream)

    def _admit(self, partition: int, maturity: Maturity, ticks: list[Tick], refusals: list[Refusal]) -> Stream | None:
        stream, refused = self._registry.admit(partition, maturity, ticks)
        refusals += describe(maturity, refused)
        return stream

    def _start(self, stream: Stream, received: float) -> None:
        while stream.timeline.ignored:
            self._shared.observer.ignored(*stream.timeline.ignored.popitem())
        while stream.timeline.failures:
            self._shared.observer.failed(stream.key, "book", stream.timeline.failures.pop())
        self._scheduler.start(stream, received)
        stream.note_ticks(received)

    async def _preview_when_idle(self) -> None:
        """Publish the open snapshots of maturities whose feed has paused, in a loop that runs until cancelled."""
        while True:
            await asyncio.sleep(self._shared.settings.idle_seconds / 4)
            now = time.monotonic()
            for stream in self._registry:
                stream.preview_if_idle(now)
                self._scheduler.start(stream, now)

    async def _sweep(self) -> None:
        """Report and remove maturities that have fallen silent past their settlement, until cancelled."""
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            for stream in self._registry:
                self._registry.pass_time(stream, stream.note_silence(_SWEEP_SECONDS, time.time_ns()))
            self._registry.thin_settled()


def _load_kernels(is_live: bool) -> None:
    """Compile and load every kernel before live ticks come. A replay decides for itself whether that pays."""
    if is_live:
        jit.compile_all()
        jit.warm_up_all()


def _take_refusals(stream: Stream) -> list[Refusal]:
    refused, stream.timeline.refused = stream.timeline.refused, []
    return describe(stream.maturity, refused)


def _settlement(stream: Stream) -> int:
    return stream.lifetime.settlement
