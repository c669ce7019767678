"""The measures that are computed only when they are asked for, one function each."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from despd_stream.measures.curve import Curve, Floats, add_weights_below, distribution, quantiles
from despd_stream.measures.names import Measure, MeasureLevel
from despd_stream.measures.touch import touch_probabilities

Quoted = tuple[float, float]
"""The lowest and the highest strike with a bid out of the money."""


class MeasureValue(NamedTuple):
    """A measure, its gradient in the density's values, and how much of it depends on tails beyond the quotes."""

    value: float
    gradient: Floats
    extrapolated: float = 0.0


def percentile(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    """Return a percentile of the density, with an empty gradient.

    No gradient is needed, because a fit computes the standard error of a quantile in another way.
    """
    return MeasureValue(_quantile(curve, measure.probability), np.empty(0))


def below(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    return _probability_below(curve, measure.levels[0])


def above(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    rest = _probability_below(curve, measure.levels[0])
    return MeasureValue(1 - rest.value, -rest.gradient)


def between(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    low, high = (_probability_below(curve, level) for level in measure.levels)
    return MeasureValue(max(high.value - low.value, 0.0), high.gradient - low.gradient)


def touch(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    """Return the probability that the forward touches a level, with its gradient.

    The gradient treats this probability as a fixed multiple of the probability of settling beyond the level.
    """
    level = measure.levels[0].price(curve.forward)
    is_down = level < curve.forward
    beyond = (below if is_down else above)(curve, measure, quoted)
    ends = (level, math.inf) if is_down else (-math.inf, level)
    value = max(float(touch_probabilities(curve.x, curve.values, curve.cumulative, *ends).sum()), beyond.value)
    return MeasureValue(value, beyond.gradient * (value / beyond.value if beyond.value > 0 else 2.0))


def shortfall(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    """Find the mean move in the worst outcomes, which is the quantile less its put over the probability."""
    level = _quantile(curve, measure.probability)
    put = _weights_below(curve, level, 0.0, -1 / measure.probability)
    share = (level - float(put @ curve.values)) / curve.forward
    return MeasureValue(share - 1, -(put + share * _forward_weights(curve)) / curve.forward)


def variance_swap(curve: Curve, measure: Measure, quoted: Quoted) -> MeasureValue:
    """Find the volatility whose variance is the price of the log contract, 2 E[S/F − 1 − log(S/F)] / years."""
    points, weights, along = quadrature(curve.x, 1)
    moneyness = np.maximum(points / curve.forward, 1e-12)
    payoff = 2 * (moneyness - 1 - np.log(moneyness)) / curve.years
    mass = weights * np.interp(points, curve.x, curve.values)
    value = math.sqrt(float((mass * payoff).sum()))
    gradient = np.zeros(len(curve.x))
    gradient[:-1] += (weights * payoff) @ (1 - along)
    gradient[1:] += (weights * payoff) @ along
    gaps = []
    for tail in (points < quoted[0], points > quoted[1]):
        if (total := mass[tail].sum()) > 0:
            mean = mass[tail] @ moneyness[tail] / total
            gaps.append(mass[tail] @ payoff[tail] - total * 2 * (mean - 1 - math.log(mean)) / curve.years)
    return MeasureValue(value, gradient / (2 * value), math.hypot(*gaps) / (2 * value))


FORMULAS: Mapping[str, Callable[[Curve, Measure, Quoted], MeasureValue]] = {
    formula.__name__: formula for formula in (percentile, below, above, between, touch, shortfall, variance_swap)
}


def quadrature(x: Floats, parts: int) -> tuple[Floats, Floats, Floats]:
    """Return Gauss-Legendre points and weights, with a row for each cell, and how far along its cell each point is.

    Each cell is cut into `parts` pieces of three points.
    """
    offset = math.sqrt(0.15)
    along = (np.arange(parts)[:, None] + [0.5 - offset, 0.5, 0.5 + offset]).ravel() / parts
    steps = np.diff(x)[:, None]
    return x[:-1, None] + steps * along, steps * np.tile([5 / 18, 8 / 18, 5 / 18], parts) / parts, along


def _probability_below(curve: Curve, level: MeasureLevel) -> MeasureValue:
    price = level.price(curve.forward)
    value = float(distribution(curve.x, curve.values, curve.cumulative, np.array([price]))[0])
    gradient = _weights_below(curve, price, 1.0, 0.0)
    if level.is_relative:
        gradient += _height(curve, price) * price / curve.forward * _forward_weights(curve)
    return MeasureValue(min(max(value, 0.0), 1.0), gradient)


def _quantile(curve: Curve, probability: float) -> float:
    return float(quantiles(curve.x, curve.values, curve.cumulative, np.array([probability]))[0])


def _height(curve: Curve, level: float) -> float:
    return float(np.interp(level, curve.x, curve.values, left=0.0, right=0.0))


def _forward_weights(curve: Curve) -> Floats:
    return _weights_below(curve, curve.x[-1], curve.x[-1] - curve.forward, 1.0)


def _weights_below(curve: Curve, level: float, height: float, slope: float) -> Floats:
    weights = np.zeros(len(curve.x))
    add_weights_below(weights, curve.x, level, height, slope)
    return weights
