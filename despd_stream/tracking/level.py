"""Which level to watch: the index where it can be believed, else the level that the options imply.

A print close to what is already known is believed at once. One that jumps is held, because a real gap and a bad print
look alike until more is heard. It is believed once the options move with it or further prints stay with it, and
forgotten if the next print takes it back. An index that keeps repeating one price while the options leave it is frozen,
whether by a fault or because it rests at its close all night.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from despd_stream.market.calendar import NS_PER_SECOND, NS_PER_YEAR
from despd_stream.market.venue import Venue

# After this long without news, the index or the options no longer speak for the present.
_SILENCE_NS = 300 * NS_PER_SECOND
# A held print that nothing disputes for this long stands, unless it is as large as a market-wide trading halt.
_PATIENCE_NS = 90 * NS_PER_SECOND
_ABSURD_JUMP = 0.07
# Only the options can vouch for a jump beyond this: repeating it points to a wrong scale or symbol.
_IMPOSSIBLE_JUMP = math.log(1.5)
# In daily data the index and the options are seldom taken at the same moment.
_TIMING_SLACK = 0.025
# The widest yearly gap between interest and dividends allowed for, until the feed has shown the real one.
_MAX_CARRY = 0.08
# Compiled arithmetic can differ in its last bits from one process to another, and a repeated alert must not.
DECIMALS = 6
_PRINTS_TO_CONFIRM = 2
_PRINTS_TO_OVERRULE_OPTIONS = 3


class Level(NamedTuple):
    ts: int
    price: float


@dataclass(slots=True)
class LevelState:
    watched: Level | None = None
    forward: Level | None = None
    basis: Level | None = None
    """The ratio of index to forward, when both were last known together."""
    last_print: float | None = None
    printed_at: int | None = None
    printed: bool = False
    """Whether any print, if only a repeat, has come since the last snapshot."""
    moved: bool = False
    """Whether a new price has been believed since the last snapshot."""
    frozen: bool = False
    """Whether the options have left `last_print` behind, so that its repeats say nothing."""
    held: list[Level] = field(default_factory=list)
    disputed: bool = False


def _gap(price: float, other: float) -> float:
    return abs(math.log(price) - math.log(other))


class LevelFilter:
    """Turns index prints and parity forwards into the levels to watch. Each method returns those newly believed."""

    def __init__(self, state: LevelState, tolerance: float, settlement_ns: int, venue: Venue) -> None:
        self._venue = venue
        self.state = state
        self._tolerance = tolerance
        self._settlement_ns = settlement_ns

    def sure_range(self) -> tuple[float, float]:
        """Return a range within which prints may follow one another in any order and go straight to `believe`."""
        if self.state.watched is None or self.state.held or self.state.frozen:
            return math.inf, -math.inf
        reach = math.exp(self._tolerance / 2)
        return self.state.watched.price / reach, self.state.watched.price * reach

    def believe(self, level: Level) -> None:
        state = self.state
        state.moved |= level.price != state.last_print
        state.watched, state.last_print, state.printed = level, level.price, True

    def on_print(self, level: Level) -> list[Level]:
        state = self.state
        if state.frozen and level.price == state.last_print:
            return []
        state.frozen = False
        believed = self.on_time(level.ts)
        if self._is_expected(level):
            state.held, state.disputed = [], False
            self.believe(level)
            return [*believed, level]
        self._hold(level)
        needed = _PRINTS_TO_OVERRULE_OPTIONS if state.disputed else _PRINTS_TO_CONFIRM
        if len(state.held) >= needed and self._jump() < _IMPOSSIBLE_JUMP:
            believed += self._release()
        return believed

    def on_forward(self, forward: Level) -> list[Level]:
        state = self.state
        believed = self.on_time(forward.ts)
        if state.printed:
            state.printed_at = forward.ts
        if state.held and self._confirms(forward):
            believed += self._release()
        elif state.held and forward.ts >= state.held[0].ts:
            state.disputed = True
        index_is_silent = state.printed_at is None or forward.ts - state.printed_at > _SILENCE_NS
        state.frozen |= not index_is_silent and self._has_frozen(forward)
        if state.disputed or state.frozen or index_is_silent:
            state.watched = Level(forward.ts, round(self._implied(forward), DECIMALS))
            believed.append(state.watched)
        elif state.moved and state.watched and abs(forward.ts - state.watched.ts) <= _SILENCE_NS:
            state.basis = Level(forward.ts, self._basis(state.watched.price, forward))
        state.forward, state.printed, state.moved = forward, False, False
        return believed

    def on_settlement(self, settlement: Level) -> list[Level]:
        """No options are left to confirm the close on the day of expiry, but the settlement can."""
        believed = self.on_time(settlement.ts)
        return self._release() if self.state.held and self._confirms(settlement) else believed

    def on_time(self, ts: int) -> list[Level]:
        state = self.state
        undisputed = state.held and not state.disputed and state.watched is not None
        if undisputed and ts - state.held[-1].ts >= _PATIENCE_NS and self._jump() < _ABSURD_JUMP:
            return self._release()
        return []

    def _has_frozen(self, forward: Level) -> bool:
        state = self.state
        if state.moved or state.held or state.basis is None or state.last_print is None:
            return False
        has_rested = forward.ts - state.basis.ts > _SILENCE_NS
        return has_rested and _gap(state.last_print, self._implied(forward)) > self._tolerance

    def _basis(self, index: float, forward: Level) -> float:
        """Outside regular hours a print may be the last close, so only what carry can explain counts as basis."""
        opening, closing = self._venue.hours_of(forward.ts)
        most = math.inf if opening <= forward.ts <= closing else math.exp(self._widest_carry(forward.ts))
        return min(max(index / forward.price, 1 / most), most)

    def _widest_carry(self, ts: int) -> float:
        return _MAX_CARRY * max(self._settlement_ns - ts, 0) / NS_PER_YEAR

    def _is_expected(self, level: Level) -> bool:
        state = self.state
        if state.watched and _gap(level.price, state.watched.price) <= self._tolerance:
            return True
        return state.forward is not None and _gap(level.price, self._implied(state.forward)) <= self._tolerance

    def _hold(self, level: Level) -> None:
        state = self.state
        state.last_print, state.printed = level.price, True
        jump = _gap(level.price, state.watched.price) if state.watched else _ABSURD_JUMP
        if state.held and _gap(level.price, state.held[-1].price) < jump / 2:
            # Rows of one timestamp are one print, however many there are.
            earlier = [held for held in state.held if held.ts != level.ts]
            state.held = [*earlier, level][-_PRINTS_TO_OVERRULE_OPTIONS:]
        else:
            state.held, state.disputed = [level], False

    def _jump(self) -> float:
        state = self.state
        return _gap(state.held[-1].price, state.watched.price) if state.watched else 0.0

    def _release(self) -> list[Level]:
        state = self.state
        # While the options disputed these prints, their own level was watched: that time is not rewritten.
        since = state.watched.ts if state.disputed and state.watched else 0
        believed = [held for held in state.held if held.ts >= since] or [Level(since, state.held[-1].price)]
        state.watched, state.held, state.disputed, state.moved = believed[-1], [], False, True
        return believed

    def _confirms(self, forward: Level) -> bool:
        """Tell whether the options put the index near the held print, or have come at least half way to it."""
        state = self.state
        slack = self._tolerance
        if state.basis is None or state.forward is None or forward.ts - state.forward.ts > _SILENCE_NS:
            slack = max(slack, _TIMING_SLACK)
        if state.basis is None:
            slack += self._widest_carry(forward.ts)
        return _gap(state.held[-1].price, self._implied(forward)) <= max(slack, self._jump() / 2)

    def _implied(self, forward: Level) -> float:
        """Return the index that a forward implies: the basis last seen, shrinking to nothing at settlement."""
        basis = self.state.basis
        if basis is None:
            return forward.price
        remaining = (self._settlement_ns - forward.ts) / max(self._settlement_ns - basis.ts, 1)
        return forward.price * math.pow(basis.price, min(max(remaining, 0.0), 1.0))
