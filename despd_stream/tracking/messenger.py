"""A tracker's findings as result messages. An id is made only of what the input fixes."""

from datetime import date
from typing import Any

from despd_stream.market.venue import Venue
from despd_stream.messages.results import AlertResult, AnchorResult, ClosedResult, PitResult
from despd_stream.tracking.corridor import Corridor, Crossing
from despd_stream.tracking.forecast import Forecast, ReplacedForecast, normal_score
from despd_stream.tracking.level import Level


class Messenger:
    def __init__(self, root: str, expiry: date, venue: Venue) -> None:
        self._venue = venue
        self._root = root
        self._expiry = expiry

    def anchor(self, corridor: Corridor) -> AnchorResult:
        forecast = corridor.forecast
        return AnchorResult(
            **self._header(forecast.ts, "anchor", forecast.rule, forecast.ts),
            rule=forecast.rule,
            lower=corridor.lower,
            upper=corridor.upper,
            lower_percentile=forecast.percentiles[0],
            upper_percentile=forecast.percentiles[1],
            x=forecast.x,
            pdf=forecast.pdf,
        )

    def alert(self, corridor: Corridor, crossing: Crossing, level: Level) -> AlertResult:
        forecast = corridor.forecast
        return AlertResult(
            **self._header(level.ts, "alert", forecast.rule, forecast.ts, crossing.number),
            rule=forecast.rule,
            anchor_as_of=self._venue.local(forecast.ts),
            event=crossing.event,
            side=crossing.side,
            level=level.price,
            bound=crossing.bound,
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
        return PitResult(
            **self._header(level.ts, "pit", forecast.rule, forecast.ts, "final" if final else level.ts),
            rule=forecast.rule,
            anchor_as_of=self._venue.local(forecast.ts),
            level=level.price,
            z=z,
            normal=normal_score(z),
            final=final,
            lower_percentile=forecast.percentiles[0],
            upper_percentile=forecast.percentiles[1],
            revision=revision,
        )

    def _header(self, ts: int, kind: str, *identity: str | int) -> dict[str, Any]:
        name = ":".join(map(str, (kind, self._root, self._expiry, *identity)))
        return {"id": name, "as_of": self._venue.local(ts), "root": self._root, "expiry": self._expiry}
