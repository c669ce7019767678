"""Anchored densities, kept until the outcome that judges them."""

import base64
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from despd_stream.config.rules import Sides
from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.density import Density
from despd_stream.messages.results.tracking import RISK_AVERSIONS

_NORMAL = NormalDist()
# z is rounded, so that it repeats to the last digit. It stops one step short of 0 and 1, which have no normal quantile.
_Z_DECIMALS = 9
_SMALLEST_Z = 10.0**-_Z_DECIMALS
_LARGEST_SCORE = -_NORMAL.inv_cdf(_SMALLEST_Z)
# Normal scores at which a replaced density keeps its quantiles, closest together where the mass is.
_SCORES = _LARGEST_SCORE * np.sinh(np.linspace(-2, 2, 48)) / np.sinh(2)
_PROBABILITIES = np.array([_NORMAL.cdf(score) for score in _SCORES])
_WEIGHTS = np.exp(-(_SCORES**2) / 2) * np.gradient(_SCORES)
_WEIGHTS /= _WEIGHTS.sum()
# Tilting by a high power would rest on the far tails, which no quote supports. It stops at the 0.1% on each side.
_TILTED_SCORES = -3.09, 3.09
# Five years of daily anchors, in under 500 kB of checkpoint.
MAX_REPLACED = 1300


def normal_score(z: float) -> float:
    """Return the standard normal quantile of a PIT."""
    return _NORMAL.inv_cdf(z)


def _rounded(z: float) -> float:
    return round(min(max(z, _SMALLEST_Z), 1 - _SMALLEST_Z), _Z_DECIMALS)


@dataclass
class BaseForecast(ABC):
    """A density that a rule anchored at the time `ts`, with the percentiles of its corridor."""

    rule: str
    ts: int
    percentiles: tuple[float, float]
    sides: Sides = field(default="both", kw_only=True)
    touch: float | None = field(default=None, kw_only=True)
    """The chance that the level leaves the corridor before the outcome. Releases before 0.3.0 did not store it."""
    touched: bool = field(default=False, kw_only=True)

    @property
    def watched_percentiles(self) -> tuple[float, float]:
        """The range of percentiles in which a level raises no alert."""
        lower, upper = self.percentiles
        return 0.0 if self.sides == "upper" else lower, 100.0 if self.sides == "lower" else upper

    @cached_property
    def watched_range(self) -> tuple[float, float]:
        """The levels at those percentiles, infinite on a side that is not watched."""
        lower, upper = (self.quantile(each / 100) for each in self.percentiles)
        return -np.inf if self.sides == "upper" else lower, np.inf if self.sides == "lower" else upper

    @abstractmethod
    def z(self, level: float) -> float:
        """Return the PIT of a level: the probability of an outcome at or below it."""

    @abstractmethod
    def quantile(self, probability: float) -> float:
        """Return the level below which this probability lies."""

    @abstractmethod
    def quantile_table(self) -> Floats:
        """Return the quantiles at a fixed set of normal scores."""

    def log_likelihood_ratios(self, level: float) -> list[float]:
        """Return log(S^γ / E[S^γ]) at an outcome S, for each risk aversion γ of `RISK_AVERSIONS`."""
        quantiles = self.quantile_table()
        low, high = np.interp(_TILTED_SCORES, _SCORES, quantiles).tolist()
        logarithms = np.log(np.clip(np.append(quantiles, level), max(low, high / 1000), high) / high)
        tilts = np.outer(RISK_AVERSIONS, logarithms)
        ratios: list[float] = (np.round(tilts[:, -1] - np.log(np.exp(tilts[:, :-1]) @ _WEIGHTS), 6) + 0.0).tolist()
        return ratios


@dataclass
class Forecast(BaseForecast):
    """A rule's current density, whole. With a `horizon` it is the density of the level at `ends_at`."""

    x: list[float]
    pdf: list[float]
    forward: float
    horizon: str | None = None
    ends_at: int | None = None

    @cached_property
    def density(self) -> Density:
        return Density(self.x, self.pdf, self.forward, discount=1.0)

    def z(self, level: float) -> float:
        return _rounded(self.density.cdf(level))

    def quantile(self, probability: float) -> float:
        return self.density.quantile(probability)

    def quantile_table(self) -> Floats:
        return np.asarray(self.density.quantile(_PROBABILITIES))

    def rescaled(self, factor: float) -> "Forecast":
        """Return the forecast with all its prices multiplied by `factor`."""
        x, pdf = [each * factor for each in self.x], [each / factor for each in self.pdf]
        return replace(self, x=x, pdf=pdf, forward=self.forward * factor)


@dataclass
class ReplacedForecast(BaseForecast):
    """An earlier density, cut down to the few quantiles that its final PIT needs."""

    quantiles: str

    @classmethod
    def of(cls, forecast: BaseForecast, factor: float = 1.0) -> "ReplacedForecast":
        """Return the compact form of a forecast, a table of its quantiles, with prices multiplied by `factor`."""
        packed = base64.b64encode((forecast.quantile_table() * factor).astype("<f4").tobytes()).decode()
        kept = {name: getattr(forecast, name) for name in ("sides", "touch", "touched")}
        return cls(forecast.rule, forecast.ts, forecast.percentiles, packed, **kept)

    def z(self, level: float) -> float:
        return _rounded(_NORMAL.cdf(float(np.interp(level, self.quantile_table(), _SCORES))))

    def quantile(self, probability: float) -> float:
        return float(np.interp(normal_score(probability), _SCORES, self.quantile_table()))

    def quantile_table(self) -> Floats:
        return np.frombuffer(base64.b64decode(self.quantiles), dtype="<f4").astype(np.float64)


def thin(replaced: list[ReplacedForecast]) -> None:
    """Remove one forecast from the list, in place, if the list is longer than `MAX_REPLACED`.

    The forecast belongs to the rule that has the most, and is the one that follows its predecessor most closely.
    """
    if len(replaced) <= MAX_REPLACED:
        return
    [(rule, _)] = Counter(forecast.rule for forecast in replaced).most_common(1)
    places = [place for place, forecast in enumerate(replaced) if forecast.rule == rule]
    gaps = np.diff([replaced[place].ts for place in places])
    del replaced[places[1 + int(gaps.argmin())]]
