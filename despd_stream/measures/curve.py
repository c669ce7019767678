"""Exact integrals of a density that is linear between its nodes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from despd_stream.jit import kernel

Floats = NDArray[np.float64]

# Three Gauss-Legendre points integrate a line times a fourth power exactly.
_POINTS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


class Curve(NamedTuple):
    """A density as measures read it: `values` and the distribution function `cumulative` at the nodes `x`."""

    x: Floats
    values: Floats
    cumulative: Floats
    forward: float
    years: float


@kernel
def accumulate(x: Floats, values: Floats) -> Floats:
    """Scale `values` to mass 1, in place, and return the distribution function at the nodes."""
    cumulative = np.zeros(len(x))
    for j in range(len(x) - 1):
        cumulative[j + 1] = cumulative[j] + (values[j] + values[j + 1]) * (x[j + 1] - x[j]) / 2
    total = cumulative[-1]
    for j in range(len(x)):
        values[j] /= total
        cumulative[j] = min(cumulative[j] / total, 1.0)
    cumulative[-1] = 1.0
    return cumulative


@kernel
def moments(x: Floats, values: Floats, origin: float) -> tuple[float, float, float, float]:
    """Return the mean, standard deviation, skewness and kurtosis. `origin` is any level near the mean."""
    first = second = third = fourth = 0.0
    for j in range(len(x) - 1):
        step = x[j + 1] - x[j]
        for g in range(3):
            level = x[j] - origin + _POINTS[g] * step
            mass = _WEIGHTS[g] * step * (values[j] + _POINTS[g] * (values[j + 1] - values[j]))
            first += mass * level
            second += mass * level**2
            third += mass * level**3
            fourth += mass * level**4
    variance = second - first**2
    skewness = (third - 3 * first * second + 2 * first**3) / variance**1.5
    kurtosis = (fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4) / variance**2
    return origin + first, math.sqrt(variance), skewness, kurtosis


@kernel
def publish(offsets: Floats, fitted: Floats, centre: float, forward: float) -> tuple[Floats, Floats, Floats]:
    """Turn a density on offsets from `centre` into nodes, values and distribution function in price levels.

    Unless `forward` is NaN, the nodes are moved so that it becomes the mean.
    """
    x, values = np.empty(len(offsets)), np.empty(len(offsets))
    for j in range(len(x)):
        x[j], values[j] = centre + offsets[j], fitted[j]
    cumulative = accumulate(x, values)
    if math.isnan(forward):
        return x, values, cumulative
    # The paper shifts the support. One that starts at zero is stretched instead, so that no level turns negative.
    mean = moments(x, values, centre)[0]
    stretch = x[0] + forward - mean < 0
    for j in range(len(x)):
        x[j] = x[j] * forward / mean if stretch else x[j] + forward - mean
    return x, values, accumulate(x, values)


@kernel
def cell_of(edges: Floats, value: float) -> int:
    """Return the j with edges[j] < value ≤ edges[j + 1], or the nearest cell if there is none."""
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] < value else (low, middle)
    return low


@kernel
def distribution(x: Floats, values: Floats, cumulative: Floats, levels: Floats) -> Floats:
    """Return the probability of settling at or below each level."""
    result = np.empty(len(levels))
    for i, level in enumerate(levels):
        j = cell_of(x, level)
        into, slope = level - x[j], (values[j + 1] - values[j]) / (x[j + 1] - x[j])
        if level <= x[0] or level >= x[-1]:
            result[i] = level >= x[-1]
        else:
            result[i] = cumulative[j] + into * (values[j] + slope * into / 2)
    return result


@kernel
def quantiles(x: Floats, values: Floats, cumulative: Floats, probabilities: Floats) -> Floats:
    """Return the level below which each probability lies, or NaN for a probability outside [0, 1]."""
    result = np.empty(len(probabilities))
    for i, probability in enumerate(probabilities):
        j = cell_of(cumulative, probability)
        rest, step = probability - cumulative[j], x[j + 1] - x[j]
        root = math.sqrt(max(values[j] ** 2 + 2 * rest * (values[j + 1] - values[j]) / step, 0.0))
        into = min(2 * rest / (values[j] + root), step) if rest > 0 else 0.0
        result[i] = x[j] + into if 0 <= probability <= 1 else math.nan
    return result


@kernel
def expected_payoffs(x: Floats, values: Floats, strikes: Floats, is_call: Floats) -> Floats:
    """Return the undiscounted prices of calls and puts.

    Puts are summed from the left and calls from the right, so that tiny prices in both wings keep their digits.
    """
    size = len(x)
    beyond, start = np.zeros((2, size)), np.zeros((2, size))
    below, put, above, call = beyond[0], start[0], beyond[1], start[1]
    for j in range(size - 1):
        step = x[j + 1] - x[j]
        put[j + 1] = put[j] + step * (below[j] + step * (values[j] / 3 + values[j + 1] / 6))
        below[j + 1] = below[j] + step * (values[j] + values[j + 1]) / 2
        k = size - 1 - j
        step = x[k] - x[k - 1]
        call[k - 1] = call[k] + step * (above[k] + step * (values[k] / 3 + values[k - 1] / 6))
        above[k - 1] = above[k] + step * (values[k] + values[k - 1]) / 2
    result, j = np.empty(len(strikes)), 0
    for i, strike in enumerate(strikes):
        # Strikes mostly come in order, and then a short walk finds the cell sooner than a search.
        if strike <= x[j]:
            j = cell_of(x, strike)
        while j < size - 2 and x[j + 1] < strike:
            j += 1
        step = x[j + 1] - x[j]
        near, far, side = (j + 1, j, 1) if is_call[i] else (j, j + 1, 0)
        into = x[near] - strike if is_call[i] else strike - x[near]
        if into <= 0:
            result[i] = start[side, near]
        elif into > step:
            result[i] = start[side, far] + (into - step) * beyond[side, far]
        else:
            slope = (values[far] - values[near]) / step
            result[i] = start[side, near] + into * (beyond[side, near] + into * (values[near] / 2 + into * slope / 6))
    return result


@kernel
def add_weights_below(weights: Floats, x: Floats, level: float, height: float, slope: float) -> None:
    """Add node weights w such that Σ w × values = ∫ (height + slope × (s − level)) f(s) ds over s ≤ `level`.

    A height of 1 gives the probability below the level, and a slope of −1 gives the put.
    """
    right = 0.0
    for j in range(len(x)):
        weights[j] += right
        if j + 1 == len(x) or level <= x[j]:
            break
        step, start = x[j + 1] - x[j], height + slope * (x[j] - level)
        reach = min(level - x[j], step)
        right = reach * (start / 2 + slope * reach * (1 / 3)) * (1.0 if reach == step else reach / step)
        weights[j] += reach * (start + slope * reach / 2) - right
