"""The predict step of a Kalman filter on η: it turns what an earlier snapshot knew into a prior for this one.

Only evidence from quotes is carried, never the roughness penalty, which would pile up. A quote's evidence joins the
prior only once the quote has been replaced, because a quote that still stands is in the present snapshot.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from despd_stream.estimator.arrays import Fields, Flags, Floats, Integers
from despd_stream.estimator.solver.linear import (
    add_matrix,
    add_outer,
    add_scaled,
    cholesky,
    dot,
    gram,
    invert,
    multiply,
)
from despd_stream.estimator.solver.pricing import (
    WeightedRows,
    density_at_nodes,
    model_prices,
    place_payoffs,
    pool,
    price_jacobian,
)
from despd_stream.estimator.solver.problem import Contracts, Observations
from despd_stream.estimator.solver.step import Prior
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.solver.weighting import misses
from despd_stream.jit import kernel, lean_kernel, long_kernel
from despd_stream.measures.curve import cell_of

# One column a quote, in order of strike: its contract (the strike, negated for a put), its bid plus ask as quoted, the
# root of its weight, its weighted residual, and the seconds for which it has stood.
StandingQuotes = NDArray[np.float32]

ROWS = 5

_POINTS = 4
# A quote hands part of its error to its successor, the more so the sooner that comes.
_RENEWAL_SECONDS = 60.0


class Transition(NamedTuple):
    """How the density is expected to have changed since the earlier snapshot, `seconds` ago.

    The density had its mean at `forward`, which lay `offset` of its widths from its centre. It is now expected to be
    `shrink` times as wide, and what was one width to be `stretch` of the present ones.

    Meanwhile each difference of neighbouring η has drifted with the variance `reshaping` × σ², and the logarithm of
    the width with `widening` × σ². All evidence keeps the share `kept` of its weight.
    """

    seconds: float
    forward: float
    offset: float
    shrink: float
    stretch: float
    reshaping: float
    widening: float
    kept: float


@kernel
def note_standing(
    observed: Fields, quotes: Contracts, mu: Floats, trust: Floats, stood: Floats, reach: tuple[float, float]
) -> tuple[StandingQuotes, tuple[float, float]]:
    """Return the quotes that influenced a fit, in the form that the memory stores, and the updated `reach`.

    `reach` is widened to cover the farthest of these quotes that have bids.
    """
    observations, size, count = Observations(*observed), 0, 0
    miss, (below, above) = misses(observations, mu), reach
    for i in range(len(mu)):
        size += (trust[i] > 0) & (miss[i] != 0)
    standing = np.empty((ROWS, size), np.float32)
    for i in range(len(mu)):
        if trust[i] > 0 and miss[i] != 0:
            scale = math.sqrt(trust[i]) / observations.tolerance[i]
            standing[0, count], standing[1, count] = _identify(quotes, i)
            standing[2, count], standing[3, count], standing[4, count] = scale, scale * miss[i], stood[i]
            count += 1
            if observations.is_lead[i] and not observations.is_bound[i]:
                distance = observations.strike[i] / observations.width
                below, above = max(below, -distance), max(above, distance)
    return standing, (below, above)


@long_kernel
def predict(
    given: tuple[Fields, Fields, Fields], position: Floats, eta: Floats, standing: StandingQuotes, quotes: Contracts
) -> tuple[Prior, Floats, Floats]:
    """Run the Kalman filter's predict step: turn an earlier fit into the prior for the present `quotes`.

    The earlier fit is moved to `support`. The information of its quotes that have since been replaced is added, and the
    uncertainty then grows to allow for drift. Return the prior, the η that is expected, and the seconds for which each
    present quote has stood.
    """
    past, support, transition = Prior(*given[0]), Support(*given[1]), Transition(*given[2])
    expected, information, pull = _carry(position, eta, past, support.position, transition)
    phi = density_at_nodes(support, expected)
    is_gone, stood = _match(standing, quotes, transition.seconds)
    rows = _replaced(standing, is_gone, support, phi, transition)
    jacobian = price_jacobian(support, rows.payoffs, phi, rows.mu, rows.scale)
    add_matrix(information, gram(jacobian), transition.kept)
    pull = add_scaled(pull, 1.0, multiply(jacobian, rows.residuals))

    pull = _let_drift(information, pull, transition.reshaping)
    slope = _slope(support.position, expected)
    pull = _loosen_along(information, pull, slope, math.inf)
    for k in range(len(slope)):
        slope[k] *= support.position[k]
    pull = _loosen_along(information, pull, slope, transition.widening)
    return Prior(information, add_scaled(multiply(information, expected), transition.kept, pull)), expected, stood


@kernel
def _carry(
    position: Floats, eta: Floats, past: Prior, new_position: Floats, transition: Transition
) -> tuple[Floats, Floats, Floats]:
    """Move an earlier η and its prior from the grid `position` to the grid `new_position`.

    Return the new η, the information matrix, and the prior's pull away from that η.
    """
    old, new = len(position), len(new_position)
    moved = np.empty(old)
    for j in range(old):
        moved[j] = (position[j] - transition.offset) * transition.stretch
    first, weight = _interpolation(moved, new_position)
    expected = np.zeros(new)
    for k in range(new):
        for r in range(_POINTS):
            expected[k] += weight[k, r] * eta[first[k] + r]
        # Beyond its ends η goes on falling, by the same amount for each doubling of the distance.
        end, inner = (0, 1) if new_position[k] < 0 else (old - 1, old - 2)
        if new_position[k] / moved[end] > 1 and moved[end] / moved[inner] > 1:
            steps = math.log(new_position[k] / moved[end]) / math.log(moved[end] / moved[inner])
            expected[k] += steps * min(eta[end] - eta[inner], 0.0)

    first, weight = _interpolation(new_position, moved)
    held, pull = multiply(past.information, eta), np.zeros(new)
    if len(held) == 0:
        return expected, np.zeros((new, new)), pull
    for j in range(old):
        for r in range(_POINTS):
            pull[first[j] + r] += weight[j, r] * (past.score[j] - held[j])
    half = _share_out(past.information, first, weight, new)
    return expected, _share_out(half.T.copy(), first, weight, new), pull


@kernel
def _share_out(matrix: Floats, first: Integers, weight: Floats, size: int) -> Floats:
    """Return Sᵀ × `matrix`, where S is the interpolation matrix that `first` and `weight` describe."""
    result = np.zeros((size, matrix.shape[1]))
    for j in range(len(matrix)):
        for r in range(_POINTS):
            row, share = np.uint64(first[j] + r), weight[j, r]
            for b in range(matrix.shape[1]):
                result[row, b] += share * matrix[j, b]
    return result


@kernel
def _interpolation(nodes: Floats, places: Floats) -> tuple[Integers, Floats]:
    """Return the first of each place's four nodes, and their weights in a cubic that is constant beyond the ends."""
    first, weight = np.empty(len(places), np.int64), np.empty((len(places), _POINTS))
    for k in range(len(places)):
        place = max(nodes[0], min(places[k], nodes[-1]))
        first[k] = j = max(0, min(cell_of(nodes, place) - 1, len(nodes) - _POINTS))
        for r in range(_POINTS):
            above = below = 1.0
            for other in range(_POINTS):
                if other != r:
                    above, below = above * (place - nodes[j + other]), below * (nodes[j + r] - nodes[j + other])
            weight[k, r] = above / below
    return first, weight


@kernel
def _match(standing: StandingQuotes, quotes: Contracts, seconds: float) -> tuple[Flags, Floats]:
    """Return a mask of the earlier quotes that are gone, and the seconds for which each present quote has stood."""
    strike, start = quotes[0], 0
    is_gone, stood = np.empty(standing.shape[1], np.bool_), np.zeros(len(strike))
    for i in range(len(is_gone)):
        contract, is_gone[i] = standing[0, i], True
        while start < len(strike) and np.float32(strike[start]) < abs(contract):
            start += 1
        j = start
        while j < len(strike) and np.float32(strike[j]) == abs(contract):
            present, total = _identify(quotes, j)
            stands = (present == contract) & (total == standing[1, i])
            is_gone[i], stood[j] = is_gone[i] & (not stands), max(stood[j], stands * (standing[4, i] + seconds))
            j += 1
    return is_gone, stood


@lean_kernel
def _identify(quotes: Contracts, i: int) -> tuple[np.float32, np.float32]:
    """Return a quote's contract and its bid plus ask, as the memory holds them."""
    strike, row, is_call, bid, ask = quotes
    total = bid[row[i]] + ask[row[i]] if bid[row[i]] > 0 else ask[row[i]]
    return np.float32(strike[i] if is_call[row[i]] else -strike[i]), np.float32(total)


@kernel
def _replaced(
    standing: StandingQuotes, is_gone: Flags, support: Support, phi: Floats, transition: Transition
) -> WeightedRows:
    """Return the earlier quotes that are marked in `is_gone`, as weighted rows on the present support.

    Each quote's strike is shifted and scaled, so that it keeps its place relative to the density.
    """
    size, count = len(is_gone), 0
    strike, is_call, scale, residuals = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        if is_gone[i]:
            own = math.sqrt(1 - math.exp(-(standing[4, i] + transition.seconds) / _RENEWAL_SECONDS))
            strike[count] = (abs(standing[0, i]) - transition.forward) * transition.shrink
            is_call[count] = standing[0, i] > 0
            scale[count], residuals[count] = own * standing[2, i] / transition.shrink, own * standing[3, i]
            count += 1
    payoffs = place_payoffs(support, strike[:count], is_call[:count])
    return pool(WeightedRows(payoffs, model_prices(support, payoffs, phi), scale[:count], residuals[:count], 0.0, 0.0))


@kernel
def _let_drift(information: Floats, pull: Floats, variance: float) -> Floats:
    """Add process noise to the information matrix H, in place, and return the prior's remaining pull.

    H becomes (H⁻¹ + P⁻¹)⁻¹, where P is ΔᵀΔ / variance, for differences Δ. Neither H nor P has an inverse, so this is
    computed as P − P(H + P)⁻¹P, with one coefficient pinned.
    """
    size = len(pull)
    _add_precision(information, variance)
    information[size // 2, size // 2] *= 2
    inverse, gain, weight = invert(cholesky(information)), np.empty((size, size)), 1 / variance
    for a in range(size):
        before, after = max(a - 1, 0), min(a + 1, size - 1)
        for b in range(size):
            gain[a, b] = weight * (2 * inverse[a, b] - inverse[before, b] - inverse[after, b])
        for b in range(a + 1):
            lost = 2 * gain[a, b] - gain[a, max(b - 1, 0)] - gain[a, min(b + 1, size - 1)]
            information[a, b] = information[b, a] = -weight * lost
    _add_precision(information, variance)
    return multiply(gain, pull)


@lean_kernel
def _add_precision(matrix: Floats, variance: float) -> None:
    for k in range(len(matrix) - 1):
        for a, b, sign in ((k, k, 1), (k + 1, k + 1, 1), (k, k + 1, -1), (k + 1, k, -1)):
            matrix[a, b] += sign / variance


@kernel
def _slope(position: Floats, eta: Floats) -> Floats:
    """Return the derivative of η, which is how a shift of the density changes it."""
    slope = np.empty(len(eta))
    for k in range(len(eta)):
        j = max(1, min(k, len(eta) - 2))
        left, right = position[j] - position[j - 1], position[j + 1] - position[j]
        slope[k] = ((eta[j] - eta[j - 1]) * right / left + (eta[j + 1] - eta[j]) * left / right) / (left + right)
    return slope


@kernel
def _loosen_along(information: Floats, pull: Floats, direction: Floats, variance: float) -> Floats:
    """Increase the prior's variance along one direction of η, in place, and return its remaining pull."""
    leaning = multiply(information, direction)
    share = 1 / (dot(leaning, direction) + max(1 / variance, 1e-3))
    add_outer(information, -share, leaning)
    return add_scaled(pull, -share * dot(pull, direction), leaning)
