"""One solution of the paper's normal equations, (EᵀWE + λDᵀD) Δη = EᵀW(c − μ) − λDᵀDη.

With memory, AᵀA joins the matrix on the left, and Aᵀ(y − Aη) the right side.
"""

from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.compiled import kernel
from despd_stream.estimator.solver.linear import dot, invert, multiply, trace_of_product
from despd_stream.estimator.solver.penalty import Penalty, roughness_of, tail_excess

_TAIL_ROUNDS = 8


class Prior(NamedTuple):
    """What is remembered, as the term ‖y − Aη‖² of the objective: AᵀA and Aᵀy. Both are empty if nothing is."""

    information: Floats
    score: Floats


NO_PRIOR = Prior(np.empty((0, 0)), np.empty(0))


class Linearised(NamedTuple):
    """The weighted least-squares problem around η: EᵀWE, EᵀW(c − μ), the sum of squares and the number of quotes."""

    eta: Floats
    information: Floats
    score: Floats
    squares: float
    quotes: float
    prior: Prior


class Step(NamedTuple):
    """Δη for one λ, and what the linearised problem predicts after it.

    `gain` is the fall in the penalised sum of squares, `inverse` is (EᵀWE + λDᵀD)⁻¹, and `ed` the hat matrix's trace.
    `past_ed` is the dimension that the prior adds to that.
    """

    smoothing: float
    change: Floats
    gain: float
    squares: float
    roughness: float
    ed: float
    inverse: Floats
    past_ed: float


@kernel
def prior_value(prior: Prior, eta: Floats) -> float:
    """‖y − Aη‖², up to a constant."""
    return dot(multiply(prior.information, eta), eta) - 2 * dot(prior.score, eta)


@kernel
def solve_step(model: Linearised, penalty: Penalty, smoothing: float) -> Step:
    """Tail steps that fail to fall are held by the tail weight; which they are is settled by trial."""
    eta, information, size = model.eta, model.information, len(model.eta)
    past = model.prior.information
    recalled = multiply(past, eta)
    pull, excess = multiply(penalty.roughness, eta), tail_excess(penalty, eta)
    held = np.empty(size - 1, np.bool_)
    peak = 0
    for k in range(size - 1):
        held[k] = excess[k] > 0
        peak = k if information[k, k] > information[peak, peak] else peak

    matrix, right, after = np.empty((size, size)), np.empty(size), np.empty(size)
    for _ in range(_TAIL_ROUNDS):
        for a in range(size):
            right[a] = model.score[a] - smoothing * pull[a]
            for b in range(size):
                matrix[a, b] = information[a, b] + smoothing * penalty.roughness[a, b]
        for a in range(len(past)):
            right[a] += model.prior.score[a] - recalled[a]
            for b in range(size):
                matrix[a, b] += past[a, b]
        # A constant added to η changes nothing, so one coefficient is pinned.
        matrix[peak, peak] *= 2
        for k in range(size - 1):
            if held[k]:
                matrix[k, k] += penalty.tail_weight
                matrix[k + 1, k + 1] += penalty.tail_weight
                matrix[k, k + 1] -= penalty.tail_weight
                matrix[k + 1, k] -= penalty.tail_weight
                right[k] += penalty.tail_weight * penalty.outward[k] * excess[k]
                right[k + 1] -= penalty.tail_weight * penalty.outward[k] * excess[k]
        for k in range(size):
            matrix[k, k] *= 1 + 1e-13
        inverse = invert(matrix)
        change = multiply(inverse, right)
        for k in range(size):
            after[k] = eta[k] + change[k]
        settled = True
        for k, excess_after in enumerate(tail_excess(penalty, after)):
            settled = settled and held[k] == (excess_after > 0)
            held[k] = excess_after > 0
        if settled:
            break

    explained = multiply(information, change)
    squares = model.squares - 2 * dot(change, model.score) + dot(change, explained)
    gain = dot(change, explained) + smoothing * roughness_of(penalty, change) + dot(multiply(past, change), change)
    ed, past_ed = trace_of_product(inverse, information), trace_of_product(past, inverse)
    return Step(smoothing, change, gain, max(squares, 0.0), roughness_of(penalty, after), ed, inverse, past_ed)


@kernel
def prior_drag(model: Linearised, penalty: Penalty, step: Step) -> float:
    """How much lower the quotes' sum of squares would be without the prior."""
    if len(model.prior.score) == 0:
        return 0.0
    nothing = Prior(np.empty((0, 0)), np.empty(0))
    alone = Linearised(model.eta, model.information, model.score, model.squares, model.quotes, nothing)
    return step.squares - solve_step(alone, penalty, step.smoothing).squares
