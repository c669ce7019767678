"""One share of a replay: some of its maturities, played chunk by chunk through a pipeline of their own.

Maturities are independent, so shares can run in different processes. A `Chunk` carries all that a share must know of
the other maturities, which is how far time has gone. Both it and the answer, `Played`, can be pickled.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.pipeline.engine import Output, Pipeline
from despd_stream.pipeline.observer import Observer
from despd_stream.pipeline.pacing import by_interval, split
from despd_stream.pipeline.timeline import PLAUSIBLE_LEAP_NS

_PARTITION = 0
_HOUR_NS = 3600 * NS_PER_SECOND


@dataclass(frozen=True)
class Chunk:
    """The next ticks of a replay, in time order. Intervals are numbered from the epoch."""

    ticks: Ticks
    hours: list[int]
    """The time of the first tick of each new hour, among the ticks of all shares. Missing settlements show then."""
    open_interval: int
    """The interval that may get more ticks in the next chunk. All earlier intervals are complete."""
    is_last: bool = False

    def without_ticks(self, open_interval: int, is_last: bool = False) -> "Chunk":
        """Return an empty chunk, which only advances time to `open_interval`."""
        return Chunk(self.ticks[:0], [], open_interval, is_last)


@dataclass
class Played:
    """What a share did with a chunk. The `received` of each output is the number of its interval."""

    outputs: list[Output] = field(default_factory=list)
    refusals: list[tuple[int, Refusal]] = field(default_factory=list)
    """Each with the number of its interval."""
    observed: list[tuple[str, tuple[Any, ...]]] = field(default_factory=list)
    """The calls that the pipeline made to its observer: the name of the method, and the arguments."""


def chunks(batches: Iterable[Ticks], interval_ns: int, most_snapshots: int) -> Iterator[Chunk]:
    """Cut batches between intervals, into chunks of about `most_snapshots`, and end with an empty last chunk."""
    previous, chunk = 0, None
    for batch in filter(len, batches):
        intervals = batch.ts // interval_ns
        before = np.concatenate([[previous], batch.ts[:-1]])
        # A leap in time may be one wrong timestamp, which must not end the lives of other maturities.
        is_new_hour = (batch.ts // _HOUR_NS != before // _HOUR_NS) & (batch.ts - before <= PLAUSIBLE_LEAP_NS)
        previous = int(batch.ts[-1])
        starts = np.flatnonzero(np.diff(intervals, prepend=-1))
        snapshots = np.cumsum([0, *(len(np.unique(part)) for part in np.split(batch.maturity, starts[1:])[:-1])])
        cuts = starts[np.flatnonzero(np.diff(snapshots // most_snapshots, prepend=-1))]
        for start, end in pairwise([*cuts.tolist(), len(batch)]):
            ticks = batch[start:end]
            chunk = Chunk(ticks, ticks.ts[is_new_hour[start:end]].tolist(), int(intervals[min(end, len(batch) - 1)]))
            yield chunk
    if chunk:
        yield chunk.without_ticks(chunk.open_interval, is_last=True)


class Share:
    """Plays chunks in their order. Use it as an async context manager.

    All the ticks of a chunk go in before any is fitted, so that each stage has a run of work.
    """

    def __init__(
        self, settings: PipelineSettings, fit_options: FitOptions, tracking: TrackingSettings, products: ProductTable
    ) -> None:
        self._interval_ns = settings.interval_ns
        self._interval = 0
        self._open: set[Maturity] = set()
        self._played = Played()
        self._pipeline = Pipeline(
            settings,
            self._collect,
            fit_options=fit_options,
            tracking=tracking,
            products=products,
            live=False,
            observer=_RecordingObserver(lambda name, arguments: self._played.observed.append((name, arguments))),
            clock=lambda: self._interval,
        )

    async def __aenter__(self) -> Self:
        await self._pipeline.__aenter__()
        return self

    async def __aexit__(self, *details: object) -> None:
        await self._pipeline.__aexit__(*details)

    async def play(self, chunk: Chunk) -> Played:
        """Return the results of the intervals that the chunk completes."""
        hours = chunk.hours[::-1]
        for ticks in by_interval([chunk.ticks], self._interval_ns):
            interval = int(ticks.ts[0]) // self._interval_ns
            self._pass_hours(hours, interval)
            self._move_to(interval)
            for maturity, own in _by_maturity(ticks):
                self._open.add(maturity)
                self._refuse(self._pipeline.submit_columns(_PARTITION, maturity, own))
        self._pass_hours(hours, chunk.open_interval)
        self._move_to(chunk.open_interval)
        if chunk.is_last:
            self._refuse(self._pipeline.end_input())
            self._move_to(chunk.open_interval + 1)
        await self._pipeline.drain()
        played = self._played
        self._played = Played([output for output in played.outputs if output.received >= self._interval])
        played.outputs = [output for output in played.outputs if output.received < self._interval]
        return played

    def _pass_hours(self, hours: list[int], last_interval: int) -> None:
        while hours and hours[-1] // self._interval_ns <= last_interval:
            self._move_to(hours[-1] // self._interval_ns)
            self._pipeline.pass_time(hours.pop())

    def _move_to(self, interval: int) -> None:
        if interval != self._interval:
            while self._open:
                self._pipeline.close_snapshot(_PARTITION, self._open.pop())
            self._interval = interval

    async def _collect(self, output: Output) -> None:
        self._played.outputs.append(output)

    def _refuse(self, refusals: list[Refusal]) -> None:
        self._played.refusals += [(self._interval, refusal) for refusal in refusals]


class _RecordingObserver(Observer):
    """Hands on each call by name, so that it can be repeated on the real observer in another process."""

    def __init__(self, record: Callable[[str, tuple[Any, ...]], None]) -> None:
        for name in vars(Observer):
            if not name.startswith("_"):
                setattr(self, name, lambda *arguments, name=name: record(name, arguments))


def _by_maturity(ticks: Ticks) -> Iterator[tuple[Maturity, Ticks]]:
    ticks = ticks[ticks.maturity.argsort(kind="stable")]
    for own in split(ticks, ticks.maturity):
        yield ticks.maturities[own.maturity[0]], own
