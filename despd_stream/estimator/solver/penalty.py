"""What is believed of η before any quote, and the bias that those beliefs may cause.

η is smooth, which is the term λ‖Dη‖² of equation 4. Beyond the paper, a one-sided penalty keeps the tails falling.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.estimator.solver.linear import add_matrix, gram
from despd_stream.jit import kernel

# A tail falls at least as fast as this power of the distance from the forward.
_SLOWEST_DECAY = 2.0
_TAIL_WEIGHT, _TURN_WEIGHT = 1e3, 1e5
# Steps are held softly, so one that is only asked not to rise would still rise a little.
_LEAST_SLOPE = 0.005
# A local maximum counts as a peak from this share of the highest.
_LOWEST_PEAK = 0.01
# Variances of the differences beyond the σ²/λ that Σ allows for, as its multiples. λ is learnt from the features that
# the quotes can resolve, which are the smooth ones; beyond the strikes they have resolved nothing.
_AMONG_STRIKES, _BEYOND_STRIKES = 1.0, 12.0
# Of a held step of η. This is about the least by which a tail must fall in one step.
_HELD_STEP_ERROR = 0.25


class Penalty(NamedTuple):
    """The penalty terms of the objective. `roughness` is DᵀD, and `stencil` is one row of D.

    In a tail, `outward[k]` × (η[k+1] − η[k]) + `fall[k]` must not be positive; `outward` is 0 where η is free.
    """

    stencil: Floats
    roughness: Floats
    outward: Floats
    fall: Floats
    tail_weight: float


@kernel
def make_penalty(position: Floats, order: int, body: tuple[float, float], turns: Floats, unit: float) -> Penalty:
    """Build the penalty for tails that lie beyond `body`. `unit` is the size of one squared, weighted half-spread.

    If there are `turns`, a peak first and then valleys and peaks, then the body may change its direction nowhere else.
    """
    size = len(position)
    stencil = np.ones(order + 1)
    for r in range(order):
        stencil[r + 1] = -stencil[r] * (order - r) / (r + 1)
    roughness = np.zeros((size, size))
    for k in range(size - order):
        for a in range(order + 1):
            for b in range(order + 1):
                roughness[k + a, k + b] += stencil[a] * stencil[b]

    outward, fall = np.zeros(size - 1), np.zeros(size - 1)
    for k in range(size - 1):
        if position[k + 1] <= body[0] or position[k] >= body[1]:
            outward[k] = 1.0 if position[k] > 0 else -1.0
            fall[k] = _SLOWEST_DECAY * abs(math.log(position[k + 1] / position[k]))
        elif len(turns):
            passed, near = 0, False
            for turn in turns:
                passed, near = passed + (turn < position[k]), near or position[k] <= turn <= position[k + 1]
            outward[k] = 0.0 if near else 1.0 if passed % 2 else -1.0
            fall[k] = 0.0 if near else _LEAST_SLOPE
    return Penalty(stencil, roughness, outward, fall, (_TURN_WEIGHT if len(turns) else _TAIL_WEIGHT) * unit)


@kernel
def roughness_of(penalty: Penalty, eta: Floats) -> float:
    """Return ‖Dη‖²."""
    total = 0.0
    for k in range(len(eta) - len(penalty.stencil) + 1):
        difference = 0.0
        for r in range(len(penalty.stencil)):
            difference += penalty.stencil[r] * eta[k + r]
        total += difference**2
    return total


@kernel
def tail_excess(penalty: Penalty, eta: Floats) -> Floats:
    """Return by how much each tail step fails to fall enough. It is negative where it does, and 0 where η is free."""
    excess = np.empty(len(penalty.fall))
    for k in range(len(excess)):
        excess[k] = penalty.outward[k] * (eta[k + 1] - eta[k]) + penalty.fall[k]
    return excess


@kernel
def penalty_value(penalty: Penalty, eta: Floats, lambda_: float) -> float:
    total = lambda_ * roughness_of(penalty, eta)
    for excess in tail_excess(penalty, eta):
        total += penalty.tail_weight * max(excess, 0.0) ** 2
    return total


@kernel
def add_bias(
    covariance: Floats, penalty: Penalty, eta: Floats, lambda_: float, sigma2: float, seen: tuple[int, int]
) -> None:
    """Turn the covariance Σ = σ²H⁻¹ of equation 9 into the mean squared error of η, in place.

    Σ is right only if η is as the penalty believes. A term w(dᵀη)² whose true dᵀη is δ biases η by wδH⁻¹d, so each term
    adds w²Var(δ) H⁻¹ddᵀH⁻¹. The strikes reach from one coefficient of `seen` to the other.
    """
    size, span, excess = len(eta), len(penalty.stencil), tail_excess(penalty, eta)
    differences, held, count = size - span + 1, np.empty(size, np.int64), 0
    for k in range(size - 1):
        held[count], count = k, count + (excess[k] > 0)
    scale, held_scale = np.empty(differences), np.empty(count)
    for j, k in enumerate(held[:count]):
        error = _HELD_STEP_ERROR
        if seen[0] <= k < seen[1]:
            variance = covariance[k, k] - 2 * covariance[k, k + 1] + covariance[k + 1, k + 1]
            error = min(error, _error_if_released(variance, excess[k], penalty.tail_weight / sigma2))
        held_scale[j] = error * penalty.tail_weight / sigma2
    for k in range(differences):
        among = seen[0] <= k and k + span - 1 <= seen[1]
        scale[k] = math.sqrt((_AMONG_STRIKES if among else _BEYOND_STRIKES) * lambda_ / sigma2)

    biases = np.zeros((size, differences + count))
    for a in range(size):
        for r, weight in enumerate(penalty.stencil):
            for k in range(differences):
                biases[a, k] += weight * scale[k] * covariance[a, np.uint64(k + r)]
        for j in range(count):
            biases[a, differences + j] = held_scale[j] * (covariance[a, held[j] + 1] - covariance[a, held[j]])
    add_matrix(covariance, gram(biases), 1.0)


@kernel
def _error_if_released(variance: float, excess: float, precision: float) -> float:
    """Return the root mean squared distance of a tail step from its limit, were the penalty not holding it.

    The distance then follows from the quotes. `precision` is the strength with which the penalty holds the step.
    """
    give = max(1 - precision * variance, 1e-9)
    return math.sqrt(max(variance, 0.0) / give + (excess / give) ** 2)


@kernel
def find_peaks(phi: Floats) -> Integers:
    """Return the nodes of the density's local maxima, which may be its ends."""
    highest, last = 0.0, len(phi) - 1
    for value in phi:
        highest = max(highest, value)
    peaks, count = np.empty(len(phi), np.int64), 0
    for j, value in enumerate(phi):
        if value > _LOWEST_PEAK * highest and (j == 0 or value > phi[j - 1]) and value >= phi[min(j + 1, last)]:
            peaks[count], count = j, count + 1
    return peaks[:count]
