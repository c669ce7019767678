"""A tracker's findings as result messages. An id is made only of what the input fixes."""

from datetime import date
from typing import Any

from despd_stream.config.rules import Rule
from despd_stream.market.venue import Venue
from despd_stream.messages.results import AlertResult, AnchorResult, ClosedResult, PitResult
from despd_stream.tracking.corridor import Corridor, Crossing
from despd_stream.tracking.forecast import Forecast, ReplacedForecast, normal_score
from despd_stream.tracking.level import Level
from despd_stream.tracking.odds import Turn


class Messenger:
    def __init__(self, root: str, expiry: date, venue: Venue) -> None:
        self._venue = venue
        self._root = root
        self._expiry = expiry

    def anchor(self, corridor: Corridor, withdrawn: bool = False) -> AnchorResult:
        forecast = corridor.forecast
        return AnchorResult(
            **self._header(forecast.ts, "anchor", *corridor.identity, *(["withdrawn"] if withdrawn else [])),
            rule=forecast.rule,
            lower=corridor.lower,
            upper=corridor.upper,
            lower_percentile=forecast.percentiles[0],
            upper_percentile=forecast.percentiles[1],
            x=forecast.x,
            pdf=forecast.pdf,
            sides=forecast.sides,
            revision=corridor.revision,
            withdrawn=withdrawn,
        )

    def alert(self, corridor: Corridor, crossing: Crossing, level: Level) -> AlertResult:
        forecast = corridor.forecast
        return AlertResult(
            **self._header(level.ts, "alert", *corridor.identity, crossing.number),
            rule=forecast.rule,
            anchor_as_of=self._venue.local(forecast.ts),
            event=crossing.event,
            side=crossing.side,
            level=level.price,
            bound=crossing.bound,
        )

    def probability_alert(self, rule: Rule, turn: Turn, probability: float, level: Level) -> AlertResult:
        """The density that began the breach stands for the anchor, and so ties a reentry to its breach."""
        return AlertResult(
            **self._header(level.ts, "alert", rule.name, turn.began, turn.event),
            rule=rule.name,
            anchor_as_of=self._venue.local(turn.began),
            event=turn.event,
            side="lower" if rule.below else "upper",
            level=level.price,
            bound=rule.below or rule.above or 0.0,
            probability=probability,
            exceeds=rule.exceeds,
            above=rule.above,
            below=rule.below,
        )

    def running_pit(self, forecast: Forecast, level: Level) -> PitResult:
        return self._pit(forecast, level, final=False, revision=0)

    def final_pit(self, forecast: Forecast | ReplacedForecast, settlement: Level, revision: int) -> PitResult:
        return self._pit(forecast, settlement, final=True, revision=revision)

    def settled(self, settlement: Level, revision: int) -> ClosedResult:
        header = self._header(settlement.ts, "closed", "settled")
        return ClosedResult(**header, reason="settled", settlement=settlement.price, revision=revision)

    def unsettled(self, ts: int) -> ClosedResult:
        return ClosedResult(**self._header(ts, "closed", "unsettled"), reason="unsettled")

    def _pit(self, forecast: Forecast | ReplacedForecast, level: Level, final: bool, revision: int) -> PitResult:
        z = forecast.z(level.price)
        lower, upper = forecast.watched_percentiles
        return PitResult(
            **self._header(level.ts, "pit", forecast.rule, forecast.ts, "final" if final else level.ts),
            rule=forecast.rule,
            anchor_as_of=self._venue.local(forecast.ts),
            level=level.price,
            z=z,
            normal=normal_score(z),
            final=final,
            lower_percentile=lower,
            upper_percentile=upper,
            revision=revision,
        )

    def _header(self, ts: int, kind: str, *identity: str | int) -> dict[str, Any]:
        name = ":".join(map(str, (kind, self._root, self._expiry, *identity)))
        return {"id": name, "as_of": self._venue.local(ts), "root": self._root, "expiry": self._expiry}
