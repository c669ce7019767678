"""Holds everything of one maturity, and stores and restores it."""

import time
from typing import Any, Self, cast

from msgspec import UNSET

from despd_stream.errors import DespdError
from despd_stream.estimator.memory import Memory
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Maturity
from despd_stream.pipeline.book import Book
from despd_stream.pipeline.lifetime import Lifetime
from despd_stream.pipeline.runner import Runner, Shared, new_monitor
from despd_stream.pipeline.state import VERSION, MaturityState, StateError
from despd_stream.pipeline.steps import ContainedFailure, RulesChanged, TimePassed
from despd_stream.pipeline.timeline import Timeline
from despd_stream.tracking.tracker import Tracker


class Stream:
    """Joins a maturity's timeline to its runner, and makes the decisions that depend on the wall clock.

    Those are when to preview an open snapshot, and when to give up on a silent feed.
    """

    def __init__(self, partition: int, maturity: Maturity, shared: Shared, state: MaturityState | None = None) -> None:
        self.partition = partition
        self.maturity = maturity
        self.key = maturity_key(*maturity)
        self.lifetime = Lifetime.of(maturity, shared.products, shared.tracking)
        self.timeline = Timeline(self.lifetime, shared.settings, state.timeline if state else None)
        self.runner = Runner(partition, maturity, shared)
        self._shared = shared
        self._last_good: dict[str, Any] | None = None
        if state:
            self._resume(state)
        self._settings = shared.settings
        # Only time in a running pipeline counts as silence: after an outage, the ticks may just be waiting to be read.
        self._silent_seconds = state.silent_seconds if state else 0.0
        self._heard_at = 0.0
        self._last_snapshot = 0
        self._unshown_since: float | None = 0.0

    @classmethod
    def restore(cls, partition: int, key: str, stored: object, shared: Shared) -> Self:
        """Resume a maturity from its stored state. Raise StateError if the state cannot be used at all."""
        try:
            state = MaturityState.from_json(stored)
            if maturity_key(state.root, state.expiry) != key:
                raise ValueError(f"it belongs to {maturity_key(state.root, state.expiry)}")
            stream = cls(partition, (state.root, state.expiry), shared, state)
        except (ValueError, TypeError, KeyError, OverflowError, DespdError) as error:
            raise StateError(f"the stored state of {key} cannot be used: {error}") from None
        stream._last_good = cast(dict[str, Any], stored)
        return stream

    def _resume(self, state: MaturityState) -> None:
        """Take over the stored book, fits and tracker. A part that cannot be read starts afresh, and is reported."""
        timeline, runner, shared = self.timeline, self.runner, self._shared

        def book() -> None:
            timeline.book = Book(shared.settings.max_strikes, state.book)

        def fits() -> None:
            warm_start = _warm_start(state.warm_start)
            keyframe = warm_start if state.keyframe is UNSET else _warm_start(state.keyframe)
            memory = Memory.from_dict(state.memory) if state.memory and shared.settings.memory else None
            runner.warm_start, runner.keyframe, runner.memory = warm_start, keyframe, memory

        def tracker() -> None:
            runner.tracker = Tracker(*self.maturity, shared.tracking, shared.products, state.tracker)

        def monitor() -> None:
            runner.monitor = new_monitor(self.maturity, shared, state.monitor)
            if state.monitor is None and timeline.state.last_snapshot:
                runner.monitor.assume_whole(timeline.state.last_snapshot, timeline.book.quotes())

        for part in (book, fits, tracker, monitor):
            try:
                part()
            except Exception as error:
                lost = StateError(
                    f"the stored {part.__name__} of {self.key} cannot be read, so that part of its state starts "
                    f"afresh: {error}"
                )
                timeline.steps.append(ContainedFailure(timeline.state.start, "restore", lost))
        # The rules may have been edited since the state was stored.
        timeline.steps.append(RulesChanged(timeline.state.start, shared.tracking))

    def checkpoint(self) -> dict[str, Any] | None:
        """Return the state as JSON. If that fails, report it and return the last state that could be stored."""
        try:
            self._last_good = self._state().to_json()
        except Exception as error:
            self._shared.observer.failed(self.key, "checkpoint", error)
        return self._last_good

    def _state(self) -> MaturityState:
        warm_start, keyframe, memory = self.runner.warm_start, self.runner.keyframe, self.runner.memory
        return MaturityState(
            v=VERSION,
            root=self.maturity[0],
            expiry=self.maturity[1],
            timeline=self.timeline.state,
            book=self.timeline.book.to_bytes(),
            warm_start=warm_start.to_dict() if warm_start else None,
            tracker=self.runner.tracker.to_state(),
            silent_seconds=self._silent_seconds,
            keyframe=keyframe.to_dict() if keyframe else None,
            memory=memory.to_dict() if memory else None,
            monitor=self.runner.monitor.to_state(),
        )

    def note_ticks(self, now: float) -> None:
        """Note that ticks have come in at `now`, by the monotonic clock."""
        self._heard_at, self._silent_seconds = now, 0.0
        if self._unshown_since is None or self._last_snapshot != self.timeline.state.last_snapshot:
            self._unshown_since, self._last_snapshot = now, self.timeline.state.last_snapshot

    def preview_if_idle(self, now: float) -> None:
        """Queue a preview of the open snapshot if ticks have stopped, or if they keep coming but close no snapshot."""
        idle, interval = self._settings.idle_seconds, self._settings.interval_ms / 1000
        if self._unshown_since is not None and (
            now - self._heard_at >= idle or now - self._unshown_since >= 2 * idle + interval
        ):
            self._unshown_since = None
            self.timeline.guarded(self.timeline.preview, time.time_ns())

    def note_silence(self, seconds: float, now_ns: int) -> int:
        """Count more seconds of silence, and return the event time that the maturity is taken to have reached.

        That time lies as far past the settlement as the silence has lasted, but never past the wall clock. A recorded
        feed, whose maturities all expired long ago, thus gets as long to send its settlement as a live one.
        """
        silent_ns = round(self._silent_seconds * NS_PER_SECOND)
        self._silent_seconds += seconds
        return min(now_ns, self.lifetime.settlement + silent_ns) if silent_ns else 0

    def pass_time(self, ts: int) -> None:
        """Note that no tick before `ts` will come, so that a missing settlement is reported once it is overdue."""
        if ts >= self.lifetime.overdue and not self.timeline.is_settled:
            self.timeline.steps.append(TimePassed(ts))


def _warm_start(stored: dict[str, Any] | None) -> WarmStart | None:
    return WarmStart.from_dict(stored) if stored else None
