"""Takes one maturity's steps in order: fits its snapshots, drives its tracker, and hands on the results."""

import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.memory import Memory
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import NoFitResult, Result
from despd_stream.messages.ticks import Maturity
from despd_stream.pipeline.densities import DensityMaker, FitOutcome, Start
from despd_stream.pipeline.monitor import BookCondition, BookMonitor, MonitorState
from despd_stream.pipeline.observer import Observer
from despd_stream.pipeline.pool import FitPool, JobLostError
from despd_stream.pipeline.steps import (
    BookSnapshot,
    ContainedFailure,
    IndexPrint,
    InputEnded,
    RulesChanged,
    Settle,
    Step,
    TimePassed,
    weight,
)
from despd_stream.tracking.tracker import Tracker

FIT_ATTEMPTS = 3
# How long a fit gives way to others: not at all on the eve of settlement, and up to this long far from it.
_MOST_PATIENCE_SECONDS, _HALF_WAY_YEARS = 2.0, 0.25


@dataclass(frozen=True, slots=True)
class Output:
    """Some results of one maturity. `received` is the pipeline's clock when the tick that caused them came in."""

    partition: int
    maturity: Maturity
    results: Sequence[Result]
    received: float


Sink = Callable[[Output], Awaitable[None]]


@dataclass
class Shared:
    """The settings and services that all maturities share. Only the rules in `tracking` ever change."""

    settings: PipelineSettings
    tracking: TrackingSettings
    products: ProductTable
    maker: DensityMaker
    pool: FitPool
    sink: Sink
    observer: Observer
    may_skip: bool
    clock: Callable[[], float]


def new_monitor(maturity: Maturity, shared: Shared, state: MonitorState | None = None) -> BookMonitor:
    """Return a maturity's book monitor, which is new unless a stored `state` is given."""
    product = shared.products.get(maturity[0])
    follows_index = product.underlying not in shared.tracking.futures_underlyings
    return BookMonitor(product.premium == "coin", follows_index, shared.settings.max_strikes, state)


class Runner:
    """Takes one maturity's steps, in such a way that skipped snapshots and previews cannot affect an alert.

    The monitor and the tracker see every closed snapshot, but the tracker gets only the fits of anchors and keyframes.
    Those are never skipped, and start from no fit but the last keyframe's. Only keyframes add to the memory.
    """

    def __init__(self, partition: int, maturity: Maturity, shared: Shared) -> None:
        self.tracker = Tracker(*maturity, shared.tracking, shared.products)
        self.monitor = new_monitor(maturity, shared)
        self.warm_start: WarmStart | None = None
        self.keyframe: WarmStart | None = None
        self.memory: Memory | None = None
        self.backlog = 0
        self._partition = partition
        self._maturity = maturity
        self._shared = shared
        self._waiting: deque[tuple[Step, float]] = deque()
        self._snapshots = 0
        self._fitted_at = self._patience = 0.0
        self._published: tuple[int, int] | None = None
        self._has_index = False

    def add(self, steps: list[Step], received: float) -> None:
        self._waiting += [(step, received) for step in steps]
        self._snapshots += sum(type(step) is BookSnapshot for step in steps)
        self.backlog += sum(map(weight, steps))

    async def run(self, is_behind: bool) -> float:
        """Process the steps that are waiting now, and publish their results.

        If the input `is_behind` and the last density is recent, the newest snapshot is left waiting, since a newer one
        is about to replace it. Return the seconds for which it may wait, or 0 if nothing was left.
        """
        for _ in range(len(self._waiting)):
            step, received = self._waiting[0]
            is_last = type(step) is BookSnapshot and self._snapshots == 1
            if is_last and is_behind and (left := self._fitted_at + self._patience - time.monotonic()) > 0:
                return left
            self._waiting.popleft()
            if isinstance(step, BookSnapshot):
                self._snapshots -= 1
                await self._take_snapshot(step, received, may_skip=self._shared.may_skip and not is_last)
            elif isinstance(step, ContainedFailure):
                await self._publish([self._no_fit(step.stage, step.ts, step.error)], received)
            elif results := self._tracked(step.ts, self._track, step):
                await self._publish(results, received)
            self.backlog -= weight(step)
        return 0.0

    def _track(self, step: IndexPrint | Settle | TimePassed | InputEnded | RulesChanged) -> Sequence[Result]:
        if isinstance(step, IndexPrint):
            self._has_index = True
            return self.tracker.on_level(step.ts, step.price, step.carried)
        if isinstance(step, Settle):
            self.warm_start = self.keyframe = self.memory = None
            self.monitor = new_monitor(self._maturity, self._shared)
            return self.tracker.on_settlement(step.ts, step.price)
        if isinstance(step, RulesChanged):
            return self.tracker.on_rules(step.tracking.rules)
        if isinstance(step, InputEnded):
            return self.tracker.on_end()
        return self.tracker.on_time(step.ts)

    async def _take_snapshot(self, snapshot: BookSnapshot, received: float, may_skip: bool) -> None:
        """Check a snapshot's book, fit the snapshot unless it may be skipped, and publish the results."""
        as_of, is_anchor, tracker = snapshot.as_of, False, self.tracker
        try:
            years = self._shared.products.years(*self._maturity, as_of)
            book = self.monitor.observe(snapshot, years, partial(self._shared.maker.forward, self._maturity, years))
        except Exception as error:
            await self._publish([self._no_fit("forward", as_of, error)], received)
            return
        if not snapshot.is_preview:
            if results := self._tracked(as_of, tracker.on_snapshot, as_of, book.forward, book.quotes.strike):
                await self._publish(results, received)
            try:
                is_anchor = book.is_sound and tracker.wants_anchor(as_of)
            except Exception as error:
                await self._publish([self._no_fit("tracker", as_of, error)], received)

        is_needed = is_anchor or snapshot.is_keyframe
        if may_skip and not is_needed:
            self._shared.observer.skipped(maturity_key(*self._maturity))
            return
        content = snapshot.as_of, snapshot.checksum
        is_news = content != self._published
        if not (is_needed or is_news):
            return

        self._patience = _MOST_PATIENCE_SECONDS * math.sqrt(years / (years + _HALF_WAY_YEARS))
        message, fit, warm_start, memory = await self._fit(snapshot, book, years, self._start(snapshot, is_anchor))
        self._published, self._fitted_at = content, time.monotonic()
        tracked: list[Result] = []
        if fit is not None:
            self.warm_start = warm_start
            if is_anchor:
                tracked += self._tracked(as_of, tracker.on_anchor_fit, as_of, fit, book.is_filling)
            if snapshot.is_keyframe:
                self.keyframe, self.memory = warm_start, memory
        if snapshot.is_keyframe:
            tracked += self._tracked(as_of, tracker.on_keyframe, as_of, None if book.doubts else fit)
        if fit is not None and (unjudged := tracker.unjudged):
            message = message.model_copy(update={"unjudged": list(unjudged)})
        await self._publish([message, *tracked] if is_news else tracked, received)

    def _tracked(self, ts: int, call: Callable[..., Sequence[Result]], *arguments: object) -> Sequence[Result]:
        """Return the results of a call to the tracker, or a `no_fit` if the call raises."""
        try:
            return call(*arguments)
        except Exception as error:
            return [self._no_fit("tracker", ts, error)]

    def _no_fit(self, stage: str, ts: int, error: BaseException) -> NoFitResult:
        """Report an exception to the observer, and return the `no_fit` that tells users of it."""
        self._shared.observer.failed(maturity_key(*self._maturity), stage, error)
        return self._shared.maker.failure(self._maturity, ts, stage, error)

    def _start(self, snapshot: BookSnapshot, is_anchor: bool) -> Start:
        """Choose the warm start and the memory for a snapshot's fit."""
        if is_anchor and not self._shared.settings.memory:
            return Start()
        if is_anchor or snapshot.is_keyframe or self.warm_start is None:
            return Start(self.keyframe, self.memory)
        # The newest fit only saves iterations. Early-exercise premiums change the result, so they are the keyframe's.
        return Start(self.warm_start._replace(premiums=self.keyframe.premiums if self.keyframe else None), self.memory)

    async def _fit(self, snapshot: BookSnapshot, book: BookCondition, years: float, usual: Start) -> FitOutcome:
        """Fit a snapshot on the pool. If every attempt crashes or hangs, the outcome is a `no_fit`."""
        level = self.tracker.level if self._has_index else None
        for attempt in range(1, FIT_ATTEMPTS + 1):
            # The last attempt is cold, in case an earlier fit is the cause.
            start = usual if attempt < FIT_ATTEMPTS else Start()
            job = partial(self._shared.maker.make, self._maturity, snapshot, book, years, start, level)
            try:
                return await self._shared.pool.run(job, self._patience)
            except JobLostError as error:
                failure = error
                if attempt < FIT_ATTEMPTS:
                    self._shared.observer.fit_retried(maturity_key(*self._maturity), str(error))
        self._shared.observer.failed(maturity_key(*self._maturity), "fit", failure)
        reason = f"{failure}, on the last of {FIT_ATTEMPTS} attempts"
        return FitOutcome(self._shared.maker.no_fit(self._maturity, snapshot, reason))

    async def _publish(self, results: Sequence[Result], received: float) -> None:
        if results:
            await self._shared.sink(Output(self._partition, self._maturity, results, received))
