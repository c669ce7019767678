"""Turns one maturity's ticks into steps, and deals with their order, duplicates and wrong dates.

The timeline reads no clock and knows no other maturity. So the same ticks give the same steps, however they are batched
and wherever a checkpoint falls.

Event time moves in intervals. A tick past the current interval closes its snapshot and opens another. A tick far past
it is a *leap*. That may be the first tick after a pause, or one with a wrong time, which would wipe the book and make
all later ticks look late. The two look alike, so a leap moves the clock only when the next tick confirms it.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, cast

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.messages.ticks import Kind, PackedTicks, Tick
from despd_stream.pipeline.book import Book, BookFullError
from despd_stream.pipeline.lifetime import DAY_NS, Lifetime
from despd_stream.pipeline.state import TimelineState
from despd_stream.pipeline.steps import BookSnapshot, ContainedFailure, IndexPrint, InputEnded, Settle, Step, TimePassed

# A wrong time that is less far ahead than this is believed, and index levels look late until the stream gets there.
_LEAP_NS = 10 * NS_PER_SECOND
_NEAR_THE_END_NS = 900 * NS_PER_SECOND
# What a leap of at most this says is acted on at once, short of moving the clock, so that its alert need not wait.
PLAUSIBLE_LEAP_NS = 31 * DAY_NS
# Quotes that only repeat their prices are refitted after this long, which shows that the density is current.
_REFRESH_NS = 60 * NS_PER_SECOND
# The time between the marks of keyframes. At the default interval, an overloaded instance may skip 39 snapshots in 40.
KEYFRAME_NS = 10 * NS_PER_SECOND
_MAX_PRINTS_PER_TIMESTAMP = 32
_QUOTE = int(Kind.QUOTE)


class Refused(NamedTuple):
    """A tick that cannot be used, with the code and the reason for its dead letter."""

    tick: Tick
    code: str
    reason: str


class Timeline:
    """Keeps one maturity's book and clock. The caller collects `steps`, `refused`, `ignored` and `failures`."""

    def __init__(
        self, lifetime: Lifetime, settings: PipelineSettings, state: TimelineState | None = None, book: bytes = b""
    ) -> None:
        self.lifetime = lifetime
        self.state = state or TimelineState()
        self.book = Book(settings.max_strikes, book)
        self.steps: list[Step] = []
        self.refused: list[Refused] = []
        self.ignored: Counter[str] = Counter()
        self.failures: list[Exception] = []
        self._settings = settings

    @property
    def is_settled(self) -> bool:
        return self.state.settled_at is not None

    @property
    def is_over(self) -> bool:
        """Whether the maturity's clock has reached the end of its lifetime, after which no tick has any effect."""
        return self.state.start >= self.lifetime.end

    def apply(self, ticks: PackedTicks) -> None:
        """Apply ticks in order to the book and the maturity's clock.

        Runs of ordinary quotes go straight into the book, in compiled code.
        """
        state, place = self.state, 0
        while place < len(ticks):
            if state.is_trading:
                place, is_changed, newest = self.book.update_run(
                    ticks, place, state.start, state.end, state.carried_level
                )
                state.changed |= is_changed
                state.newest_quote = max(state.newest_quote, newest)
            if place < len(ticks):
                self._apply_one(cast(Tick, ticks.item(place)))
                place += 1
        state.grew_at = max(state.grew_at, self.book.grew_at)

    def close_snapshot(self) -> None:
        """Close the open snapshot, if there is one. Call it only when no more quotes can come in its interval."""
        state = self.state
        if self._has_news():
            self.steps.append(self._snapshot(state.newest_quote, self.book))
            state.changed, state.last_snapshot, state.silence = False, state.newest_quote, (0, 0)

    def preview(self, now_ns: int) -> None:
        """Add a step that shows the open snapshot as it stands, and change nothing that later steps depend on.

        A leap past the wall clock is not shown. It is surely wrong, and its density would hide the right ones until
        that time came.
        """
        state, latest = self.state, min(self._trading_end(), now_ns + _LEAP_NS)
        if state.leap and state.leap[1] == Kind.QUOTE and state.is_trading and state.leap[0] < latest:
            ts, _, contract, bid, ask, _ = state.leap
            book = Book(self._settings.max_strikes + 1, self.book.to_bytes())
            book.update(contract, ts, bid, ask)
            self.steps.append(self._snapshot(ts, book, is_preview=True))
        elif self._has_news():
            self.steps.append(self._snapshot(state.newest_quote, self.book, is_preview=True))

    def guarded(self, action: Callable[..., None], *arguments: object) -> None:
        """Call `action`, and turn any exception into a failure step, which is published as a `no_fit`.

        This is for methods that have no tick to refuse when they fail.
        """
        try:
            action(*arguments)
        except Exception as error:
            self.steps.append(ContainedFailure(self.state.start, "book", error))

    def end_input(self) -> None:
        """Close the last snapshot, and queue the step that marks the end of the input.

        A held leap (a tick far ahead of the clock) is applied first if its time is plausible, because no later tick
        will come to confirm it.
        """
        if leap := self.state.leap:
            self._judge_leap(leap, leap[0] if self._is_plausible(leap[0]) or not self.state.end else self.state.end)
        self.close_snapshot()
        self.steps.append(InputEnded(self.state.start))

    def _apply_one(self, tick: Tick) -> None:
        """Apply one tick of any kind. If that raises an exception, refuse this tick, so that no other tick is lost."""
        state = self.state
        try:
            if tick[1] == _QUOTE and state.is_trading and state.start <= tick[0] < state.end:
                self._take_quote(tick)
            else:
                self._apply_other(tick)
        except BookFullError as error:
            self.refused.append(Refused(tick, "too_many_strikes", str(error)))
        except Exception as error:
            self.failures.append(error)
            self.refused.append(Refused(tick, "internal_error", f"the book could not take this tick: {error!r}"))

    def _take_quote(self, tick: Tick) -> None:
        state = self.state
        ts, _, contract, bid, ask, level = tick
        if self.book.update(contract, ts, bid, ask):
            state.changed = True
        if ts > state.newest_quote:
            state.newest_quote = ts
        if level and level != state.carried_level:
            self._print(ts, level, carried=True)

    def _apply_other(self, tick: Tick) -> None:
        """Apply, hold or refuse any tick other than a quote in the open interval."""
        state = self.state
        ts, kind, _, _, _, level = tick
        if objection := self.lifetime.objection(ts, kind):
            self.refused.append(Refused(tick, "wrong_date", objection))
            return
        if tick == state.leap:
            return
        if state.leap and ts >= state.end:
            self._judge_leap(state.leap, ts)

        if kind == Kind.SETTLEMENT:
            self._settle(ts, level)
        elif ts >= state.end + _LEAP_NS:
            self._hold_leap(tick)
        else:
            self._take(tick)

    def _take(self, tick: Tick) -> None:
        """Apply a tick whose time has been accepted, first moving the clock if the tick is past the open interval."""
        state = self.state
        ts, kind, _, _, _, level = tick
        if ts >= state.end:
            self._move_clock(ts)
        if kind == Kind.HEARTBEAT:
            self.steps.append(TimePassed(ts))
        elif kind == Kind.UNDERLYING:
            self._print(ts, level, carried=False)
        elif not state.is_trading:
            self.ignored["expired"] += 1
            if level and ts == self.lifetime.last_trading:
                # A daily file's closing level on the day of expiry comes this way.
                self._print(ts, level, carried=True)
        elif ts >= state.start:
            self._apply_one(tick)
        else:
            self._take_stray_quote(tick)

    def _take_stray_quote(self, tick: Tick) -> None:
        """Store a quote from outside the open interval, unless it is a repeat or belongs to an earlier trade date."""
        state = self.state
        ts, _, contract, bid, ask, _ = tick
        if ts < state.day_start or not self.book.is_newest(contract, ts):
            self.ignored["late"] += 1
            return
        try:
            if ts < state.start:
                self._take_quote(tick)
            else:
                state.changed |= self.book.update(contract, ts, bid, ask)
        except BookFullError as error:
            self.refused.append(Refused(tick, "too_many_strikes", str(error)))

    def _move_clock(self, ts: int) -> None:
        """Close the open snapshot and open the interval of `ts`, with an empty book if the trade date has changed."""
        state, interval = self.state, self._settings.interval_ns
        self.close_snapshot()
        if state.newest_quote and ts - state.newest_quote > state.silence[1] - state.silence[0]:
            state.silence = state.newest_quote, ts
        state.is_trading = ts < self.lifetime.last_trading and not self.is_settled
        if ts >= state.day_end or not state.is_trading:
            self.book = Book(self._settings.max_strikes)
            state.day_start, state.day_end = self.lifetime.venue.book_bounds(ts)
        start = ts - ts % interval
        state.start, state.end = max(start, state.day_start), start + interval
        if state.is_trading:
            state.end = min(state.end, self._trading_end())
        state.carried_level = 0.0
        if ts >= self.lifetime.overdue:
            self.steps.append(TimePassed(ts))

    def _hold_leap(self, tick: Tick) -> None:
        """Hold a leap, which is a tick far ahead of the clock, until the next tick confirms its time.

        If its time is plausible, the open snapshot is closed and the tick's index level is passed on at once.
        """
        state = self.state
        ts, kind, _, _, _, level = tick
        state.leap = tick
        if not self._is_plausible(ts):
            return
        self.close_snapshot()
        if level:
            self.steps.append(IndexPrint(ts, level, carried=kind == Kind.QUOTE))
        # One tick may not declare a maturity overdue while it has quotes to lose.
        has_quotes_to_lose = state.end + _NEAR_THE_END_NS <= self.lifetime.last_trading
        if kind == Kind.HEARTBEAT and not (ts >= self.lifetime.overdue and has_quotes_to_lose):
            self.steps.append(TimePassed(ts))

    def _judge_leap(self, leap: Tick, next_ts: int) -> None:
        """Apply the held leap if the next tick's time confirms it. Otherwise refuse it or treat it as out of order."""
        state = self.state
        ts, kind, _, _, _, level = leap
        state.leap = None
        if next_ts >= ts - _LEAP_NS:
            is_printed = level > 0 and self._is_plausible(ts)
            if is_printed:
                state.printed_at, state.prints = ts, [level]
            self._take(leap)
            if is_printed and kind == Kind.QUOTE:
                state.carried_level = level
        elif not self._share_a_book(next_ts, ts):
            local = self.lifetime.venue.local
            reason = (
                f"the tick is dated {local(ts):%F}, but the maturity's next tick is dated {local(next_ts):%F %T}, so "
                "the first date is taken to be wrong"
            )
            self.refused.append(Refused(leap, "wrong_date", reason))
        elif kind == Kind.QUOTE:
            # Within a day it may just be out of order, as in a book that is sent with each quote's own time.
            self._move_clock(next_ts)
            if state.is_trading and ts < self.lifetime.last_trading:
                self._take_stray_quote(leap)

    def _print(self, ts: int, price: float, carried: bool) -> None:
        """Queue an index level for the tracker, unless it is a repeat or is older than the last level."""
        state = self.state
        if ts > state.printed_at:
            state.printed_at, state.prints = ts, [price]
        elif ts == state.printed_at and price not in state.prints and len(state.prints) < _MAX_PRINTS_PER_TIMESTAMP:
            state.prints.append(price)
        else:
            if ts < state.printed_at and not carried:
                self.ignored["late"] += 1
            return
        if carried:
            state.carried_level = price
        self.steps.append(IndexPrint(ts, price, carried))

    def _settle(self, ts: int, price: float) -> None:
        state = self.state
        if self.is_over or ts < (state.settled_at or 0):
            self.ignored["late"] += 1
            return
        state.settled_at = ts
        self._move_clock(max(min(ts, self.lifetime.settlement), state.start))
        self.steps.append(Settle(ts, price))

    def _snapshot(self, as_of: int, book: Book, is_preview: bool = False) -> BookSnapshot:
        state = self.state
        has_spot = state.prints and abs(as_of - state.printed_at) <= _REFRESH_NS
        is_keyframe = not is_preview and as_of // KEYFRAME_NS > state.last_snapshot // KEYFRAME_NS
        span = self._settings.quotes_seconds * NS_PER_SECOND
        shows_quotes = not span or as_of // span > state.last_snapshot // span
        spot = state.prints[-1] if has_spot else None
        silence = state.silence if book is self.book else (state.newest_quote, as_of)
        grew_at = max(state.grew_at, book.grew_at)
        return BookSnapshot(as_of, book.quotes(), is_preview, spot, is_keyframe, shows_quotes, silence, grew_at)

    def _share_a_book(self, earlier: int, later: int) -> bool:
        venue = self.lifetime.venue
        return later - earlier < DAY_NS if venue.is_always_open else later < venue.book_bounds(earlier)[1]

    def _has_news(self) -> bool:
        return self.state.changed or self.state.newest_quote - self.state.last_snapshot >= _REFRESH_NS

    def _is_plausible(self, ts: int) -> bool:
        return ts - self.state.end <= PLAUSIBLE_LEAP_NS

    def _trading_end(self) -> int:
        return min(self.state.day_end, self.lifetime.last_trading)
