"""Decide which level to watch, by holding the index and the options against each other.

The index and the options' parity forward are two witnesses of one level, and one rule settles between them: while they
agree the index is watched, and when they disagree, the one that has changed more recently. A repeated price is no
change. So an index that rests at yesterday's close gives way to the options, and frozen options never hide a fall.

One bad print looks like a change too. A print that jumps away from both witnesses is therefore held until something
confirms it: the options, the settlement, another print, or time.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from despd_stream.market.calendar import NS_PER_SECOND, NS_PER_YEAR

# Compiled arithmetic can differ in its last bits from one process to another, and a repeated alert must not.
DECIMALS = 6
# A witness that has not changed for this long no longer speaks for the present.
_SILENCE_NS = 300 * NS_PER_SECOND
# A held print that stands for this long is confirmed. One as large as a market-wide trading halt must instead be
# repeated until the options count as silent.
_PATIENCE_NS = 90 * NS_PER_SECOND
_ABSURD_JUMP = 0.07
# Only the options can vouch for a jump beyond this: repeating it points to a wrong scale or symbol.
_IMPOSSIBLE_JUMP = math.log(1.5)
# A print agrees with the held one if it is nearer to it than this share of its jump, as in a steady fall.
_AGREEMENT = 0.75
# In daily data the index and the options are seldom taken at the same moment.
_TIMING_SLACK = 0.025
# The widest yearly gap between interest and dividends allowed for, until the feed has shown the real one.
_MAX_CARRY = 0.08
# The official close differs from the last print by less than this share of the tolerance.
_CLOSING_ADJUSTMENT = 0.1
# The index counts as carrying a dividend if it is above the forward by this many standard deviations, and this share.
_DIVIDEND_DEVIATIONS, _LEAST_DIVIDEND = 0.5, 0.001


class Level(NamedTuple):
    """A price of the underlying at a time, and where it came from."""

    ts: int
    price: float
    source: Literal["index", "forward", "settlement"] = "index"


class Ratio(NamedTuple):
    """The index over the forward, and when that was last seen."""

    ts: int
    ratio: float


@dataclass(slots=True)
class LevelState:
    """All that a `LevelFilter` keeps between events."""

    watched: Level | None = None
    last_print: float | None = None
    printed_at: int | None = None
    """When the index last printed, if only a repeat."""
    index_change: Level | None = None
    """The last believed print that was a change. The first print has the time 0, as it may be yesterday's close."""
    forward: Level | None = None
    forward_changed_at: int = 0
    basis: Ratio | None = None
    dividend: Ratio | None = None
    """Set while the index stands above the forward by a dividend that goes ex before the settlement.

    Its time is 0 until the index has changed and kept that gap, since a stale or bad print leaves the same gap.
    """
    held: list[Level] = field(default_factory=list)
    """Prints that have jumped and are not confirmed yet."""
    pace: float = 0.0
    """The step in logarithms between the last two held prints, while the index goes on at about that pace."""

    def rescale(self, factor: float, forward: float) -> None:
        """Multiply the stored prices that date from before a split by `factor`.

        A price is taken to date from before the split if multiplying it brings it nearer to `forward`.
        """

        def rescaled(price: float) -> float:
            return min(price, price * factor, key=lambda each: gap(each, forward))

        self.watched, self.index_change, self.forward = (
            each and each._replace(price=rescaled(each.price))
            for each in (self.watched, self.index_change, self.forward)
        )
        self.last_print = self.last_print and rescaled(self.last_print)


def gap(price: float, other: float) -> float:
    """Return the distance between two prices in logarithms, which for a small one is a share of either."""
    return abs(math.log(price) - math.log(other))


class LevelFilter:
    """Turns index prints and parity forwards into the levels to watch. Each `on_` method returns the new ones."""

    def __init__(self, state: LevelState, tolerance: float, settlement_ns: int) -> None:
        self._state = state
        self._tolerance = tolerance
        self._settlement_ns = settlement_ns

    def sure_range(self) -> tuple[float, float]:
        """Return the price range in which index prints need no check and can be passed straight to `believe`.

        Prices within the range may follow one another in any order. The range is empty if every print must be checked.
        """
        state = self._state
        if state.watched is None or state.watched.source != "index" or state.held or state.dividend:
            return math.inf, -math.inf
        reach = math.exp(self._tolerance / 2)
        return state.watched.price / reach, state.watched.price * reach

    def is_stale_repeat(self, level: Level) -> bool:
        """Tell whether a print only repeats a price that has not changed lately, and so carries no information."""
        state = self._state
        if level.price != state.last_print or state.held:
            return False
        return state.index_change is None or level.ts - state.index_change.ts > _SILENCE_NS

    def believe(self, level: Level) -> None:
        """Accept an index print as the watched level, and record it as a change if it shows that the index is live."""
        state = self._state
        last = state.index_change
        if state.pace and state.watched and gap(level.price, state.watched.price) <= self._tolerance:
            state.pace = 0.0
        if last is None:
            state.index_change = level._replace(ts=0)
        elif level.price != last.price and self._is_change(level, last):
            state.index_change = level
        state.watched, state.last_print, state.printed_at = level, level.price, level.ts

    def on_print(self, level: Level) -> list[Level]:
        """Accept an index print or hold it for confirmation, and return the levels that are newly accepted.

        A print is accepted at once if it is near the watched level or the level that the options imply, or if it
        continues a steady move.
        """
        state = self._state
        believed = self.on_time(level.ts)
        options_lead = state.watched is not None and state.watched.source == "forward" and not state.held
        if options_lead and state.index_change and not self._is_change(level, state.index_change):
            state.last_print, state.printed_at = level.price, level.ts
            return believed
        near = [state.watched.price] if state.watched else []
        near += [self._implied(state.forward)] if state.forward else []
        if state.pace and state.watched and not state.held and level.ts - state.watched.ts <= _SILENCE_NS:
            near.append(state.watched.price * math.exp(state.pace))
        if any(gap(level.price, each) <= self._tolerance for each in near):
            state.held = []
            self.believe(level)
            return [*believed, level]
        self._hold(level)
        # Two prints outweigh the watched level, and it takes a third to outweigh options that have changed since.
        if len(state.held) >= 2 + self._is_disputed() and self._jump() < _IMPOSSIBLE_JUMP:
            believed += self._release()
        return believed

    def on_forward(self, forward: Level) -> list[Level]:
        """Take the options' forward, and return the levels that are newly accepted.

        The forward can confirm a held print. The level that it implies becomes the watched level if the options are
        more reliable than the index at present.
        """
        state = self._state
        believed = self.on_time(forward.ts)
        if state.forward is None or gap(forward.price, state.forward.price) > 10.0**-DECIMALS:
            state.forward_changed_at = forward.ts
        if state.held and self._confirms(forward):
            believed += self._release()
        if self._options_lead(forward):
            state.watched = Level(forward.ts, round(self._implied(forward), DECIMALS), "forward")
            believed.append(state.watched)
        elif state.watched and not state.held:
            self._learn_basis(state.watched, forward)
        state.forward = forward
        return believed

    def on_settlement(self, settlement: Level) -> list[Level]:
        """Accept the held prints if the settlement confirms them, and return the levels that are newly accepted.

        At the close of expiry day, no options are left that could confirm a print.
        """
        believed = self.on_time(settlement.ts)
        return self._release() if self._state.held and self._confirms(settlement) else believed

    def on_time(self, ts: int) -> list[Level]:
        """Accept and return the held prints if the last of them has stood for long enough by `ts`.

        If options have been quoted since the hold began, or the jump is large, the print must also have been repeated.
        """
        state = self._state
        if not state.held or state.watched is None or self._is_disputed() or not self._index_went_further():
            return []
        is_large = self._jump() >= _ABSURD_JUMP
        must_repeat = is_large or (state.forward is not None and state.forward.ts >= state.held[0].ts)
        stood = ((state.printed_at or 0) if must_repeat else ts) - state.held[-1].ts
        has_stood = stood >= (_SILENCE_NS if is_large else _PATIENCE_NS)
        return self._release() if has_stood and self._jump() < _IMPOSSIBLE_JUMP else []

    def present(self, ts: int) -> Level | None:
        """Return the best estimate of the level at `ts`, or None if neither index nor options changed lately."""
        state = self._state
        watched, change = state.watched, state.index_change
        if watched and watched.source == "index" and not state.held and change and ts - change.ts <= _SILENCE_NS:
            return watched._replace(ts=ts)
        if state.forward is None or ts - state.forward_changed_at > _SILENCE_NS:
            return None
        return Level(ts, round(self._implied(state.forward), DECIMALS), "forward")

    def note_dividend(self, forward: Level, sd: float) -> None:
        """Record a coming dividend if the index stands well above the forward, by more than carry explains."""
        state = self._state
        if state.last_print is not None and self._is_recent(state.printed_at, forward.ts):
            excess = math.log(state.last_print / forward.price) - self._widest_carry(forward.ts)
            if max(_DIVIDEND_DEVIATIONS * sd / forward.price, _LEAST_DIVIDEND) < excess < _IMPOSSIBLE_JUMP:
                change = state.index_change
                is_alive = change and change.price == state.last_print and forward.ts - change.ts <= _SILENCE_NS
                state.dividend = Ratio(forward.ts if is_alive else 0, state.last_print / forward.price)

    def ex_dividend(self, level: Level) -> Level:
        """Return a level adjusted for a coming dividend, so that it can be compared with a corridor.

        A corridor is a range for the settlement after any dividend. The adjusted level is the forward, kept between the
        index and the index less the dividend. It therefore follows a falling index even when the options are frozen,
        and it stays put on the morning when the dividend goes ex.
        """
        state = self._state
        if state.dividend is None or state.forward is None:
            return level
        price = min(max(state.forward.price, level.price / state.dividend.ratio), level.price)
        return level if price == level.price else Level(level.ts, round(price, DECIMALS), "forward")

    def _is_change(self, level: Level, last: Level) -> bool:
        """Tell whether a print is a real change of price, and not just the official close.

        The official close replaces the last print after a silence, and differs from it only slightly.
        """
        watched = self._state.watched
        is_live = level.ts - (last.ts or (watched.ts if watched else 0)) <= _SILENCE_NS
        return is_live or gap(level.price, last.price) > _CLOSING_ADJUSTMENT * self._tolerance

    def _is_recent(self, ts: int | None, now: int) -> bool:
        """Tell whether a time is within the last few minutes or, where snapshots are sparse, since the previous one."""
        previous = self._state.forward
        return ts is not None and (now - ts <= _SILENCE_NS or previous is None or ts > previous.ts)

    def _options_lead(self, forward: Level) -> bool:
        """Tell whether the watched level should now come from the options instead of the index."""
        state = self._state
        if state.watched is None or state.watched.source == "forward":
            return True
        if state.held:
            return state.forward_changed_at >= state.held[0].ts
        changed_at = state.index_change.ts if state.index_change else None
        if state.forward is None or state.forward_changed_at <= (changed_at or 0):
            return False
        if not self._is_recent(state.printed_at, forward.ts):
            return True
        disagree = gap(state.watched.price, self._implied(forward)) > self._tolerance
        return disagree and not self._is_recent(changed_at, forward.ts)

    def _learn_basis(self, index: Level, forward: Level) -> None:
        """Update the basis, the ratio of index to forward, if both have changed, and clear a dividend that has gone ex.

        The basis lets the level that the options imply continue from the index. The distance to frozen options is no
        basis: it would be counted twice when they move again. The first print may be yesterday's close, so the first
        ratio is limited to what carry can explain.
        """
        state, previous, ratio = self._state, self._state.forward, index.price / forward.price
        index_is_new = previous is None or (state.index_change is not None and state.index_change.ts > previous.ts)
        forward_is_new = state.basis is None or state.forward_changed_at > state.basis.ts
        if index_is_new and forward_is_new and abs(forward.ts - index.ts) <= _SILENCE_NS:
            most = math.inf if previous else math.exp(self._widest_carry(forward.ts))
            state.basis = Ratio(forward.ts, min(max(ratio, 1 / most), most))
        # A dividend has gone ex once less than half of its gap has been left for a while.
        if state.dividend and ratio**2 > state.dividend.ratio:
            if state.dividend.ts or index_is_new:
                state.dividend = state.dividend._replace(ts=forward.ts)
        elif state.dividend and forward.ts - state.dividend.ts > _SILENCE_NS:
            state.dividend = None

    def _hold(self, level: Level) -> None:
        """Hold a print until it is confirmed.

        A print that agrees with the held prints joins them if it is new evidence. A print that disagrees replaces them.
        """
        state = self._state
        jump = gap(level.price, state.watched.price) if state.watched else _ABSURD_JUMP
        if not state.held or gap(level.price, state.held[-1].price) >= _AGREEMENT * jump:
            state.held = [level]
        elif level.price != state.held[-1].price or self._index_went_further():
            # Rows of one timestamp are one print, however many there are.
            state.held = [*(held for held in state.held if held.ts != level.ts), level][-3:]
        state.last_print, state.printed_at = level.price, level.ts

    def _index_went_further(self) -> bool:
        """Tell whether the gap between the held print and the watched level arose because the index moved past it.

        If it did not, repeats of the held print are no evidence that the print is right.
        """
        state = self._state
        if state.watched is None or state.watched.source == "index":
            return True
        if state.index_change is None:
            return False
        low, high = sorted((state.index_change.price, state.held[-1].price))
        reach = math.exp(self._tolerance)
        return low / reach <= state.watched.price <= high * reach

    def _is_disputed(self) -> bool:
        """Tell whether the options have changed since the held prints began, and yet stayed away from them."""
        return self._state.forward_changed_at >= self._state.held[0].ts

    def _jump(self) -> float:
        state = self._state
        return gap(state.held[-1].price, state.watched.price) if state.watched else 0.0

    def _release(self) -> list[Level]:
        """Accept the held prints, make the last of them the watched level, and return them.

        They keep their own times, but none is dated before a watched level that came from the options.
        """
        state = self._state
        since = state.watched.ts if state.watched and state.watched.source == "forward" else 0
        believed = [held for held in state.held if held.ts >= since] or [Level(since, state.held[-1].price)]
        state.pace = math.log(state.held[-1].price / state.held[-2].price) if len(state.held) > 1 else 0.0
        is_first = state.index_change is None and len(state.held) == 1
        state.index_change = believed[-1]._replace(ts=0) if is_first else believed[-1]
        state.watched, state.held = believed[-1], []
        return believed

    def _confirms(self, forward: Level) -> bool:
        """Tell whether the options put the index near the held print, or have come at least half way to it."""
        state, slack = self._state, self._tolerance
        is_after_pause = state.forward is None or forward.ts - state.forward.ts > _SILENCE_NS
        if is_after_pause and self._index_went_further():
            slack = max(slack, _TIMING_SLACK)
        if state.basis is None:
            slack += self._widest_carry(forward.ts)
        return gap(state.held[-1].price, self._implied(forward)) <= max(slack, self._jump() / 2)

    def _widest_carry(self, ts: int) -> float:
        return _MAX_CARRY * max(self._settlement_ns - ts, 0) / NS_PER_YEAR

    def _implied(self, forward: Level) -> float:
        """Return the index that a forward implies: the basis last seen, shrinking to nothing at settlement."""
        basis = self._state.basis
        if basis is None:
            return forward.price
        remaining = (self._settlement_ns - forward.ts) / max(self._settlement_ns - basis.ts, 1)
        return forward.price * math.pow(basis.ratio, min(max(remaining, 0.0), 1.0))
