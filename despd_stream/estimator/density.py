"""A risk-neutral density as it is published, and all that can be read from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.black import implied_deviation
from despd_stream.estimator.chain import call_flags
from despd_stream.measures import curve
from despd_stream.measures.formulas import quadrature
from despd_stream.measures.names import parse_measure
from despd_stream.measures.reading import read_measures
from despd_stream.measures.touch import touch_probabilities

# `expect` cuts each cell this finely, so that a payoff with a jump is integrated to about 0.0001.
_PARTS_OF_A_CELL = 64


class Density:
    """The density of the settlement value: `values` at the nodes `x`, linear between them and zero outside.

    Methods take a number or an array, and return the same.
    """

    def __init__(
        self, x: ArrayLike, values: ArrayLike, forward: float, discount: float, years: float | None = None
    ) -> None:
        nodes, heights = np.array(x, dtype=np.float64), np.array(values, dtype=np.float64)
        if nodes.ndim != 1 or nodes.shape != heights.shape or len(nodes) < 2:
            raise ValueError("x and the density's values must be flat arrays of one length, at least 2")
        if not (np.isfinite(nodes).all() and (nodes[1:] > nodes[:-1]).all()):
            raise ValueError("x must be finite and strictly increasing")
        if not (heights.min() >= 0 and 0 < heights.max() < math.inf):
            raise ValueError("the density's values must be finite, not negative and not all zero")
        self.x, self.values = nodes, heights
        self.forward, self.discount, self.years = float(forward), float(discount), years
        self._cumulative = curve.accumulate(nodes, heights)
        self._moments = curve.moments(nodes, heights, self.forward)

    @staticmethod
    def from_message(message: Any) -> "Density":
        """Return the density of a `density` or `horizon` result, given as an object or as its decoded JSON."""
        if isinstance(message, str | bytes):
            raise TypeError("the message must be decoded first, as by json.loads")
        fields = message if isinstance(message, Mapping) else vars(message)
        missing = [name for name in ("x", "pdf", "forward", "discount") if name not in fields]
        if missing:
            raise ValueError(f"not a density message: it has no {', '.join(missing)}")
        return Density(fields["x"], fields["pdf"], fields["forward"], fields["discount"], fields.get("years"))

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def sd(self) -> float:
        return self._moments[1]

    @property
    def skewness(self) -> float:
        return self._moments[2]

    @property
    def kurtosis(self) -> float:
        """The fourth standardised moment, which is 3 for a normal distribution."""
        return self._moments[3]

    @overload
    def pdf(self, x: float) -> float: ...
    @overload
    def pdf(self, x: ArrayLike) -> Any: ...
    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x`."""
        levels = np.array(x, dtype=np.float64)
        return shaped_like(levels, np.interp(levels.ravel(), self.x, self.values, left=0.0, right=0.0))

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: ArrayLike) -> Any: ...
    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability of settling at or below `x`."""
        levels = np.array(x, dtype=np.float64)
        return shaped_like(levels, curve.distribution(self.x, self.values, self._cumulative, levels.ravel()))

    @overload
    def quantile(self, p: float) -> float: ...
    @overload
    def quantile(self, p: ArrayLike) -> Any: ...
    def quantile(self, p: ArrayLike) -> Any:
        """Return the level below which the probability is `p`, a fraction from 0 to 1."""
        probabilities = np.array(p, dtype=np.float64)
        levels = curve.quantiles(self.x, self.values, self._cumulative, probabilities.ravel())
        if math.isnan(sum(levels.tolist())):
            raise ValueError(f"probabilities must be from 0 to 1 (0.05 for the 5th percentile), not {p!r}")
        return shaped_like(probabilities, levels)

    def probability(self, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return the probability of settling above one level, below one, or between the two."""
        if above is None and below is None:
            raise ValueError("give a level as above=, below= or both")
        if above is not None and below is not None and np.greater(above, below).any():
            raise ValueError(f"above= ({above!r}) must not be greater than below= ({below!r})")
        return (1.0 if below is None else self.cdf(below)) - (0.0 if above is None else self.cdf(above))

    def price(self, strike: ArrayLike, is_call: ArrayLike) -> Any:
        """Return the discounted price of a European call or put."""
        strikes, calls = contracts(strike, is_call)
        payoffs = curve.expected_payoffs(self.x, self.values, strikes.ravel(), calls.ravel())
        return shaped_like(strikes, self.discount * payoffs)

    def implied_volatility(self, strike: ArrayLike) -> Any:
        """Return Black's volatility of the out-of-the-money option, or NaN where that option is worthless."""
        if self.years is None:
            raise ValueError("implied volatilities need the density's time to settlement, years")
        strikes = np.array(strike, dtype=np.float64)
        flat = strikes.ravel()
        time_value = self.price(flat, flat > self.forward) / self.discount
        return shaped_like(strikes, implied_deviation(self.forward, flat, time_value) / math.sqrt(self.years))

    def measure(self, name: str) -> float:
        """Return a measure such as `p5`, `atm_vol` or `below(-2%)`. docs/measures.md lists them."""
        return self.measures([name])[name]

    def measures(self, names: Sequence[str]) -> dict[str, float]:
        """Return several measures, keyed by their names as written."""
        return read_measures(self._curve_for(names), names)

    def touch_probabilities(self, lower: float = -math.inf, upper: float = math.inf) -> tuple[float, float]:
        """Return the chances that the forward leaves a corridor first at its lower end, and first at its upper."""
        down, up = touch_probabilities(self.x, self.values, self._cumulative, float(lower), float(upper)).tolist()
        return down, up

    def expect(self, payoff: Callable[[Any], Any]) -> float:
        """Return the mean of `payoff(settlement)`. Multiply it by `discount` for a price.

        The payoff is called with an array of levels or, if it cannot take one, with each level in turn.
        """
        points, weights, _ = quadrature(self.x, _PARTS_OF_A_CELL)
        levels = points.ravel()
        try:
            paid = np.broadcast_to(np.asarray(payoff(levels.copy()), np.float64), levels.shape)
        except (TypeError, ValueError):
            paid = np.array([payoff(level) for level in levels.tolist()], np.float64)
        return float((weights.ravel() * self.pdf(levels)) @ paid)

    def real_world(self, risk_aversion: float) -> "Density":
        """Return what an investor with power utility must believe to pay these prices: x^risk_aversion × f(x).

        The result keeps the market's `forward`, so that a level such as -2% means the same. Its `mean` is higher.
        """
        if not math.isfinite(risk_aversion):
            raise ValueError(f"risk_aversion must be a finite number, such as 3, not {risk_aversion}")
        positive = (self.x > 0) & (self.values > 0)
        logarithm = np.log(self.values[positive]) + risk_aversion * np.log(self.x[positive] / self.forward)
        values = np.zeros(len(self.x))
        values[positive] = np.exp(logarithm - logarithm.max())
        return Density(self.x, values if risk_aversion else self.values, self.forward, self.discount, self.years)

    def part_way(self, share: float, years: float | None = None) -> "Density":
        """Return the density of the forward when `share` of the variance has passed, `years` from now.

        The shape stays, and distances from the forward shrink by the root of the share.
        """
        if not 0 < share <= 1:
            raise ValueError(f"the share of the variance must be above 0 and at most 1, not {share}")
        x = self.forward + math.sqrt(share) * (self.x - self.forward)
        discount = self.discount ** (years / self.years) if years and self.years else self.discount
        return Density(x, self.values, self.forward, discount, years)

    def _curve_for(self, names: Sequence[str]) -> curve.Curve:
        if self.years is None and any(parse_measure(name).unit == "volatility" for name in names):
            raise ValueError("a volatility needs the density's time to settlement, years")
        return curve.Curve(self.x, self.values, self._cumulative, self.forward, self.years or math.nan)


def contracts(strike: ArrayLike, is_call: ArrayLike) -> tuple[Floats, Floats]:
    """Return strikes and call flags as arrays of numbers with one shape."""
    strikes, calls = np.broadcast_arrays(strike, call_flags(is_call))
    return np.array(strikes, dtype=np.float64), np.array(calls, dtype=np.float64)


def shaped_like(given: Floats, flat: Floats) -> Any:
    """Give results the shape of the argument that they came from: a number for a number, else an array."""
    return flat.reshape(given.shape) if given.ndim else float(flat[0])
