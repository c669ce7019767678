"""The weights W of the normal equations: by noise, by robustness, and by correlation along the strikes."""

import math

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.solver.linear import median
from despd_stream.estimator.solver.problem import RATIO, UNWEIGHTED, Observations
from despd_stream.estimator.solver.support import Support
from despd_stream.jit import kernel

# Misses, in half-spreads, up to which a quote has full weight and from which it has none.
_TRUSTED, _REJECTED = 1.5, 5.0
# In widths. Every live book lags a little, as its quotes arrive one by one.
HARMLESS_LAG = 0.03
_MANY_MISSED = 0.1
_LARGEST_CORRELATION = 0.95


@kernel
def misses(observations: Observations, prices: Floats) -> Floats:
    """Target less model price. A bound that holds is not missed."""
    miss = np.empty(len(prices))
    for i in range(len(prices)):
        gap = observations.target[i] - prices[i]
        miss[i] = min(gap, 0.0) if observations.is_bound[i] else gap
    return miss


@kernel
def precisions(observations: Observations, prices: Floats, weighting: int) -> Floats:
    """The square root of each quote's weight, before robustness."""
    precision = np.ones(len(prices))
    for i in range(len(prices)):
        if weighting == RATIO:
            # The floor keeps a worthless option from taking all the weight.
            price = max(prices[i], observations.tolerance[i])
            precision[i] = math.sqrt((observations.strike[i] + observations.centre) / price)
        elif weighting != UNWEIGHTED:
            precision[i] = 1 / observations.tolerance[i]
    return precision


@kernel
def robustness(observations: Observations, miss: Floats, excluded: Flags, rejecting: bool) -> Floats:
    """A weight from 0 to 1 for each quote, by its miss in half-spreads.

    While not yet `rejecting`, far quotes keep a bounded pull (Huber), so that a poor start can still reach them.
    The yardstick grows with the typical miss, for early iterations and for feeds noisier than their spreads.
    """
    size = len(miss)
    distance, typical, count, small = np.empty(size), np.empty(size), 0, 0
    for i in range(size):
        distance[i] = abs(miss[i]) / observations.tolerance[i]
        if observations.is_lead[i] and not (observations.is_bound[i] or excluded[i]):
            typical[count] = distance[i]
            count, small = count + 1, small + (distance[i] <= 0.5)
    yardstick = 2 * median(typical[:count]) if count > 0 and small <= count // 2 else 1.0
    weight = np.ones(size)
    for i in range(size):
        far = distance[i] / yardstick
        if excluded[i]:
            weight[i] = 0.0
        elif far > _TRUSTED:
            if rejecting:
                weight[i] = max(1 - ((far - _TRUSTED) / (_REJECTED - _TRUSTED)) ** 2, 0.0) ** 2 * _TRUSTED / far
            else:
                weight[i] = _TRUSTED / far
    return weight


@kernel
def strain(observations: Observations, support: Support, values: Floats, prices: Floats, weight: Floats) -> float:
    """The share of the leading quotes that lost weight, by more than a harmless move of the index would explain.

    Where many are missed by that much, the yardstick grows and lets them keep their weight, so then they all count.
    """
    miss, below, j = misses(observations, prices), 0.0, 0
    doubted = missed = leads = 0
    for i in range(len(miss)):
        while j < len(values) and support.x[j] < observations.strike[i]:
            below, j = below + values[j] * support.mass[j], j + 1
        harmless = observations.tolerance[i] + HARMLESS_LAG * observations.width * min(below, 1 - below)
        if observations.is_lead[i] and abs(miss[i]) > harmless:
            doubted, missed = doubted + (weight[i] < 1), missed + 1
        leads += observations.is_lead[i] and not observations.is_bound[i]
    return (missed if missed > _MANY_MISSED * leads else doubted) / max(leads, 1)


@kernel
def lag_correlation(residuals: Floats, scale: Floats, is_call: Floats) -> float:
    """ρ of the weighted residuals of neighbouring calls and of neighbouring puts."""
    lagged = square = 0.0
    for kind in (0.0, 1.0):
        previous = 0.0
        for i in range(len(residuals)):
            if is_call[i] == kind and scale[i] > 0:
                lagged += previous * residuals[i]
                square += residuals[i] ** 2
                previous = residuals[i]
    return max(-_LARGEST_CORRELATION, min(lagged / square, _LARGEST_CORRELATION)) if square > 0 else 0.0


@kernel
def whiten(row: Floats, scale: Floats, is_call: Floats, rho: float) -> None:
    """Prais and Winsten's transform, in place. Squares of the result are weighted by the inverse of ρ^|i−j|."""
    if rho == 0:
        return
    innovation = math.sqrt(1 - rho * rho)
    for kind in (0.0, 1.0):
        previous, started = 0.0, False
        for i in range(len(row)):
            if is_call[i] == kind and scale[i] > 0:
                current = row[i]
                if started:
                    row[i] = (current - rho * previous) / innovation
                previous, started = current, True
