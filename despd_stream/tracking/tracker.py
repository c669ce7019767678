"""One maturity's forecasts, from their anchors to the settlement.

Everything here follows from the events and the cold anchor fits, in order. No clock is read and no warm fit is seen,
so alerts and final PITs come out the same at any speed and after any restart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

from pydantic import TypeAdapter, ValidationError

from despd_stream.errors import DespdError
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import Result
from despd_stream.tracking.corridor import Corridor
from despd_stream.tracking.forecast import Forecast, ReplacedForecast, thin
from despd_stream.tracking.level import DECIMALS, Level, LevelFilter, LevelState
from despd_stream.tracking.messenger import Messenger
from despd_stream.tracking.settings import Rule, TrackingSettings

if TYPE_CHECKING:
    from despd_stream.estimator.result import Fit

_REMEMBERED_SETTLEMENTS = 32


class TrackerStateError(DespdError):
    """A stored tracker is corrupt, or comes from a later release."""


@dataclass(slots=True)
class _State:
    v: Literal[1]
    levels: LevelState = field(default_factory=LevelState)
    corridors: dict[str, Corridor] = field(default_factory=dict)
    replaced: list[ReplacedForecast] = field(default_factory=list)
    running_pit_at: int | None = None
    settlements: list[Level] = field(default_factory=list)
    revision: int = 0
    reported_unsettled: bool = False


@cache
def _state_codec() -> TypeAdapter[_State]:
    return TypeAdapter(_State)


class Tracker:
    """Takes one maturity's events in order, and returns the anchors, alerts and PITs that they cause."""

    def __init__(
        self,
        root: str,
        expiry: date,
        settings: TrackingSettings,
        products: ProductTable,
        state: dict[str, Any] | None = None,
    ) -> None:
        self._expiry = expiry
        self._rules = [rule for rule in settings.rules if rule.covers(root, expiry)]
        self._venue = products.venue(root)
        self._messenger = Messenger(root, expiry, self._venue)
        self._watches_index = products.get(root).underlying not in settings.futures_underlyings
        self._last_trading_ns = products.last_trading_ns(root, expiry)
        settlement_ns = products.settlement_ns(root, expiry)
        self._overdue_ns = settlement_ns + round(settings.overdue_hours * 3600) * NS_PER_SECOND
        self._running_pit_ns = round(settings.running_pit_seconds * NS_PER_SECOND)
        self._state = _State(v=1) if state is None else self._restore(state)
        self._levels = LevelFilter(self._state.levels, settings.print_tolerance, settlement_ns, self._venue)
        self._find_quiet_range()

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
        """The level being watched."""
        watched = self._state.levels.watched
        return watched.price if watched else None

    def to_state(self) -> dict[str, Any]:
        state: dict[str, Any] = _state_codec().dump_python(self._state, mode="json")
        return state

    def on_level(self, ts: int, price: float, carried: bool) -> Sequence[Result]:
        """Check an index print. `carried` tells that it rode on a quote, where the same price again is no new print."""
        levels = self._state.levels
        if carried and price == levels.last_print:
            levels.printed = True
            return ()
        if ts > self._last_trading_ns or not self._watches_index or self.settled:
            return ()
        if self._quiet_low < price < self._quiet_high and not self._running_pit_is_due(ts):
            self._levels.believe(Level(ts, price))
            return ()
        return self._watch(self._levels.on_print(Level(ts, price)))

    def on_snapshot(self, as_of: int, forward: float | None) -> Sequence[Result]:
        """Take the parity forward of a closed snapshot, fitted or skipped."""
        if forward is None or round(forward, DECIMALS) <= 0 or as_of > self._last_trading_ns or self.settled:
            return ()
        believed = self._levels.on_forward(Level(as_of, forward))
        levels = self._state.levels
        if not believed and levels.watched and not levels.held and self._is_dwelling():
            # A resting index sends no new print, but its dwell time runs on.
            believed = [Level(max(as_of, levels.watched.ts), levels.watched.price)]
        return self._watch(believed)

    def wants_anchor(self, as_of: int) -> bool:
        """Tell whether this snapshot must be fitted cold and handed to `on_anchor_fit`."""
        return any(self._is_due(rule, as_of) for rule in self._rules)

    def on_anchor_fit(self, as_of: int, fit: "Fit") -> Sequence[Result]:
        """Anchor every rule that is due, unless the fit is degraded."""
        if fit.status != "ok":
            return ()
        results: list[Result] = []
        for rule in self._rules:
            if self._is_due(rule, as_of):
                corridor = self._anchor(rule, as_of, fit)
                results.append(self._messenger.anchor(corridor))
                if self.level is not None:
                    results.append(self._messenger.running_pit(corridor.forecast, Level(as_of, self.level)))
        self._find_quiet_range()
        return results

    def on_settlement(self, ts: int, price: float) -> Sequence[Result]:
        """Give every anchored density its final PIT. A different price later is a correction."""
        state, settlement = self._state, Level(ts, price)
        if settlement in state.settlements or (self.settled and price == state.settlements[-1].price):
            return ()
        results: list[Result] = []
        if self.settled:
            state.revision += 1
        else:
            results += self._watch(self._levels.on_settlement(settlement))
        state.settlements = [*state.settlements, settlement][-_REMEMBERED_SETTLEMENTS:]
        forecasts = state.replaced + [corridor.forecast for corridor in state.corridors.values()]
        results += [self._messenger.final_pit(forecast, settlement, state.revision) for forecast in forecasts]
        return [*results, self._messenger.settled(settlement, state.revision)]

    def on_time(self, ts: int) -> Sequence[Result]:
        """Note that everything up to `ts` has been seen."""
        if self.settled:
            return ()
        results = self._watch(self._levels.on_time(ts))
        if ts >= self._overdue_ns and not self._state.reported_unsettled:
            self._state.reported_unsettled = True
            results.append(self._messenger.unsettled(self._overdue_ns))
        return results

    def _restore(self, stored: dict[str, Any]) -> _State:
        try:
            state = _state_codec().validate_python(stored)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise TrackerStateError(f"unreadable tracker state at '{place}': {problem['msg']}") from None
        # A rule that has left the configuration since must fall silent.
        names = {rule.name for rule in self._rules}
        state.corridors = {name: corridor for name, corridor in state.corridors.items() if name in names}
        state.replaced = [forecast for forecast in state.replaced if forecast.rule in names]
        return state

    def _is_due(self, rule: Rule, as_of: int) -> bool:
        current = self._state.corridors.get(rule.name)
        if self.settled or (current and rule.anchor in ("first", "week")):
            return False
        day = self._venue.trade_date(as_of)
        if not rule.anchors_at((self._expiry - day).days):
            return False
        if rule.anchor == "session":
            # No upper limit: a daily file may be stamped after the close.
            opening, _ = self._venue.regular_hours(day)
            return as_of >= opening and (current is None or current.forecast.ts < opening)
        if rule.every_minutes and current:
            return as_of - current.forecast.ts >= round(rule.every_minutes * 60 * NS_PER_SECOND)
        return True

    def _anchor(self, rule: Rule, as_of: int, fit: "Fit") -> Corridor:
        state = self._state
        if rule.name in state.corridors:
            state.replaced.append(ReplacedForecast.of(state.corridors[rule.name].forecast))
            thin(state.replaced)
        forecast = Forecast(
            rule.name, as_of, (rule.lower, rule.upper), fit.x.tolist(), fit.values.tolist(), float(fit.forward)
        )
        lower, upper = (round(fit.quantile(percentile / 100), DECIMALS) for percentile in forecast.percentiles)
        margin, dwell_ns = rule.reentry_margin * (upper - lower), round(rule.dwell_seconds * NS_PER_SECOND)
        state.corridors[rule.name] = Corridor(forecast, lower, upper, margin, dwell_ns)
        return state.corridors[rule.name]

    def _watch(self, levels: list[Level]) -> list[Result]:
        results: list[Result] = []
        for level in levels:
            corridors = [corridor for corridor in self._state.corridors.values() if corridor.forecast.ts <= level.ts]
            for corridor in corridors:
                results += [self._messenger.alert(corridor, crossing, level) for crossing in corridor.observe(level)]
            if self._running_pit_is_due(level.ts):
                self._state.running_pit_at = level.ts
                results += [self._messenger.running_pit(corridor.forecast, level) for corridor in corridors]
        self._find_quiet_range()
        return results

    def _running_pit_is_due(self, ts: int) -> bool:
        last = self._state.running_pit_at
        return last is None or abs(ts - last) >= self._running_pit_ns

    def _is_dwelling(self) -> bool:
        return any(corridor.dwelling for corridor in self._state.corridors.values())

    def _find_quiet_range(self) -> None:
        """Find the prices that need neither confirming nor an alert, so that most prints cost two comparisons."""
        ranges = [self._levels.sure_range(), *(corridor.quiet_range() for corridor in self._state.corridors.values())]
        self._quiet_low = max(low for low, _ in ranges)
        self._quiet_high = min(high for _, high in ranges)
