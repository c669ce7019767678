"""The truth behind synthetic quotes: the index's path, and lognormal mixtures with an equity index's skew."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

# A drift up, an ordinary fall and a crash. In log returns, the mixture has mean 0 and variance 1 (to two digits).
_WEIGHTS = np.array([0.62, 0.31, 0.07])
_CENTRES = np.array([0.33, -0.26, -1.77])
_WIDTHS = np.array([0.53, 0.92, 1.94])

# After a shock, falls are likelier and the density is a third wider.
_WEIGHTS_IN_FEAR = np.array([0.35, 0.45, 0.2])

_BISECTIONS = 60

_DAILY_NOISE = 0.004
# The share of the sell-off reached at each share of the day: calm, a first leg down, a rebound, a second leg.
_SELL_OFF_TIMES = (0.0, 0.25, 0.42, 0.62, 0.88, 1.0)
_SELL_OFF_DEPTHS = (0.0, -0.05, 0.7, 0.1, 1.0, 0.9)


def index_path(opening: float, steps: int, sell_off: float, random: np.random.Generator) -> Floats:
    """Return the index level at each step of a day, and lastly at the close."""
    walk = np.append(0.0, np.cumsum(random.normal(0, _DAILY_NOISE / np.sqrt(steps), steps)))
    if sell_off:
        progress = np.linspace(0, 1, steps + 1)
        # Tied down at the close, the noise cannot undo the sell-off, whatever the seed.
        walk -= progress * walk[-1]
        walk += np.log1p(-sell_off) * np.interp(progress, _SELL_OFF_TIMES, _SELL_OFF_DEPTHS)
    return np.asarray(np.round(opening * np.exp(walk), 2))


@dataclass(frozen=True, eq=False)
class TrueDensity:
    """A mixture of lognormals, each given by its weight, its mean and the standard deviation of its logarithm."""

    weights: Floats
    means: Floats
    log_sds: Floats
    discount: float

    @classmethod
    def skewed(cls, forward: float, years: float, volatility: float, rate: float, fearful: bool = False) -> Self:
        """Return a skewed density like that of an equity index, with mean `forward`.

        Unless `fearful` is true, its log return has the annual `volatility`.
        """
        weights = _WEIGHTS_IN_FEAR if fearful else _WEIGHTS
        scale = volatility * np.sqrt(years)
        log_sds = scale * _WIDTHS
        growth = np.exp(scale * _CENTRES + log_sds**2 / 2)
        return cls(weights, forward * growth / (weights @ growth), log_sds, float(np.exp(-rate * years)))

    @property
    def forward(self) -> float:
        return float(self.weights @ self.means)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.weights @ (self.means**2 * np.exp(self.log_sds**2)) - self.forward**2))

    def pdf(self, x: ArrayLike) -> Floats:
        heights = np.exp(-(self._scores(x) ** 2) / 2) / (np.sqrt(2 * np.pi) * self.log_sds)
        return np.asarray(heights @ self.weights / _positive(x))

    def cdf(self, x: ArrayLike) -> Floats:
        return np.asarray(_normal(self._scores(x)) @ self.weights)

    def quantile(self, p: ArrayLike) -> Floats:
        """Return the levels below which the settlement lies with these probabilities."""
        from scipy.special import ndtri

        p = np.asarray(p, dtype=float)
        # A mixture's quantile lies between those of its components.
        scores = np.asarray(ndtri(p))
        components = self.means * np.exp(self.log_sds * (scores[..., None] - self.log_sds / 2))
        low, high = components.min(axis=-1), components.max(axis=-1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = self.cdf(middle) < p
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray((low + high) / 2)

    def price(self, strike: ArrayLike, is_call: ArrayLike) -> Floats:
        """Return discounted European prices, as the weighted sum of Black's formula over the mixture's components."""
        sign = np.where(is_call, 1.0, -1.0)[..., None]
        d2 = -self._scores(strike)
        received, paid = _normal(sign * (d2 + self.log_sds)), _normal(sign * d2)
        prices = sign * (self.means * received - _positive(strike)[..., None] * paid)
        return np.asarray(self.discount * (prices @ self.weights))

    def _scores(self, x: ArrayLike) -> Floats:
        """Return the standard normal score of each level in each component, along a new last axis."""
        return np.asarray((np.log(_positive(x))[..., None] - np.log(self.means)) / self.log_sds + self.log_sds / 2)


def _normal(scores: Floats) -> Floats:
    """Return the standard normal distribution function. SciPy is imported late, so that commands start quickly."""
    from scipy.special import ndtr

    return np.asarray(ndtr(scores))


def _positive(x: ArrayLike) -> Floats:
    return np.asarray(np.maximum(np.asarray(x, dtype=float), np.finfo(float).tiny))
