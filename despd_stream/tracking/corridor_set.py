"""All the corridors of one maturity: anchoring them, holding levels against them, and ending them with a final PIT."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from fractions import Fraction

from despd_stream.config.rules import Rule
from despd_stream.estimator.density import Density
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import AlertResult, Result
from despd_stream.surface.clock import TradingClock
from despd_stream.tracking.anchoring import Candidate
from despd_stream.tracking.corridor import Corridor
from despd_stream.tracking.forecast import BaseForecast, Forecast, ReplacedForecast, thin
from despd_stream.tracking.level import Level
from despd_stream.tracking.result_builder import ResultBuilder
from despd_stream.tracking.state import TrackerState

_MOST_WITHDRAWN = 8
# A merged alert goes under the rule whose corridor lasts longest, so that its reentry does too.
_BY_LIFE = ("first", "week", "session", "every")
# A level stands for the outcome of a horizon if it is within this share of the horizon from its end, in trading time.
_NEAR_THE_END = 0.2


def is_anchor_due(
    rule: Rule, products: ProductTable, root: str, expiry: date, ts: int, anchored_at: int | None
) -> bool:
    """Tell whether a good fit at `ts` would anchor: the rule's schedule asks for it, and its horizon is in reach."""
    venue = products.venue(root)
    if not rule.is_due(venue, expiry, ts, anchored_at):
        return False
    end = rule.ends_at(venue, ts)
    return (
        end is None or ts < end <= products.last_trading_ns(root, expiry) or end == products.settlement_ns(root, expiry)
    )


class CorridorSet:
    """Keeps the corridors and replaced forecasts in a tracker's state. Its methods return the results to publish."""

    def __init__(self, root: str, expiry: date, products: ProductTable, state: TrackerState) -> None:
        self._root, self._expiry, self._products, self._state = root, expiry, products, state
        self._venue = products.venue(root)
        self._clock = TradingClock.usual(self._venue)
        self._settlement_ns = products.settlement_ns(root, expiry)
        self._results = ResultBuilder(root, expiry, self._venue)
        self._rules: Mapping[str, Rule] = {}
        self._untouched: tuple[float, float] | None = None

    @property
    def newest(self) -> Forecast | None:
        """The forecast that was anchored last."""
        return max((each.forecast for each in self._state.corridors.values()), key=lambda each: each.ts, default=None)

    @property
    def is_dwelling(self) -> bool:
        """Whether the level is outside a corridor and waits out its dwell time."""
        return any(corridor.dwelling for corridor in self._state.corridors.values())

    @property
    def next_end(self) -> float:
        """When the next corridor reaches its horizon; infinite if none has one before the settlement."""
        ends = (corridor.forecast.ends_at for corridor in self._state.corridors.values())
        return min((end for end in ends if end is not None and end < self._settlement_ns), default=math.inf)

    def quiet_range(self) -> tuple[float, float]:
        """Return the open range of levels that would neither raise an alert nor touch a bound for the first time."""
        ranges = [self._untouched_range(), *(corridor.quiet_range() for corridor in self._state.corridors.values())]
        return max(low for low, _ in ranges), min(high for _, high in ranges)

    def deviation(self, start_ns: int) -> float | None:
        """Return the standard deviation of the move from a time until the settlement, as a share of the level."""
        if (forecast := self.newest) is None:
            return None
        days = self._clock.days(forecast.ts, forecast.ends_at or self._settlement_ns)
        remaining = max(self._clock.days(start_ns, self._settlement_ns), 0.0)
        return forecast.density.sd / forecast.forward * math.sqrt(remaining / days) if days > 0 else None

    def due(self, ts: int) -> list[Rule]:
        """Return the rules that a good fit at this time would anchor."""
        due = []
        for name, rule in self._rules.items():
            current = self._state.corridors.get(name)
            anchored_at = current.forecast.ts if current else self._state.ended.get(name)
            if is_anchor_due(rule, self._products, self._root, self._expiry, ts, anchored_at):
                due.append(rule)
        return due

    def adopt(self, rules: Mapping[str, Rule], level: Level | None) -> list[Result]:
        """Switch to new rules, and return the anchors and alerts that the change causes.

        An anchor is kept if its rule, as now written, could have made it, and its corridor is cut again as that rule
        says. The other anchors are withdrawn.
        """
        state = self._state
        self._rules = rules = {name: rule for name, rule in rules.items() if rule.when == "corridor"}
        state.ended = {name: ts for name, ts in state.ended.items() if name in rules and rules[name].horizon}
        results: list[Result] = []
        recut = []
        for name, corridor in (state.corridors | state.withdrawn).items():
            rule, forecast = rules.get(name), corridor.forecast
            if rule and rule.horizon == forecast.horizon and rule.applies_at(self._venue, self._expiry, forecast.ts):
                if state.withdrawn.pop(name, None) or not corridor.follows(rule):
                    state.corridors[name] = corridor.recut(rule)
                    recut.append(state.corridors[name])
                    results.append(self._results.anchor(state.corridors[name]))
            elif state.corridors.pop(name, None):
                corridor.revision += 1
                state.withdrawn[name] = corridor
                results.append(self._results.anchor(corridor, withdrawn=True))
        state.withdrawn = dict(list(state.withdrawn.items())[-_MOST_WITHDRAWN:])
        self._untouched = None
        if recut and level:
            # A resting index sends no new print, so the level as it stands is held against the new bounds.
            level = level._replace(ts=max(level.ts, *(corridor.forecast.ts for corridor in recut)))
            results += self._alerts([each for each in recut if _is_open(each.forecast, level.ts)], level)
        return results

    def anchor(self, candidate: Candidate, level: Level | None) -> list[Result]:
        """Anchor every rule that is due at the candidate's time. `level` is the watched level, for a first PIT."""
        state = self._state
        results: list[Result] = []
        for rule in self.due(candidate.ts):
            state.withdrawn.pop(rule.name, None)
            if (old := state.corridors.get(rule.name)) and not old.forecast.horizon:
                state.replaced.append(ReplacedForecast.of(old.forecast))
                thin(state.replaced)
            corridor = state.corridors[rule.name] = Corridor.cut(self._forecast(rule, candidate), rule)
            warnings = []
            if level and corridor.is_outside(level.price):
                warnings.append(f"the level, {level.price:.2f}, was already outside the corridor when it was anchored")
            results.append(self._results.anchor(corridor, warnings=warnings))
            if level:
                results.append(self._results.running_pit(corridor.forecast, level._replace(ts=candidate.ts)))
        self._untouched = None
        return results

    def observe(self, level: Level, with_pits: bool) -> list[Result]:
        """Check a level against the corridors that were open at its time, and return their alerts and running PITs."""
        corridors = [each for each in self._state.corridors.values() if _is_open(each.forecast, level.ts)]
        low, high = self._untouched_range()
        if not low <= level.price <= high:
            for forecast in self._forecasts():
                low, high = forecast.watched_range
                forecast.touched |= _is_open(forecast, level.ts) and not low <= level.price <= high
            self._untouched = None
        pits = [self._results.running_pit(corridor.forecast, level) for corridor in corridors if with_pits]
        return [*self._alerts(corridors, level), *pits]

    def end_horizons(self, now: int, levels: Sequence[Level | None]) -> list[Result]:
        """End the corridors whose horizon has passed, and return their final PITs and any last alerts.

        `levels` are given oldest first. The level nearest in time to a corridor's end gives its PIT.
        """
        results: list[Result] = []
        for name, corridor in list(self._state.corridors.items()):
            forecast, end = corridor.forecast, corridor.forecast.ends_at
            if end is None or end > now or end >= self._settlement_ns:
                continue
            del self._state.corridors[name]
            self._state.ended[name], self._untouched = forecast.ts, None
            reach = _NEAR_THE_END * self._clock.days(forecast.ts, end)
            distances = {each: abs(self._clock.days(each.ts, end)) for each in levels if each and each.ts > forecast.ts}
            near = [level for level, distance in distances.items() if distance <= reach]
            if near and near[-1].ts > end and corridor.is_outside(near[-1].price):
                # The next corridor starts from this level, so a move across the end would otherwise go unreported.
                results += self._alerts([corridor], near[-1])
            if near:
                outcome = min(near, key=distances.__getitem__)
                results.append(self._results.final_pit(forecast, outcome._replace(ts=end)))
        return results

    def settle(self, settlement: Level, revision: int, warnings: Sequence[str]) -> list[Result]:
        """Give every forecast its final PIT, and a breach to each corridor that a credible settlement has missed."""
        missed = [each for each in self._state.corridors.values() if each.is_outside(settlement.price) and not warnings]
        forecasts = [forecast for forecast in self._forecasts() if forecast.rule in self._rules]
        pits = [self._results.final_pit(forecast, settlement, revision, warnings) for forecast in forecasts]
        return [*self._alerts(missed, settlement), *pits]

    def split(self, ratio: Fraction) -> list[Result]:
        """Divide all anchored prices by the number of new shares for each old one, and publish the new corridors."""
        state, factor = self._state, float(1 / ratio)
        state.replaced = [ReplacedForecast.of(forecast, factor) for forecast in state.replaced]
        for corridor in state.withdrawn.values():
            corridor.forecast = corridor.forecast.rescaled(factor)
        for name, corridor in state.corridors.items():
            state.corridors[name] = replace(corridor, forecast=corridor.forecast.rescaled(factor)).recut(
                self._rules[name]
            )
        self._untouched = None
        note = f"the corridor was rescaled for a split of {ratio.numerator} shares for {ratio.denominator}"
        return [self._results.anchor(corridor, warnings=[note]) for corridor in state.corridors.values()]

    def _forecast(self, rule: Rule, candidate: Candidate) -> Forecast:
        """Return the forecast that a rule anchors from a candidate fit.

        The forecast is the candidate's density. For a rule with a horizon, that density is shrunk to the variance that
        is expected by the horizon.
        """
        ts, end = candidate.ts, rule.ends_at(self._venue, candidate.ts)
        percentiles = rule.lower, rule.upper
        if end is None or end >= self._settlement_ns:
            return Forecast(
                rule.name, ts, percentiles, candidate.x, candidate.pdf, candidate.forward, rule.horizon, end
            )
        share = self._clock.share(ts, end, self._settlement_ns)
        density = Density(candidate.x, candidate.pdf, candidate.forward, 1.0).part_way(share)
        x, pdf = density.x.tolist(), density.values.tolist()
        forecast = Forecast(rule.name, ts, percentiles, x, pdf, candidate.forward, rule.horizon, end)
        # The outcome is the level, not the forward. The gap between them closes evenly until the settlement.
        remaining = (self._settlement_ns - end) / (self._settlement_ns - ts)
        return forecast.rescaled((candidate.level / candidate.forward) ** remaining)

    def _forecasts(self) -> list[BaseForecast]:
        return [*self._state.replaced, *(corridor.forecast for corridor in self._state.corridors.values())]

    def _untouched_range(self) -> tuple[float, float]:
        """Return the levels that lie inside every forecast's corridor that has not been touched yet."""
        if self._untouched is None:
            ranges = [(-math.inf, math.inf), *(each.watched_range for each in self._forecasts() if not each.touched)]
            self._untouched = max(low for low, _ in ranges), min(high for _, high in ranges)
        return self._untouched

    def _alerts(self, corridors: list[Corridor], level: Level) -> list[AlertResult]:
        """Return the alerts that a level causes. Rules with `merge` and the same corridor share one."""
        alerts = [
            self._results.corridor_alert(each, crossing, level)
            for each in corridors
            for crossing in each.observe(level)
        ]
        if len(alerts) < 2:
            return alerts
        alike: dict[object, list[AlertResult]] = {}
        for alert in alerts:
            what = alert.anchor_as_of, alert.event, alert.side, alert.bound
            alike.setdefault(what if self._rules[alert.rule].merge else alert.id, []).append(alert)
        groups = (sorted(each, key=lambda one: _BY_LIFE.index(self._rules[one.rule].anchor)) for each in alike.values())
        return [lead.model_copy(update={"also": [alert.rule for alert in rest]}) for lead, *rest in groups]


def _is_open(forecast: BaseForecast, ts: int) -> bool:
    end = forecast.ends_at if isinstance(forecast, Forecast) else None
    return forecast.ts <= ts and (end is None or ts <= end)
