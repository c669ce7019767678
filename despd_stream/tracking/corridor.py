"""One anchored corridor, and whether the level is outside it."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from despd_stream.tracking.forecast import Forecast
from despd_stream.tracking.level import Level

Side = Literal["lower", "upper"]


class Crossing(NamedTuple):
    number: int
    event: Literal["breach", "reentry"]
    side: Side
    bound: float


@dataclass(slots=True)
class Corridor:
    """Breaches and reentries alternate. A level that jumps right across ends one breach and starts another."""

    forecast: Forecast
    lower: float
    upper: float
    margin: float
    dwell_ns: int
    breached: Side | None = None
    dwelling: tuple[Side, int] | None = None
    """The side on which the level waits out the dwell time, and since when."""
    crossings: int = 0

    def quiet_range(self) -> tuple[float, float]:
        """Return the open range of levels that would change nothing."""
        if self.dwelling:
            return math.inf, -math.inf
        if self.breached == "lower":
            return -math.inf, self.lower + self.margin
        if self.breached == "upper":
            return self.upper - self.margin, math.inf
        return self.lower, self.upper

    def observe(self, level: Level) -> list[Crossing]:
        crossings = []
        if self.breached:
            low, high = self.quiet_range()
            if low < level.price < high:
                return []
            crossings.append(self._cross("reentry", self.breached))
        side: Side | None = "lower" if level.price < self.lower else "upper" if level.price > self.upper else None
        if side is None:
            self.dwelling = None
            return crossings
        since = min(self.dwelling[1], level.ts) if self.dwelling and self.dwelling[0] == side else level.ts
        self.dwelling = side, since
        if level.ts - since >= self.dwell_ns:
            crossings.append(self._cross("breach", side))
        return crossings

    def _cross(self, event: Literal["breach", "reentry"], side: Side) -> Crossing:
        self.breached = side if event == "breach" else None
        self.dwelling = None
        self.crossings += 1
        return Crossing(self.crossings, event, side, self.lower if side == "lower" else self.upper)
