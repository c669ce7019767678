"""What the market says of the next 30 days, from the maturities on either side of them.

At-the-money variance is linear in time between the two. For the chance of a fall, each density's log returns are first
stretched to that variance; the two chances, and the two skewnesses, are then weighted by time.
"""

import math
from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from despd_stream.estimator.density import Density
from despd_stream.messages.results import DensityResult

FALL = 0.1
_DAYS = 30
# Maturities outside these days say too little about the thirtieth, and one alone must be nearer still.
_USED = 7, 93
_USED_ALONE = 23, 37
_MOST_SPANS = 600


class Reading(NamedTuple):
    as_of: datetime
    volatility: float
    skewness: float
    fall: float
    """The chance of settling at least `FALL` below the forward."""


class _Side(NamedTuple):
    rank: tuple[int, datetime, str]
    as_of: datetime
    days: float
    density: Density


class ThirtyDays:
    """One underlying's series. Each span of time keeps, on each side, the first good density of the nearest expiry."""

    def __init__(self) -> None:
        self._seconds = 60
        self._spans: dict[int, dict[bool, _Side]] = defaultdict(dict)

    def add(self, result: DensityResult) -> None:
        days = 365 * result.years
        if result.status != "ok" or not _USED[0] <= days <= _USED[1]:
            return
        rank = result.expiry.toordinal() * (1 if days > _DAYS else -1), result.as_of, result.root
        if self._is_better(rank, result.as_of, days):
            self._keep(_Side(rank, result.as_of, days, Density.from_message(result)))
        while len(self._spans) > _MOST_SPANS:
            sides = [side for span in self._spans.values() for side in span.values()]
            self._seconds, self._spans = 2 * self._seconds, defaultdict(dict)
            for side in sides:
                if self._is_better(side.rank, side.as_of, side.days):
                    self._keep(side)

    def readings(self) -> list[Reading]:
        """Oldest first, with NaN wherever no maturity is near enough. With no figure at all, the list is empty."""
        readings = [
            _read(sorted(self._spans[mark].values(), key=lambda side: side.days)) for mark in sorted(self._spans)
        ]
        return readings if any(reading.volatility > 0 for reading in readings) else []

    def _span(self, as_of: datetime) -> dict[bool, _Side]:
        return self._spans[int(as_of.timestamp() // self._seconds)]

    def _is_better(self, rank: tuple[int, datetime, str], as_of: datetime, days: float) -> bool:
        held = self._span(as_of).get(days > _DAYS)
        return held is None or rank < held.rank

    def _keep(self, side: _Side) -> None:
        self._span(side.as_of)[side.days > _DAYS] = side


def _read(sides: list[_Side]) -> Reading:
    near, far = sides[0], sides[-1]
    weight = (_DAYS - near.days) / (far.days - near.days) if far is not near else 0.0

    def between(first: float, second: float) -> float:
        return (1 - weight) * first + weight * second

    # Squared volatility times days.
    variances = [side.density.implied_volatility(side.density.forward) ** 2 * side.days for side in (near, far)]
    variance = between(*variances) * _DAYS / between(near.days, far.days)
    is_near_enough = far is not near or _USED_ALONE[0] <= near.days <= _USED_ALONE[1]
    if not (is_near_enough and variance > 0):
        return Reading(near.as_of, math.nan, math.nan, math.nan)
    falls = [
        side.density.cdf(side.density.forward * (1 - FALL) ** math.sqrt(own / variance))
        for side, own in zip((near, far), variances, strict=True)
    ]
    skewness = between(near.density.skewness, far.density.skewness)
    return Reading(max(near.as_of, far.as_of), math.sqrt(variance / _DAYS), skewness, between(*falls))
