"""One solution of the paper's normal equations, (EᵀWE + λDᵀD) Δη = EᵀW(c − μ) − λDᵀDη.

With memory, AᵀA joins the matrix on the left, and Aᵀ(y − Aη) the right side.
"""

from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.solver.linear import cholesky, dot, invert, multiply, solve_with, trace_of_product
from despd_stream.estimator.solver.penalty import Penalty, roughness_of, tail_excess
from despd_stream.jit import kernel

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
    information, past = model.information, model.prior.information
    change, after, factor = _solve(model, penalty, smoothing, model.prior)
    inverse, explained = invert(factor), dot(change, multiply(information, change))
    squares = model.squares - 2 * dot(change, model.score) + explained
    gain = explained + smoothing * roughness_of(penalty, change) + dot(multiply(past, change), change)
    ed, past_ed = trace_of_product(inverse, information), trace_of_product(past, inverse)
    return Step(smoothing, change, gain, max(squares, 0.0), roughness_of(penalty, after), ed, inverse, past_ed)


@kernel
def prior_drag(model: Linearised, penalty: Penalty, step: Step) -> float:
    """How much lower the quotes' sum of squares would be without the prior."""
    if len(model.prior.score) == 0:
        return 0.0
    change = _solve(model, penalty, step.smoothing, Prior(np.empty((0, 0)), np.empty(0)))[0]
    alone = model.squares - 2 * dot(change, model.score) + dot(change, multiply(model.information, change))
    return step.squares - max(alone, 0.0)


@kernel
def _solve(model: Linearised, penalty: Penalty, smoothing: float, prior: Prior) -> tuple[Floats, Floats, Floats]:
    """Δη, η + Δη, and the Cholesky factor of the matrix.

    Tail steps that fail to fall are held by the tail weight; which they are is settled by trial.
    """
    eta, information, past, size = model.eta, model.information, prior.information, len(model.eta)
    roughness, band = penalty.roughness, len(penalty.stencil)
    recalled, pull, excess = multiply(past, eta), multiply(roughness, eta), tail_excess(penalty, eta)
    held = np.empty(size - 1, np.bool_)
    peak = 0
    for k in range(size - 1):
        held[k] = excess[k] > 0
        peak = k + 1 if eta[k + 1] > eta[peak] else peak
    matrix, right, after = np.empty((size, size)), np.empty(size), np.empty(size)

    for _ in range(_TAIL_ROUNDS):
        _add(information, past, matrix)
        for a in range(size):
            right[a] = model.score[a] - smoothing * pull[a] + (prior.score[a] - recalled[a] if len(past) else 0.0)
            for b in range(max(a + 1 - band, 0), a + 1):
                matrix[a, b] += smoothing * roughness[a, b]
        # A constant added to η changes nothing, so one coefficient is pinned.
        matrix[peak, peak] *= 2
        for k in range(size - 1):
            if held[k]:
                matrix[k, k] += penalty.tail_weight
                matrix[k + 1, k + 1] += penalty.tail_weight
                matrix[k + 1, k] -= penalty.tail_weight
                right[k] += penalty.tail_weight * penalty.outward[k] * excess[k]
                right[k + 1] -= penalty.tail_weight * penalty.outward[k] * excess[k]
        for k in range(size):
            matrix[k, k] *= 1 + 1e-13
        factor = cholesky(matrix)
        change = solve_with(factor, right)
        for k in range(size):
            after[k] = eta[k] + change[k]
        settled = True
        for k, excess_after in enumerate(tail_excess(penalty, after)):
            settled = settled and held[k] == (excess_after > 0)
            held[k] = excess_after > 0
        if settled:
            break
    return change, after, factor


@kernel
def _add(information: Floats, past: Floats, matrix: Floats) -> None:
    """Write the sum of the two into `matrix`; `past` may be empty. Flat arrays make one long, quick loop."""
    present, earlier, result = information.ravel(), past.ravel(), matrix.ravel()
    for i in range(len(earlier)):
        result[i] = present[i] + earlier[i]
    if len(earlier) == 0:
        for i in range(len(present)):
            result[i] = present[i]
