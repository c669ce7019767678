"""One maturity's forecasts, from their anchors to the settlement.

Everything here follows from the events and from fits that are never skipped, in order. No clock is read,
so alerts and final PITs come out the same at any speed and after any restart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

from pydantic import TypeAdapter, ValidationError

from despd_stream.config.rules import Rule
from despd_stream.config.tracking import TrackingSettings
from despd_stream.errors import DespdError
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import AlertResult, Result
from despd_stream.tracking.corridor import Corridor
from despd_stream.tracking.forecast import Forecast, ReplacedForecast, thin
from despd_stream.tracking.level import DECIMALS, Level, LevelFilter, LevelState
from despd_stream.tracking.messenger import Messenger
from despd_stream.tracking.odds import Odds

if TYPE_CHECKING:
    from despd_stream.estimator.result import Fit

_REMEMBERED_SETTLEMENTS = 32
_MOST_WITHDRAWN = 8
# A merged alert goes under the rule whose corridor lasts longest, so that its reentry does too.
_BY_LIFE = ("first", "week", "session", "every")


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
    odds: dict[str, Odds] = field(default_factory=dict)
    withdrawn: dict[str, Corridor] = field(default_factory=dict)
    """Corridors whose rule has gone. An anchor cannot be made again, so a slip in an edit must not cost one."""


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
        self._root, self._expiry = root, expiry
        self._venue = products.venue(root)
        self._messenger = Messenger(root, expiry, self._venue)
        self._watches_index = products.get(root).underlying not in settings.futures_underlyings
        self._last_trading_ns = products.last_trading_ns(root, expiry)
        settlement_ns = products.settlement_ns(root, expiry)
        self._overdue_ns = settlement_ns + round(settings.overdue_hours * 3600) * NS_PER_SECOND
        self._running_pit_ns = round(settings.running_pit_seconds * NS_PER_SECOND)
        self._state = _State(v=1) if state is None else self._restore(state)
        self._levels = LevelFilter(self._state.levels, settings.print_tolerance, settlement_ns, self._venue)
        self._untold = self._adopt(settings.rules)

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

    @property
    def unjudged(self) -> list[str]:
        return []

    def to_state(self) -> dict[str, Any]:
        state: dict[str, Any] = _state_codec().dump_python(self._state, mode="json")
        return state

    def on_rules(self, rules: Sequence[Rule]) -> Sequence[Result]:
        """Go on under these rules. Call it first after a restore too: the stored state may be that of other rules."""
        untold, self._untold = self._untold, []
        return untold + self._adopt(rules)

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

    def on_snapshot(self, as_of: int, forward: float | None, strikes: Any = None) -> Sequence[Result]:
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
        return any(self._is_due(rule, as_of) for rule in self._rules.values())

    def on_anchor_fit(self, as_of: int, fit: "Fit", more_is_coming: bool = False) -> Sequence[Result]:
        """Anchor every rule that is due, unless the fit is degraded."""
        if fit.status != "ok":
            return ()
        results: list[Result] = []
        for rule in self._rules.values():
            if self._is_due(rule, as_of):
                corridor = self._anchor(rule, as_of, fit)
                results.append(self._messenger.anchor(corridor))
                if self.level is not None:
                    results.append(self._messenger.running_pit(corridor.forecast, Level(as_of, self.level)))
        self._find_quiet_range()
        return results

    def on_keyframe(self, as_of: int, fit: "Fit | None") -> Sequence[Result]:
        """Judge the probability rules, unless the fit is degraded."""
        if fit is None or fit.status != "ok" or self.settled:
            return ()
        results: list[Result] = []
        for rule in self._rules.values():
            if rule.when != "probability" or not rule.applies_at(self._venue, self._expiry, as_of):
                continue
            probability = round(float(fit.probability(rule.above, rule.below)), DECIMALS)
            odds = self._state.odds.setdefault(rule.name, Odds(rule.above, rule.below))
            if turn := odds.observe(rule, as_of, probability):
                level = Level(as_of, self.level or round(float(fit.forward), DECIMALS))
                results.append(self._messenger.probability_alert(rule, turn, probability, level))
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
        forecasts: list[Forecast | ReplacedForecast] = [each for each in state.replaced if each.rule in self._rules]
        forecasts += [corridor.forecast for corridor in state.corridors.values()]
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

    def on_end(self) -> Sequence[Result]:
        return ()

    def _restore(self, stored: dict[str, Any]) -> _State:
        try:
            return _state_codec().validate_python(stored)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise TrackerStateError(f"unreadable tracker state at '{place}': {problem['msg']}") from None

    def _adopt(self, rules: Sequence[Rule]) -> list[Result]:
        """Keep each anchor that its rule, as now written, could have made, and cut its corridor as the rule says."""
        state = self._state
        self._rules = {rule.name: rule for rule in rules if rule.covers(self._root, self._expiry)}
        state.odds = {name: odds for name, odds in state.odds.items() if odds.answers(self._rules.get(name))}
        results: list[Result] = []
        recut = []
        for name, corridor in (state.corridors | state.withdrawn).items():
            rule = self._rules.get(name)
            if rule and rule.when == "corridor" and rule.applies_at(self._venue, self._expiry, corridor.forecast.ts):
                if state.withdrawn.pop(name, None) or not corridor.follows(rule):
                    state.corridors[name] = corridor.recut(rule)
                    recut.append(state.corridors[name])
                    results.append(self._messenger.anchor(state.corridors[name]))
            elif state.corridors.pop(name, None):
                corridor.revision += 1
                state.withdrawn[name] = corridor
                results.append(self._messenger.anchor(corridor, withdrawn=True))
        state.withdrawn = dict(list(state.withdrawn.items())[-_MOST_WITHDRAWN:])
        if recut and (watched := state.levels.watched):
            # A resting index sends no new print, so the level as it stands is held against the new bounds.
            newest = max(watched.ts, *(corridor.forecast.ts for corridor in recut))
            results += self._alerts(recut, Level(newest, watched.price))
        self._find_quiet_range()
        return [] if self.settled or self.overdue else results

    def _is_due(self, rule: Rule, as_of: int) -> bool:
        current = self._state.corridors.get(rule.name)
        anchored_at = current.forecast.ts if current else None
        return not self.settled and rule.is_due(self._venue, self._expiry, as_of, anchored_at)

    def _anchor(self, rule: Rule, as_of: int, fit: "Fit") -> Corridor:
        state = self._state
        state.withdrawn.pop(rule.name, None)
        if rule.name in state.corridors:
            state.replaced.append(ReplacedForecast.of(state.corridors[rule.name].forecast))
            thin(state.replaced)
        forecast = Forecast(
            rule.name, as_of, (rule.lower, rule.upper), fit.x.tolist(), fit.values.tolist(), float(fit.forward)
        )
        state.corridors[rule.name] = Corridor.cut(forecast, rule)
        return state.corridors[rule.name]

    def _watch(self, levels: list[Level]) -> list[Result]:
        results: list[Result] = []
        for level in levels:
            corridors = [corridor for corridor in self._state.corridors.values() if corridor.forecast.ts <= level.ts]
            results += self._alerts(corridors, level)
            if self._running_pit_is_due(level.ts):
                self._state.running_pit_at = level.ts
                results += [self._messenger.running_pit(corridor.forecast, level) for corridor in corridors]
        self._find_quiet_range()
        return results

    def _alerts(self, corridors: list[Corridor], level: Level) -> list[AlertResult]:
        alerts = [self._messenger.alert(each, turn, level) for each in corridors for turn in each.observe(level)]
        if len(alerts) < 2:
            return alerts
        alike: dict[object, list[AlertResult]] = {}
        for alert in alerts:
            what = alert.anchor_as_of, alert.event, alert.side, alert.bound
            alike.setdefault(what if self._rules[alert.rule].merge else alert.id, []).append(alert)
        groups = (sorted(each, key=self._life) for each in alike.values())
        return [lead.model_copy(update={"also": [alert.rule for alert in rest]}) for lead, *rest in groups]

    def _life(self, alert: AlertResult) -> int:
        return _BY_LIFE.index(self._rules[alert.rule].anchor)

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
