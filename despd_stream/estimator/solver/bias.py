"""The error that the penalty causes where the density is not as the penalty believes.

The paper's covariance Σ = σ²H⁻¹ is right if the third differences of η are as small as λ says, and if each step that
is held lies exactly at its limit. Neither is known. A penalty term w(dᵀη)² whose true dᵀη is δ biases η by wδH⁻¹d, so
each term adds w²Var(δ) H⁻¹ddᵀH⁻¹ to Σ. This is little where the quotes decide, and much where the penalty does.
"""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.solver.linear import gram
from despd_stream.estimator.solver.penalty import Penalty, tail_excess
from despd_stream.jit import kernel

# Variances of the differences beyond the σ²/λ that Σ allows for, as its multiples. λ is learnt from the features that
# the quotes can resolve, which are the smooth ones; beyond the strikes they have resolved nothing.
_AMONG_STRIKES, _BEYOND_STRIKES = 1.0, 12.0
# Of a held step of η. This is about the least by which a tail must fall in one step.
_HELD_STEP_ERROR = 0.25


@kernel
def add_bias(
    covariance: Floats, penalty: Penalty, eta: Floats, smoothing: float, noise: float, seen: tuple[int, int]
) -> None:
    """Turn Σ into the mean squared error of η, in place. Strikes reach from one coefficient of `seen` to the other."""
    size, span, excess = len(eta), len(penalty.stencil), tail_excess(penalty, eta)
    differences, held, count = size - span + 1, np.empty(size, np.int64), 0
    for k in range(size - 1):
        held[count], count = k, count + (excess[k] > 0)
    scale, held_scale = np.empty(differences), np.empty(count)
    for j, k in enumerate(held[:count]):
        error = _HELD_STEP_ERROR
        if seen[0] <= k < seen[1]:
            variance = covariance[k, k] - 2 * covariance[k, k + 1] + covariance[k + 1, k + 1]
            error = min(error, _error_if_released(variance, excess[k], penalty.tail_weight / noise))
        held_scale[j] = error * penalty.tail_weight / noise
    for k in range(differences):
        among = seen[0] <= k and k + span - 1 <= seen[1]
        scale[k] = math.sqrt((_AMONG_STRIKES if among else _BEYOND_STRIKES) * smoothing / noise)

    biases = np.zeros((size, differences + count))
    for a in range(size):
        row, bias = covariance[a], biases[a]
        for r in range(span):
            weight, shifted = penalty.stencil[r], row[r:]
            for k in range(differences):
                bias[k] += weight * scale[k] * shifted[k]
        for j in range(count):
            bias[differences + j] = held_scale[j] * (row[held[j] + 1] - row[held[j]])
    squares = gram(biases)
    for a in range(size):
        for b in range(size):
            covariance[a, b] += squares[a, b]


@kernel
def _error_if_released(variance: float, excess: float, precision: float) -> float:
    """Among the strikes, the quotes tell how far from its limit a step that is held with this precision may lie."""
    give = max(1 - precision * variance, 1e-9)
    return math.sqrt(max(variance, 0.0) / give + (excess / give) ** 2)
