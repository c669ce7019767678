"""Densities of the settlement over its forward, and the two ways in which the surface changes them.

Both act on the quantile function Q: `stretch` multiplies its slope, and `mix` averages two of them. Neither can make a
density negative, and both keep its mean at 1.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from despd_stream.measures.curve import Floats, accumulate, expected_payoffs, moments, quantiles

SCORES = np.linspace(-5.5, 5.5, 89)
"""The normal scores at which shapes are compared. Beyond them lies a probability of 4e-8."""
PROBABILITIES = np.array([0.0, *map(NormalDist().cdf, SCORES), 1.0])

_TAIL_PROBABILITIES = PROBABILITIES[1:-1][np.abs(SCORES) > 2]
_PUTS = np.zeros(len(PROBABILITIES))
_ONE = np.ones(1)
# Nodes with less probability beyond them are dropped, since the distribution function has no digits left there.
_NEGLIGIBLE = 1e-11
# Nodes that are closer than this share of the spacing around them count as one. A larger share would make a
# horizon just before an expiry differ from that expiry.
_CROWDED = 0.005


class Shape(NamedTuple):
    """A density with mean 1 that is linear between the nodes `x`, with its distribution function at those nodes."""

    x: Floats
    values: Floats
    cumulative: Floats

    @staticmethod
    def of(x: Floats, values: Floats) -> "Shape":
        """Scale a density to mass 1 and mean 1."""
        values = values.copy()
        cumulative = accumulate(x, values)
        mean = moments(x, values, x[len(x) // 2])[0]
        return Shape(x / mean, values * mean, cumulative)

    def at_the_money(self) -> float:
        """Return the undiscounted price of the call at the forward, as a share of the forward."""
        return float(expected_payoffs(self.x, self.values, _ONE, _ONE)[0])

    def table(self) -> tuple[Floats, Floats]:
        """Return the quantiles at `PROBABILITIES`, and the price of the put at each."""
        levels = quantiles(self.x, self.values, self.cumulative, PROBABILITIES)
        return levels, expected_payoffs(self.x, self.values, levels, _PUTS)


def lorenz_curve(levels: Floats, puts: Floats) -> Floats:
    """Return L(p) = ∫(1 − Q) from 0 to p, from a shape's table. Calls are in calendar order when these curves are."""
    return np.asarray(PROBABILITIES * (1 - levels) + puts)


def stretch(shape: Shape, knots: Floats, factors: Floats) -> Shape:
    """Multiply the distances between quantiles by factors, which are given at the normal scores `knots`."""
    p = _merged(shape.cumulative, _TAIL_PROBABILITIES)
    x, values = _nodes(shape, p)
    factor = np.interp(np.interp(p, PROBABILITIES[1:-1], SCORES), knots, factors)
    # Each cell is widened so that it keeps its mass exactly.
    stretched = values / factor
    steps = np.diff(x) * (values[1:] + values[:-1]) / (stretched[1:] + stretched[:-1])
    return _centred(np.concatenate(([0.0], steps.cumsum())), stretched)


def mix(near: Shape, far: Shape, weight: float) -> Shape:
    """Return the shape whose quantiles lie `weight` of the way from those of `near` to those of `far`."""
    if not 0 < weight < 1:
        return far if weight >= 1 else near
    p = _merged(near.cumulative, far.cumulative)
    (near_x, near_values), (far_x, far_values) = _nodes(near, p), _nodes(far, p)
    return _centred((1 - weight) * near_x + weight * far_x, 1 / ((1 - weight) / near_values + weight / far_values))


def shrink(shape: Shape, factor: float) -> Shape:
    """Multiply all distances from the forward by a factor, which is to mix the shape with certainty."""
    return Shape(1 + factor * (shape.x - 1), shape.values / factor, shape.cumulative)


def _merged(first: Floats, second: Floats) -> Floats:
    """Join two ascending sets of probabilities, without those that would give nearly the same node twice."""
    p = np.concatenate((first, second))
    p = np.sort(p[(p > _NEGLIGIBLE) & (p < 1 - _NEGLIGIBLE)])
    p = np.concatenate(([_NEGLIGIBLE], p, [1 - _NEGLIGIBLE]))
    gaps = np.diff(p)
    is_apart = gaps[1:-1] > _CROWDED * np.minimum(gaps[:-2], gaps[2:]) + _NEGLIGIBLE / 10
    return p[np.concatenate(([True, gaps[0] > _NEGLIGIBLE / 10], is_apart, [True]))]


def _nodes(shape: Shape, p: Floats) -> tuple[Floats, Floats]:
    """Return the quantiles at `p`, and the density there."""
    x = quantiles(shape.x, shape.values, shape.cumulative, p)
    return x, np.maximum(np.interp(x, shape.x, shape.values), 1e-100)


def _centred(x: Floats, values: Floats) -> Shape:
    """Make a shape by moving nodes to a mean of 1, or by scaling them where a move would make a level negative."""
    is_apart = np.diff(x, prepend=-math.inf) > 1e-12
    x, values = x[is_apart], values[is_apart]
    cumulative = accumulate(x, values)
    mean = moments(x, values, x[len(x) // 2])[0]
    if mean - x[0] > 1:
        return Shape((x - x[0]) / (mean - x[0]), values * (mean - x[0]), cumulative)
    return Shape(np.maximum(x + (1 - mean), 0.0), values, cumulative)
