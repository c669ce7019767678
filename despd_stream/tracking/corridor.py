"""One anchored corridor, and whether the level is outside it."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from despd_stream.config.rules import Rule
from despd_stream.tracking.forecast import Forecast
from despd_stream.tracking.level import DECIMALS, Level

Side = Literal["lower", "upper"]

_TOUCH_DECIMALS = 3


class Crossing(NamedTuple):
    """A breach or a reentry of a corridor, numbered from 1."""

    number: int
    event: Literal["breach", "reentry"]
    side: Side
    bound: float


@dataclass(slots=True)
class Corridor:
    """The bounds that a rule has cut from a forecast, and the side on which the level is outside them, if any.

    Breaches and reentries alternate. A level that jumps right across ends one breach and starts another.
    """

    forecast: Forecast
    lower: float
    upper: float
    margin: float
    dwell_ns: int
    breached: Side | None = None
    dwelling: tuple[Side, int] | None = None
    """The side on which the level waits out the dwell time, and since when."""
    crossings: int = 0
    revision: int = 0
    """How often an edit of the rule or a split has changed, withdrawn or brought back this corridor."""

    @classmethod
    def cut(cls, forecast: Forecast, rule: Rule) -> "Corridor":
        """Return the corridor between the rule's percentiles of a forecast, with its chance of a touch."""
        forecast = replace(forecast, percentiles=(rule.lower, rule.upper), sides=rule.sides)
        lower, upper = (round(forecast.quantile(each / 100), DECIMALS) for each in forecast.percentiles)
        forecast.touch = round(sum(forecast.density.touch_probabilities(*forecast.watched_range)), _TOUCH_DECIMALS)
        return cls(forecast, lower, upper, rule.reentry_margin * (upper - lower), rule.dwell_ns)

    def follows(self, rule: Rule) -> bool:
        """Tell whether the rule, as it is written now, would cut this same corridor."""
        asked = (rule.lower, rule.upper), rule.sides, rule.reentry_margin * (self.upper - self.lower), rule.dwell_ns
        return asked == (self.forecast.percentiles, self.forecast.sides, self.margin, self.dwell_ns)

    def recut(self, rule: Rule) -> "Corridor":
        """Return the next revision of this corridor, cut from the same forecast under the given rule.

        An open breach stays open, so that it is neither reported twice nor left without a reentry.
        """
        fresh = self.cut(self.forecast, rule)
        if fresh.forecast.watched_percentiles != self.forecast.watched_percentiles:
            # Whether the level has touched the new bounds before now is not known.
            fresh.forecast.touched = False
        return replace(fresh, breached=self.breached, crossings=self.crossings, revision=self.revision + 1)

    @property
    def identity(self) -> tuple[str | int, ...]:
        """The values that identify this corridor in the ids of its results.

        A crash can lose a revision number, so a revised corridor's values include a checksum of the rule's terms.
        """
        forecast = self.forecast
        if not self.revision:
            return forecast.rule, forecast.ts
        terms = repr((forecast.percentiles, forecast.sides, self.margin, self.dwell_ns))
        return forecast.rule, forecast.ts, f"r{self.revision}-{zlib.crc32(terms.encode()):08x}"

    def quiet_range(self) -> tuple[float, float]:
        """Return the open range of levels that would leave the corridor's state unchanged."""
        if self.dwelling:
            return math.inf, -math.inf
        floor, ceiling = self._limits()
        if self.breached == "lower":
            return -math.inf, floor + self.margin
        if self.breached == "upper":
            return ceiling - self.margin, math.inf
        return floor, ceiling

    def observe(self, level: Level) -> list[Crossing]:
        """Update the corridor with a new level, and return the breaches and reentries that the level causes.

        A settlement is final, so it breaches at once, without waiting for the dwell time.
        """
        crossings = []
        if self.breached:
            low, high = self.quiet_range()
            if low < level.price < high:
                return []
            crossings.append(self._cross("reentry", self.breached))
        floor, ceiling = self._limits()
        side: Side | None = "lower" if level.price < floor else "upper" if level.price > ceiling else None
        if side is None:
            self.dwelling = None
            return crossings
        since = min(self.dwelling[1], level.ts) if self.dwelling and self.dwelling[0] == side else level.ts
        self.dwelling = side, since
        if level.ts - since >= self.dwell_ns or level.source == "settlement":
            crossings.append(self._cross("breach", side))
        return crossings

    def is_outside(self, price: float) -> bool:
        """Tell whether a price is beyond a watched bound."""
        floor, ceiling = self._limits()
        return not floor <= price <= ceiling

    def _limits(self) -> tuple[float, float]:
        sides = self.forecast.sides
        return -math.inf if sides == "upper" else self.lower, math.inf if sides == "lower" else self.upper

    def _cross(self, event: Literal["breach", "reentry"], side: Side) -> Crossing:
        self.breached = side if event == "breach" else None
        self.dwelling = None
        self.crossings += 1
        return Crossing(self.crossings, event, side, self.lower if side == "lower" else self.upper)
