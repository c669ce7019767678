"""Anchored densities, kept until the settlement that judges them."""

import base64
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist

import numpy as np

from despd_stream.config.rules import Sides
from despd_stream.estimator.density import Density

_NORMAL = NormalDist()
# z is rounded, so that it repeats to the last digit. It stops one step short of 0 and 1, which have no normal quantile.
_Z_DECIMALS = 9
_SMALLEST_Z = 10.0**-_Z_DECIMALS
_LARGEST_SCORE = -_NORMAL.inv_cdf(_SMALLEST_Z)
# Normal scores at which a replaced density keeps its quantiles, closest together where the mass is.
_SCORES = _LARGEST_SCORE * np.sinh(np.linspace(-2, 2, 48)) / np.sinh(2)
_PROBABILITIES = np.array([_NORMAL.cdf(score) for score in _SCORES])
# Five years of daily anchors, in under 500 kB of checkpoint.
MAX_REPLACED = 1300


def normal_score(z: float) -> float:
    return _NORMAL.inv_cdf(z)


def _rounded(z: float) -> float:
    return round(min(max(z, _SMALLEST_Z), 1 - _SMALLEST_Z), _Z_DECIMALS)


@dataclass
class _Anchored:
    rule: str
    ts: int
    percentiles: tuple[float, float]
    sides: Sides = field(default="both", kw_only=True)

    @property
    def watched_percentiles(self) -> tuple[float, float]:
        """The range of percentiles in which a level raises no alert."""
        lower, upper = self.percentiles
        return 0.0 if self.sides == "upper" else lower, 100.0 if self.sides == "lower" else upper


@dataclass
class Forecast(_Anchored):
    """A rule's current density, whole."""

    x: list[float]
    pdf: list[float]
    forward: float

    @cached_property
    def density(self) -> Density:
        return Density(self.x, self.pdf, self.forward, discount=1.0)

    def z(self, level: float) -> float:
        return _rounded(self.density.cdf(level))


@dataclass
class ReplacedForecast(_Anchored):
    """An earlier density, cut down to the few quantiles that its final PIT needs."""

    quantiles: str

    @classmethod
    def of(cls, forecast: Forecast) -> "ReplacedForecast":
        quantiles = np.asarray(forecast.density.quantile(_PROBABILITIES), dtype="<f4")
        packed = base64.b64encode(quantiles.tobytes()).decode()
        return cls(forecast.rule, forecast.ts, forecast.percentiles, packed, sides=forecast.sides)

    def z(self, level: float) -> float:
        quantiles = np.frombuffer(base64.b64decode(self.quantiles), dtype="<f4")
        return _rounded(_NORMAL.cdf(float(np.interp(level, quantiles, _SCORES))))


def thin(replaced: list[ReplacedForecast]) -> None:
    """Past the limit, drop the forecast that follows its predecessor most closely, from the rule that has most."""
    if len(replaced) <= MAX_REPLACED:
        return
    [(rule, _)] = Counter(forecast.rule for forecast in replaced).most_common(1)
    places = [place for place, forecast in enumerate(replaced) if forecast.rule == rule]
    gaps = np.diff([replaced[place].ts for place in places])
    del replaced[places[1 + int(gaps.argmin())]]
