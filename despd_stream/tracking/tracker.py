"""Follow one maturity's events, and return the anchors, alerts and PITs that they cause.

Everything here follows from the events and from fits that are never skipped, in order. No clock is read,
so alerts and final PITs come out the same at any speed and after any restart.
"""

import math
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from despd_stream.config.rules import Rule
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.arrays import Floats
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import BUILT_IN, ProductTable
from despd_stream.messages.results import Result
from despd_stream.tracking.anchoring import WELL_DETERMINED, Candidate
from despd_stream.tracking.corridor_set import CorridorSet
from despd_stream.tracking.level import DECIMALS, Level, LevelFilter, gap
from despd_stream.tracking.measure_watch import MeasureWatch, read_measure
from despd_stream.tracking.result_builder import ResultBuilder
from despd_stream.tracking.splits import find_split
from despd_stream.tracking.state import TrackerState, TrackerStateError, dump_state, load_state

if TYPE_CHECKING:
    from despd_stream.estimator.result import Fit

__all__ = ["Tracker", "TrackerStateError"]

_REMEMBERED_SETTLEMENTS = 32
# Some venues settle on the average of the last half hour, so even the very last level may be that old.
_LAST_MINUTES_NS, _LAST_HALF_HOUR_NS = 300 * NS_PER_SECOND, 1800 * NS_PER_SECOND
# A settlement is doubtful this many standard deviations from a level of the last minutes. An older level leaves time
# for a true crash, so it takes twice as many. Past half an hour it also takes a ratio that points to a split.
_DOUBTFUL_DEVIATIONS, _ABSURD_DEVIATIONS, _ABSURD_GAP = 5.0, 10.0, math.log(1.4)


class Tracker:
    """Takes one maturity's events in order. Each `on_` method returns the results to publish."""

    def __init__(
        self,
        root: str,
        expiry: date,
        settings: TrackingSettings,
        products: ProductTable,
        state: dict[str, Any] | None = None,
    ) -> None:
        product = products.get(root)
        self._root, self._expiry, self._venue = root, expiry, product.venue
        self._watches_index = product.underlying not in settings.futures_underlyings
        is_index = root in BUILT_IN and product.exercise == "european"
        self._can_split = not (is_index or product.venue.is_always_open)
        self._last_trading_ns = products.last_trading_ns(root, expiry)
        self._settlement_ns = products.settlement_ns(root, expiry)
        self._overdue_ns = self._settlement_ns + round(settings.overdue_hours * 3600) * NS_PER_SECOND
        self._running_pit_ns = round(settings.running_pit_seconds * NS_PER_SECOND)
        self._tolerance = settings.print_tolerance
        self._state = TrackerState(v=2) if state is None else load_state(state)
        self._results = ResultBuilder(root, expiry, self._venue)
        self._levels = LevelFilter(self._state.levels, self._tolerance, self._settlement_ns)
        self._corridors = CorridorSet(root, expiry, products, self._state)
        self._book_bounds = 0, 0
        self._unpublished = self._adopt(settings.rules)

    @property
    def settled(self) -> bool:
        """Whether a settlement has come. Only a correction can change anything now."""
        return bool(self._state.settlements)

    @property
    def overdue(self) -> bool:
        """Whether the settlement has been reported as missing."""
        return self._state.reported_unsettled

    @property
    def level(self) -> float | None:
        """The underlying's price: the index, or the index that the options imply."""
        watched = self._state.levels.watched
        return watched.price if watched else None

    @property
    def unjudged(self) -> list[str]:
        """The rules on a measure that were due at the last keyframe, and that it could not decide."""
        return self._state.unjudged

    def to_state(self) -> dict[str, Any]:
        """Return the state for a checkpoint, as plain JSON values."""
        return dump_state(self._state)

    def on_rules(self, rules: Sequence[Rule]) -> Sequence[Result]:
        """Switch to these rules, and return the results that the change causes.

        Call this first after a restore too, because the state may have been stored under other rules.
        """
        unpublished, self._unpublished = self._unpublished, []
        return unpublished + self._adopt(rules)

    def on_level(self, ts: int, price: float, carried: bool) -> Sequence[Result]:
        """Check an index print against the corridors, and return the results that it causes.

        `carried` means that the price came with an option quote, in which case the same price again is not a new print.
        """
        levels, level = self._state.levels, Level(ts, price)
        if ts > self._last_trading_ns or not self._watches_index or self.settled:
            return ()
        # Time passes before the print is looked at, so that it makes no difference whether a heartbeat came first.
        results = self._pass_time(ts)
        if price == levels.last_print and (carried or self._levels.is_stale_repeat(level)):
            levels.printed_at = ts
            return results if carried else results + self._watch(self._dwelling_level(ts))
        if self._quiet_low < price < self._quiet_high and ts < self._quiet_until and not self._running_pit_is_due(ts):
            self._levels.believe(level)
            return results
        is_first = levels.last_print is None
        believed = self._levels.on_print(level)
        if is_first and levels.forward and (deviation := self._corridors.deviation(ts)):
            self._levels.note_dividend(levels.forward._replace(ts=ts), deviation * levels.forward.price)
        return results + self._watch(believed)

    def on_snapshot(self, as_of: int, forward: float | None, strikes: Floats | None = None) -> Sequence[Result]:
        """Update the watched level from a closed snapshot's parity forward, and return the results that follow.

        The strikes show whether the book has grown or the stock has split. This is called for every closed snapshot,
        whether it is fitted or skipped.
        """
        if as_of > self._last_trading_ns or self.settled:
            return ()
        state, results = self._state, self._pass_time(as_of)
        if strikes is not None:
            state.waiting.note_size(as_of, len(strikes), is_new_book=state.waiting.grown_at < self._book_start(as_of))
        if forward is None or round(forward, DECIMALS) <= 0:
            self._find_quiet_range()
            return results
        if self._can_split and strikes is not None:
            results += self._follow_split(as_of, forward, strikes)
        believed = self._levels.on_forward(Level(as_of, forward, "forward"))
        results += self._watch(believed or self._dwelling_level(as_of))
        if self._corridors.next_end < math.inf:
            present = self._present(as_of)
            results += self._end_horizons(as_of, present)
            state.last_level = present
        return results

    def wants_anchor(self, as_of: int) -> bool:
        """Tell whether this snapshot must be fitted and handed to `on_anchor_fit`."""
        return not self.settled and bool(self._corridors.due(as_of))

    def on_anchor_fit(self, as_of: int, fit: "Fit", more_is_coming: bool = False) -> Sequence[Result]:
        """Anchor the rules that are due, unless the fit is degraded or more quotes may yet change its bounds."""
        waiting, due = self._state.waiting, self._corridors.due(as_of)
        if fit.status != "ok" or not due or self.settled:
            return ()
        forward = float(fit.forward)
        self._levels.note_dividend(Level(as_of, forward), fit.sd)
        present = self._present(as_of)
        candidate = Candidate(
            as_of, fit.x.tolist(), fit.values.tolist(), forward, present.price if present else forward
        )
        must_wait = more_is_coming or (waiting.is_young(as_of) and not _is_well_determined(fit, due))
        if must_wait and waiting.may_wait(as_of):
            waiting.hold(candidate, more_is_coming)
            self._find_quiet_range()
            return ()
        waiting.take()
        return self._anchor(candidate)

    def on_keyframe(self, as_of: int, fit: "Fit | None") -> Sequence[Result]:
        """Evaluate the rules on measures against a keyframe's fit, and return their alerts.

        `fit` is None if there is no fit, or if the book cannot be trusted.
        """
        state = self._state
        state.unjudged = []
        results: list[Result] = []
        for rule, condition in self._conditions:
            if self.settled or not rule.applies_at(self._venue, self._expiry, as_of):
                continue
            reading = read_measure(fit, condition, as_of) if fit else None
            watch = state.measures.setdefault(rule.name, MeasureWatch(condition.measure, condition.kind))
            if not (fit and reading and (judgement := watch.judge(rule, condition, reading))):
                state.unjudged.append(rule.name)
            elif judgement.event:
                level = self.level or round(float(fit.forward), DECIMALS)
                results.append(self._results.measure_alert(rule, condition, reading, judgement, level))
        return results

    def on_settlement(self, ts: int, price: float) -> Sequence[Result]:
        """Give every anchored density its final PIT. A different price later is a correction."""
        state, settlement = self._state, Level(ts, price, "settlement")
        if settlement in state.settlements or (self.settled and price == state.settlements[-1].price):
            return ()
        results: list[Result] = []
        if self.settled:
            state.revision += 1
        else:
            results += self._pass_time(ts)
            results += self.on_end()
            results += self._watch(self._levels.on_settlement(settlement))
            results += self._end_horizons(self._settlement_ns, settlement._replace(ts=self._settlement_ns))
        state.settlements = [*state.settlements, settlement][-_REMEMBERED_SETTLEMENTS:]
        warnings = self._doubts_about(price)
        results += self._corridors.settle(settlement, state.revision, warnings)
        return [*results, self._results.settled(settlement, state.revision, warnings)]

    def on_time(self, ts: int) -> Sequence[Result]:
        """Note that everything up to `ts` has been seen, and report a settlement that is overdue."""
        if self.settled:
            return ()
        results = self._pass_time(ts)
        if ts >= self._overdue_ns and not self._state.reported_unsettled:
            self._state.reported_unsettled = True
            results.append(self._results.unsettled(self._overdue_ns))
        return results

    def on_end(self) -> Sequence[Result]:
        """Anchor the fit that was waiting for more quotes, since no more will come, and return the results."""
        candidate = self._state.waiting.take()
        if candidate is None:
            return ()
        results, watched = self._anchor(candidate), self._state.levels.watched
        # The level may have left the new corridors during the wait.
        return results + self._watch([watched] if watched and watched.ts > candidate.ts else [])

    def _adopt(self, rules: Sequence[Rule]) -> list[Result]:
        """Switch to these rules, and keep as much of the state as still fits them."""
        state = self._state
        own = {rule.name: rule for rule in rules if rule.covers(self._root, self._expiry)}
        self._conditions = [(rule, condition) for rule in own.values() if (condition := rule.condition)]
        state.measures = {name: watch for name, watch in state.measures.items() if watch.follows(own.get(name))}
        state.unjudged = [name for name in state.unjudged if name in state.measures]
        results = self._corridors.adopt(own, self._watched())
        self._find_quiet_range()
        return [] if self.settled or self.overdue else results

    def _pass_time(self, ts: int) -> list[Result]:
        """Anchor a waiting candidate and confirm held prints if they are due by `ts`, and return the results.

        The two are done in the order in which they fall due.
        """
        waiting, results = self._state.waiting, []
        if waiting.candidate and ts >= waiting.due_at:
            results += self._watch(self._levels.on_time(waiting.due_at))
            results += self.on_end()
        return results + self._watch(self._levels.on_time(ts)) if self._state.levels.held else results

    def _follow_split(self, as_of: int, forward: float, strikes: Floats) -> list[Result]:
        """Compare a new trade date's strikes with those of the last, and rescale what is held if there was a split."""
        state, previous = self._state, self._state.levels.forward
        is_new_day = previous is None or previous.ts < self._book_start(as_of)
        ratio = find_split(previous.price, state.strikes, forward, strikes) if previous and is_new_day else None
        if is_new_day or state.waiting.grown_at == as_of:
            state.strikes = np.unique(strikes).tolist()
        if ratio is None:
            return []
        state.levels.rescale(float(1 / ratio), forward)
        state.last_level = None
        for watch in state.measures.values():
            watch.window = []
        return self._corridors.split(ratio)

    def _anchor(self, candidate: Candidate) -> list[Result]:
        results = self._corridors.anchor(candidate, self._watched())
        self._find_quiet_range()
        return results

    def _watch(self, levels: list[Level]) -> list[Result]:
        """Check newly accepted levels against the corridors, and return the alerts and PITs that they cause."""
        results: list[Result] = []
        for level in map(self._levels.ex_dividend, levels):
            with_pits = self._running_pit_is_due(level.ts)
            if with_pits:
                self._state.running_pit_at = level.ts
            results += self._corridors.observe(level, with_pits)
            results += self._end_horizons(level.ts, level)
        self._find_quiet_range()
        return results

    def _end_horizons(self, now: int, level: Level | None) -> list[Result]:
        if now < self._corridors.next_end:
            return []
        results = self._corridors.end_horizons(now, [self._state.last_level, level])
        self._find_quiet_range()
        return results

    def _watched(self) -> Level | None:
        watched = self._state.levels.watched
        return watched and self._levels.ex_dividend(watched)

    def _present(self, ts: int) -> Level | None:
        present = self._levels.present(ts)
        return present and self._levels.ex_dividend(present)

    def _dwelling_level(self, ts: int) -> list[Level]:
        """Return the watched level, dated `ts`, if a corridor is waiting out its dwell time, or else no level.

        The level must be repeated because an index that stands still sends no new price.
        """
        levels = self._state.levels
        if levels.watched and not levels.held and self._corridors.is_dwelling:
            return [levels.watched._replace(ts=max(ts, levels.watched.ts))]
        return []

    def _doubts_about(self, settlement: float) -> list[str]:
        """Return a warning if the settlement is too far from the last levels of both the index and the options."""
        levels = self._state.levels
        last, forward = levels.watched, levels.forward
        if last is None or forward is None:
            return []
        silence = self._settlement_ns - levels.forward_changed_at
        deviation = self._corridors.deviation(self._settlement_ns - max(silence, _LAST_HALF_HOUR_NS)) or 0.0
        if deviation and silence <= _LAST_HALF_HOUR_NS:
            allowed = max(_DOUBTFUL_DEVIATIONS * deviation, self._tolerance) * (1 if silence <= _LAST_MINUTES_NS else 2)
        else:
            allowed = max(_ABSURD_DEVIATIONS * deviation, _ABSURD_GAP)
        prices = last.price, forward.price, *(held.price for held in levels.held)
        if min(gap(settlement, price) for price in prices) <= allowed:
            return []
        return [
            f"the settlement, {settlement:.2f}, is {abs(settlement / last.price - 1):.1%} from the last level, "
            f"{last.price:.2f} at {self._venue.local(last.ts):%F %R}; it may be adjusted for dividends or a split"
        ]

    def _book_start(self, ts: int) -> int:
        """Return the start of the span in which quotes share a book with `ts`.

        The answer is cached, as it holds for a whole trade date.
        """
        if not self._book_bounds[0] <= ts < self._book_bounds[1]:
            self._book_bounds = self._venue.book_bounds(ts)
        return self._book_bounds[0]

    def _running_pit_is_due(self, ts: int) -> bool:
        last = self._state.running_pit_at
        return last is None or abs(ts - last) >= self._running_pit_ns

    def _find_quiet_range(self) -> None:
        """Recompute the range of prices, and the time limit, within which a print changes only the watched level.

        Most prints fall within that range, and then cost only a few comparisons.
        """
        (low, high), (floor, ceiling) = self._levels.sure_range(), self._corridors.quiet_range()
        self._quiet_low, self._quiet_high = max(low, floor), min(high, ceiling)
        waiting = self._state.waiting
        self._quiet_until = min(self._corridors.next_end, waiting.due_at if waiting.candidate else math.inf)


def _is_well_determined(fit: "Fit", rules: Sequence[Rule]) -> bool:
    """Tell whether the fit pins down the bounds of all these rules."""
    probabilities = [percentile / 100 for rule in rules for percentile in (rule.lower, rule.upper)]
    return bool(np.max(fit.quantile_se(probabilities)) <= WELL_DETERMINED * fit.sd)
