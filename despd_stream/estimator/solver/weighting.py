"""The weights W of section 2.2: by each quote's noise, by robustness, and by correlation along the strikes."""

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
MANY_MISSED = 0.1
HALF_A_CENT = 0.005
_LARGEST_CORRELATION = 0.95


@kernel
def misses(observations: Observations, mu: Floats) -> Floats:
    """Return the residuals c − μ. A bound that holds has none."""
    miss = np.empty(len(mu))
    for i in range(len(mu)):
        gap = observations.c[i] - mu[i]
        miss[i] = min(gap, 0.0) if observations.is_bound[i] else gap
    return miss


@kernel
def precisions(observations: Observations, mu: Floats, weighting: int) -> Floats:
    """Return the square root of each quote's weight, before robustness."""
    precision = np.ones(len(mu))
    for i in range(len(mu)):
        if weighting == RATIO:
            # The floor keeps a worthless option from taking all the weight.
            price = max(mu[i], observations.tolerance[i])
            precision[i] = math.sqrt((observations.strike[i] + observations.centre) / price)
        elif weighting != UNWEIGHTED:
            precision[i] = 1 / observations.tolerance[i]
    return precision


@kernel
def robustness(observations: Observations, miss: Floats, excluded: Flags, rejecting: bool) -> Floats:
    """Return a weight from 0 to 1 for each quote, by its miss in half-spreads. `excluded` may be empty.

    While not yet `rejecting`, far quotes keep a bounded pull (Huber), so that a poor start can still reach them.
    The yardstick grows with the typical miss, for early iterations and for feeds noisier than their spreads.
    """
    size = len(miss)
    distance, typical, count, small = np.empty(size), np.empty(size), 0, 0
    for i in range(size):
        distance[i] = abs(miss[i]) / observations.tolerance[i]
        if observations.is_lead[i] and not (observations.is_bound[i] or (len(excluded) and excluded[i])):
            typical[count] = distance[i]
            count, small = count + 1, small + (distance[i] <= 0.5)
    yardstick = 2 * median(typical[:count]) if count > 0 and small <= count // 2 else 1.0
    weight = np.ones(size)
    for i in range(size):
        far = distance[i] / yardstick
        if len(excluded) and excluded[i]:
            weight[i] = 0.0
        elif far > _TRUSTED:
            if rejecting:
                weight[i] = max(1 - ((far - _TRUSTED) / (_REJECTED - _TRUSTED)) ** 2, 0.0) ** 2 * _TRUSTED / far
            else:
                weight[i] = _TRUSTED / far
    return weight


@kernel
def deltas(observations: Observations, support: Support, phi: Floats) -> Floats:
    """Return how far each price moves when the density shifts by one, which is the probability of exercise."""
    strike, x, mass = observations.strike, support.x, support.mass
    delta, below, j = np.empty(len(strike)), 0.0, 0
    for i in range(len(strike)):
        while j < len(phi) and x[j] < strike[i]:
            below, j = below + phi[j] * mass[j], j + 1
        delta[i] = abs(observations.is_call[i] - below)
    return delta


@kernel
def is_met(miss: float, tolerance: float) -> bool:
    """Tell whether a miss is within the half-spread, given that prices are quoted in cents."""
    return abs(miss) <= tolerance + min(HALF_A_CENT, tolerance / 2)


@kernel
def missed_shares(observations: Observations, support: Support, phi: Floats, mu: Floats) -> tuple[float, float]:
    """Return the shares of the leading quotes that are missed at all, and that look stale.

    A quote looks stale if it is missed by over a whole spread, and by more than a harmless lag would explain.
    """
    _, width, _, _, c, tolerance, is_bound, is_lead, _ = observations
    delta, leads, missed, stale = deltas(observations, support, phi), 0, 0, 0
    for i in range(len(mu)):
        if is_lead[i]:
            miss = max(mu[i] - c[i], 0.0) if is_bound[i] else abs(mu[i] - c[i])
            leads, missed = leads + (not is_bound[i]), missed + (not (is_bound[i] or is_met(miss, tolerance[i])))
            stale += miss > tolerance[i] + max(tolerance[i], HARMLESS_LAG * width * delta[i])
    return missed / max(leads, 1), stale / max(leads, 1)


@kernel
def lag_correlation(residuals: Floats, scale: Floats, is_call: Floats) -> float:
    """Return the correlation ρ of the weighted residuals of neighbouring calls and of neighbouring puts."""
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
    """Apply Prais and Winsten's transform in place, so that the squares are weighted by the inverse of ρ^|i−j|."""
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
