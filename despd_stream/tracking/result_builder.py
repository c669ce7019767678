"""Build a tracker's result messages. An id is made only of what the input fixes, so a repeat has the same id."""

from collections.abc import Sequence
from datetime import date
from typing import Any
from urllib.parse import quote

from despd_stream.config.rules import Condition, Rule
from despd_stream.market.venue import Venue
from despd_stream.messages.results import AlertResult, AnchorResult, ClosedResult, PitResult
from despd_stream.tracking.corridor import Corridor, Crossing
from despd_stream.tracking.forecast import BaseForecast, Forecast, normal_score
from despd_stream.tracking.level import Level
from despd_stream.tracking.measure_watch import Judgement, Reading


class ResultBuilder:
    """Makes the anchors, alerts, PITs and closing results of one maturity."""

    def __init__(self, root: str, expiry: date, venue: Venue) -> None:
        self._venue = venue
        self._root = root
        self._expiry = expiry

    def anchor(self, corridor: Corridor, withdrawn: bool = False, warnings: Sequence[str] = ()) -> AnchorResult:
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
            touch=forecast.touch,
            horizon=forecast.horizon,
            ends_at=None if forecast.ends_at is None else self._venue.local(forecast.ends_at),
            warnings=list(warnings),
        )

    def corridor_alert(self, corridor: Corridor, crossing: Crossing, level: Level) -> AlertResult:
        forecast = corridor.forecast
        return AlertResult(
            **self._header(level.ts, "alert", *corridor.identity, crossing.number),
            rule=forecast.rule,
            anchor_as_of=self._venue.local(forecast.ts),
            event=crossing.event,
            side=crossing.side,
            level=level.price,
            bound=crossing.bound,
            source=level.source,
        )

    def measure_alert(
        self, rule: Rule, condition: Condition, reading: Reading, judgement: Judgement, level: float
    ) -> AlertResult:
        """Build the alert for a rule on a measure.

        The time at which the breach began is used as the anchor's time, both in the breach and in its reentry.
        """
        event = judgement.event or "breach"
        fields: dict[str, Any] = {"side": "upper" if condition.sign > 0 else "lower", "bound": judgement.limit}
        if rule.when == "probability":
            fields = {"side": "lower" if rule.below else "upper", "bound": rule.below or rule.above}
            fields |= {"probability": reading.value, "exceeds": rule.exceeds, "above": rule.above, "below": rule.below}
        return AlertResult(
            **self._header(reading.ts, "alert", rule.name, judgement.began, event),
            **fields,
            rule=rule.name,
            anchor_as_of=self._venue.local(judgement.began),
            event=event,
            level=level,
            source="measure",
            measure=condition.measure,
            value=reading.value,
            value_se=reading.error,
            limit=judgement.limit,
            reference=judgement.reference,
            within_minutes=condition.within_minutes,
        )

    def running_pit(self, forecast: Forecast, level: Level) -> PitResult:
        return PitResult(**self._pit_fields(forecast, level, level.ts), final=False)

    def final_pit(
        self, forecast: BaseForecast, outcome: Level, revision: int = 0, warnings: Sequence[str] = ()
    ) -> PitResult:
        low, high = forecast.watched_range
        return PitResult(
            **self._pit_fields(forecast, outcome, "final"),
            final=True,
            revision=revision,
            touch=forecast.touch,
            touched=None if forecast.touch is None else forecast.touched or not low <= outcome.price <= high,
            log_likelihood_ratios=forecast.log_likelihood_ratios(outcome.price),
            warnings=list(warnings),
        )

    def settled(self, settlement: Level, revision: int, warnings: Sequence[str]) -> ClosedResult:
        header = self._header(settlement.ts, "closed", "settled")
        return ClosedResult(
            **header, reason="settled", settlement=settlement.price, revision=revision, warnings=list(warnings)
        )

    def unsettled(self, ts: int) -> ClosedResult:
        return ClosedResult(**self._header(ts, "closed", "unsettled"), reason="unsettled")

    def _pit_fields(self, forecast: BaseForecast, level: Level, suffix: str | int) -> dict[str, Any]:
        z = forecast.z(level.price)
        lower, upper = forecast.watched_percentiles
        return self._header(level.ts, "pit", forecast.rule, forecast.ts, suffix) | {
            "rule": forecast.rule,
            "anchor_as_of": self._venue.local(forecast.ts),
            "level": level.price,
            "z": z,
            "normal": normal_score(z),
            "lower_percentile": lower,
            "upper_percentile": upper,
            "horizon": forecast.horizon if isinstance(forecast, Forecast) else None,
        }

    def _header(self, ts: int, kind: str, *identity: str | int) -> dict[str, Any]:
        # Ids travel in HTTP headers, so a rule's name in another script is percent-encoded.
        name = ":".join((kind, self._root, str(self._expiry), *(quote(str(part)) for part in identity)))
        return {"id": name, "as_of": self._venue.local(ts), "root": self._root, "expiry": self._expiry}
