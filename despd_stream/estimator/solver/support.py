"""The support of section 2.5: the density's nodes, the basis of its logarithm, and the rule that integrates it.

Every support is the same kind of object, so one solver serves them all. Levels are measured from the forward.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.estimator.quotes.screening import UsableQuotes
from despd_stream.jit import kernel

ORDER = 4  # Cubic B-splines: this many are non-zero at any node.

_STRETCH = 2.4
_KNOT_STEP = 0.15
_NODES_PER_KNOT = 5
# A bid at a far strike is a bid for the mass beyond it, and a tail that keeps falling needs room to hold that mass.
_REACH = 2.5
_LEAST_BELOW, _LEAST_ABOVE, _FARTHEST = 8.0, 10.0, 200.0

_PAPER_MARGIN = 0.1
_PAPER_INTERNAL_KNOTS = 40
_FREEDOM = 5


class Support(NamedTuple):
    """Nodes `x` and a basis, with log f(x[j]) = Σ basis[j, r] × η[first[j] + r], up to a constant.

    `mass` and `moment` integrate f and x·f. If `exact`, they do so for the curve that is linear between nodes;
    otherwise each node is a point mass, as in the paper. `position` is where each η acts, in widths from the centre.
    """

    x: Floats
    first: Integers
    basis: Floats
    mass: Floats
    moment: Floats
    exact: bool
    position: Floats


@kernel
def adaptive_support(quotes: UsableQuotes, centre: float, width: float, reach: tuple[float, float]) -> Support:
    """Return B-splines evenly spaced in asinh(x / (stretch × width)), fine in the body, coarse in the tails.

    The knots stay in place, and only their number follows the strikes that have bids. So η means the
    same from one snapshot to the next, whatever the index and the clock have done. `reach` is how far earlier
    bids lay, in widths below and above.
    """
    below, above = max(_LEAST_BELOW, _REACH * reach[0]), max(_LEAST_ABOVE, _REACH * reach[1])
    for i in range(len(quotes.strike)):
        distance = (quotes.strike[i] - centre) / width
        if quotes.bid[i] > 0 and quotes.is_call[i] == (distance > 0):
            below, above = max(below, -_REACH * distance), max(above, _REACH * distance)
    # A density nearly as wide as its forward is steep towards zero, and needs closer knots there.
    stretch = min(_STRETCH, 0.6 * centre / width)
    unit = stretch * width
    zero = -math.asinh(centre / unit) / _KNOT_STEP
    lowest = math.floor(max(-math.asinh(min(below, _FARTHEST) / stretch) / _KNOT_STEP, zero))
    highest = math.ceil(math.asinh(min(above, _FARTHEST) / stretch) / _KNOT_STEP)

    start = max(lowest * _NODES_PER_KNOT, round(zero * _NODES_PER_KNOT))
    size = highest * _NODES_PER_KNOT - start + 1
    x, place, growth = np.empty(size), np.empty(size), math.exp(start * _KNOT_STEP / _NODES_PER_KNOT)
    for j in range(size):
        x[j], place[j] = unit * (growth - 1 / growth) / 2, (start + j) / _NODES_PER_KNOT - lowest
        growth *= math.exp(_KNOT_STEP / _NODES_PER_KNOT)
    if zero >= lowest:
        x[0], place[0] = -centre, zero - lowest

    position = np.empty(highest - lowest + ORDER - 1)
    for k in range(len(position)):
        position[k] = stretch * math.sinh((lowest + k - 1) * _KNOT_STEP)
    first, basis = _cubic_basis(place, highest - lowest)
    mass, moment = linear_weights(x)
    return Support(x, first, basis, mass, moment, True, position)


def uniform_support(quotes: UsableQuotes, centre: float, width: float, nodes: int) -> Support:
    """Return the paper's grid, with one η per node."""
    x = np.linspace(*_paper_range(quotes, centre), nodes)
    first = np.minimum(np.arange(nodes), nodes - ORDER)
    basis = np.eye(ORDER)[np.arange(nodes) - first]
    # The end nodes carry half the mass of the others, as they do in the published curve.
    mass = linear_weights(x)[0]
    return Support(x, first, basis, mass, mass * x, False, x / width)


def gauss_legendre_support(quotes: UsableQuotes, centre: float, width: float, nodes: int) -> Support:
    """Return the quadrature of equation 11, with B-splines on evenly spaced knots."""
    low, high = _paper_range(quotes, centre)
    points, weights = _legendre(nodes)
    segments = _PAPER_INTERNAL_KNOTS + 1
    x, mass = low + points * (high - low), weights * (high - low)
    first, basis = _cubic_basis(points * segments, segments)
    position = (low + (np.arange(segments + ORDER - 1) - 1) * (high - low) / segments) / width
    return Support(x, first, basis, mass, mass * x, False, position)


def _paper_range(quotes: UsableQuotes, centre: float) -> tuple[float, float]:
    lowest, highest = min(quotes.strike[0], centre), max(quotes.strike[-1], centre)
    return (1 - _PAPER_MARGIN) * lowest - centre, (1 + _PAPER_MARGIN) * highest - centre


@lru_cache(maxsize=8)
def _legendre(nodes: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


@kernel
def _cubic_basis(place: Floats, segments: int) -> tuple[Integers, Floats]:
    """Return the non-zero B-splines at each place, which is counted in knots."""
    first, basis = np.empty(len(place), np.int64), np.empty((len(place), ORDER))
    for j in range(len(place)):
        first[j] = min(int(place[j]), segments - 1)
        t = place[j] - first[j]
        basis[j, 0] = (1 - t) ** 3 / 6
        basis[j, 1] = (3 * t**3 - 6 * t**2 + 4) / 6
        basis[j, 2] = (-3 * t**3 + 3 * t**2 + 3 * t + 1) / 6
        basis[j, 3] = t**3 / 6
    return first, basis


@kernel
def linear_weights(x: Floats) -> tuple[Floats, Floats]:
    """Return the weights at the nodes that give ∫f and ∫x·f exactly, for an f that is linear between them."""
    mass, moment = np.zeros(len(x)), np.zeros(len(x))
    for j in range(len(x) - 1):
        step = x[j + 1] - x[j]
        mass[j] += step / 2
        mass[j + 1] += step / 2
        moment[j] += step / 2 * (x[j] + step / 3)
        moment[j + 1] += step / 2 * (x[j + 1] - step / 3)
    return mass, moment


def cold_eta(position: Floats) -> Floats:
    """Return the η from which a cold fit starts, which is the log density of a Student's t.

    The solver can trim tails that start too heavy, but tails that start too light give it no gradient.
    """
    return -(_FREEDOM + 1) / 2 * np.log1p(position**2 / (0.7 * _FREEDOM))


def carried_eta(support: Support, position: Floats, eta: Floats) -> Floats:
    """Return an earlier η, which acted at `position`, on a support. Beyond its ends it falls by its last step."""
    new = support.position
    if new.tobytes() == position.tobytes():
        return eta
    below, above = (new < position[0] - 1e-9)[::-1].cumsum()[::-1], (new > position[-1] + 1e-9).cumsum()
    fall = below * min(eta[0] - eta[1], 0.0) + above * min(eta[-1] - eta[-2], 0.0)
    return np.asarray(np.interp(new, position, eta) + fall)
