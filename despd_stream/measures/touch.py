"""The probability that a level is reached at any time before the settlement.

One density does not determine this, so it needs a model of the path. Bass's construction writes the settlement as
g(W₁), for a Brownian motion W and the rising function g that gives the density. The forward then follows
E[g(W₁) | Wₜ], which has no jumps and no drift. For a lognormal density it is Black's model.
"""

import math

import numpy as np

from despd_stream.jit import kernel
from despd_stream.measures.curve import Floats, quantiles

_STEPS = 16
# g is tabulated at even steps of W out to this reach, beyond which lies a probability of 3e-12.
_REACH, _SPACING = 7.0, 0.05
_POINTS = 281
_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_NORMAL_WEIGHTS = _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()


@kernel
def touch_probabilities(x: Floats, values: Floats, cumulative: Floats, lower: float, upper: float) -> Floats:
    """Return the probabilities that the forward leaves a corridor first at its lower end, and first at its upper.

    Either end may be infinite. Each end is a curved boundary for W, and Fortet's equation gives the time of first
    passage: to be beyond a boundary now, W must have reached one of them at some earlier time.
    """
    table = np.empty(_POINTS)
    for i in range(_POINTS):
        table[i] = _normal(i * _SPACING - _REACH)
    table = quantiles(x, values, cumulative, table)
    # Even places are the ends of steps and odd places their middles. Steps are short at first, for near levels.
    times, boundary = np.empty(2 * _STEPS + 1), np.empty((2, 2 * _STEPS + 1))
    for i in range(len(times)):
        times[i] = math.sin(math.pi / 2 * i / (2 * _STEPS)) ** 2
        boundary[0, i], boundary[1, i] = _boundary(table, lower, times[i]), _boundary(table, upper, times[i])
    first, total = np.zeros((2, _STEPS)), np.zeros(2)
    if boundary[0, 0] >= 0 or boundary[1, 0] <= 0:
        total[int(boundary[0, 0] < 0)] = 1.0
        return total
    rest, chance = np.empty(2), np.empty((2, 2))
    for step in range(_STEPS):
        now = 2 * step + 2
        for side in range(2):
            sign = 1 - 2 * side
            rest[side] = _normal(sign * boundary[side, now] / math.sqrt(times[now]))
            for earlier in range(step + 1):
                then = 2 * earlier + 1
                for origin in range(2):
                    distance = sign * (boundary[side, now] - boundary[origin, then])
                    chance[side, origin] = _normal(distance / math.sqrt(times[now] - times[then]))
                    rest[side] -= chance[side, origin] * first[origin, earlier]
        determinant = max(chance[0, 0] * chance[1, 1] - chance[0, 1] * chance[1, 0], 1e-6)
        for side in range(2):
            other = 1 - side
            share = (rest[side] * chance[other, other] - rest[other] * chance[side, other]) / determinant
            first[side, step] = max(share, 0.0)
            total[side] += first[side, step]
    whole = max(total[0] + total[1], 1.0)
    total[0], total[1] = total[0] / whole, total[1] / whole
    return total


@kernel
def _boundary(table: Floats, level: float, time: float) -> float:
    """Return the value of W at which the forward equals `level` at this time, or a far one if it never does."""
    low, high, spread = -3 * _REACH, 3 * _REACH, math.sqrt(max(1 - time, 0.0))
    if not table[0] < level < table[-1]:
        return low if level <= table[0] else high
    below, above = table[0], table[-1]
    for _ in range(11):
        middle, forward = (low + high) / 2, 0.0
        for k in range(len(_NORMAL_POINTS)):
            place = min(max((middle + spread * _NORMAL_POINTS[k] + _REACH) / _SPACING, 0.0), _POINTS - 1.000001)
            i = int(place)
            forward += _NORMAL_WEIGHTS[k] * (table[i] + (place - i) * (table[i + 1] - table[i]))
        if forward < level:
            low, below = middle, forward
        else:
            high, above = middle, forward
    return float(low + (high - low) * (level - below) / (above - below))


@kernel
def _normal(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2
