"""One iteration's linear algebra: the normal equations (equation 8) and the choice of λ (section 2.4).

They are solved for the change in η: (EᵀWE + λDᵀD) Δη = EᵀW(c − μ) − λDᵀDη. With memory, the prior's AᵀA joins the
matrix on the left, and Aᵀ(y − Aη) joins the right side.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.solver.linear import add_matrix, add_scaled, cholesky, dot, invert, multiply, solve_with
from despd_stream.estimator.solver.penalty import Penalty, roughness_of, tail_excess
from despd_stream.estimator.solver.problem import AIC, GCV, SCHALL, Method
from despd_stream.jit import kernel

_TAIL_ROUNDS = 8
# With a handful of quotes Schall's two variances are 0/0, so each gets a belief worth this many observations:
# that a mid lies anywhere within a half-spread of the price, and that the log density bends as index densities do.
_BELIEF = 3.0
_EVEN_NOISE = 1 / 3
_USUAL_ROUGHNESS = 0.1
# Neighbouring mids come from one market maker's curve and share their errors. Taking their scatter for the whole
# noise would put ripples in the density.
_LEAST_NOISE = 0.08

_ARRIVED = 0.08
_LARGEST_MOVE = 2.0
_PROBE = 0.3
_LEAST_GAIN = 1e-3
_RANGE = (1e-8, 1e12)


class Prior(NamedTuple):
    """What is remembered, as the term ‖y − Aη‖² of the objective: AᵀA and Aᵀy. Both are empty if nothing is."""

    information: Floats
    score: Floats


NO_PRIOR = Prior(np.empty((0, 0)), np.empty(0))


class Linearised(NamedTuple):
    """Equation 7 around η: its `information` EᵀWE, its `score` EᵀW(c − μ), and the `squares` of so many `quotes`."""

    eta: Floats
    information: Floats
    score: Floats
    squares: float
    quotes: float
    prior: Prior


class NewtonStep(NamedTuple):
    """Δη for one λ, and what the linearised problem predicts after it.

    `gain` is the fall in the penalised sum of squares, `inverse` is (EᵀWE + λDᵀD)⁻¹, and `ed` the hat matrix's trace.
    `prior_ed` is the dimension that the prior adds to that.
    """

    lambda_: float
    change: Floats
    gain: float
    squares: float
    roughness: float
    ed: float
    inverse: Floats
    prior_ed: float


@kernel
def prior_value(prior: Prior, eta: Floats) -> float:
    """Return ‖y − Aη‖², up to a constant."""
    return dot(multiply(prior.information, eta), eta) - 2 * dot(prior.score, eta)


@kernel
def solve_step(model: Linearised, penalty: Penalty, lambda_: float) -> NewtonStep:
    """Solve equation 8 for one λ, and find the effective dimension."""
    information, past = model.information, model.prior.information
    change, after, factor = _solve(model, penalty, lambda_, np.bool_(True))
    inverse, explained = invert(factor), dot(change, multiply(information, change))
    squares = model.squares - 2 * dot(change, model.score) + explained
    gain = explained + lambda_ * roughness_of(penalty, change) + dot(multiply(past, change), change)
    ed, prior_ed = dot(information.ravel(), inverse.ravel()), dot(past.ravel(), inverse.ravel())
    return NewtonStep(lambda_, change, gain, max(squares, 0.0), roughness_of(penalty, after), ed, inverse, prior_ed)


@kernel
def innovation_squares(model: Linearised, penalty: Penalty, step: NewtonStep) -> float:
    """Return how much lower the quotes' sum of squares would be without the prior. Over σ² it is the innovation χ²."""
    if len(model.prior.score) == 0:
        return 0.0
    change = _solve(model, penalty, step.lambda_, np.bool_(False))[0]
    alone = model.squares - 2 * dot(change, model.score) + dot(change, multiply(model.information, change))
    return step.squares - max(alone, 0.0)


@kernel
def _solve(model: Linearised, penalty: Penalty, lambda_: float, is_step: np.bool_) -> tuple[Floats, Floats, Floats]:
    """Solve equation 8. Return Δη, η + Δη, and the Cholesky factor of the matrix.

    Tail steps that fail to fall are held by the tail weight; which they are is settled by trial. Unless this
    `is_step`, the prior is left out, and the steps that are held at η stay so. (With a plain `bool`, Numba would
    compile this once for each value.)
    """
    eta, information, prior, size = model.eta, model.information, model.prior, len(model.eta)
    past = prior.information if is_step else np.empty((0, 0))
    roughness, band = penalty.roughness, len(penalty.stencil)
    recalled, pull, excess = multiply(past, eta), multiply(roughness, eta), tail_excess(penalty, eta)
    held = np.empty(size - 1, np.bool_)
    peak = 0
    for k in range(size - 1):
        held[k] = excess[k] > 0
        peak = k + 1 if eta[k + 1] > eta[peak] else peak

    for _ in range(_TAIL_ROUNDS):
        matrix, right = information.copy(), add_scaled(model.score, -lambda_, pull)
        add_matrix(matrix, past, 1.0)
        for a in range(size):
            right[a] += prior.score[a] - recalled[a] if len(past) else 0.0
            for b in range(max(a + 1 - band, 0), a + 1):
                matrix[a, b] += lambda_ * roughness[a, b]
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
        after, settled = add_scaled(eta, 1.0, change), True
        for k, excess_after in enumerate(tail_excess(penalty, after)):
            settled = settled and held[k] == (excess_after > 0)
            held[k] = excess_after > 0
        if settled or not is_step:
            break
    return change, after, factor


@kernel
def noise_variance(model: Linearised, step: NewtonStep, method: Method, unit: float) -> float:
    """Return σ² = weighted squares / (n − ED), as in section 2.4."""
    freedom = max(model.quotes - step.ed, 0.0)
    if method.guided:
        return max((step.squares + _BELIEF * _EVEN_NOISE) / (freedom + _BELIEF), _LEAST_NOISE)
    return max(step.squares / max(freedom, 0.5), 1e-8 * unit)


@kernel
def choose_step(
    model: Linearised, penalty: Penalty, lambda_: float, method: Method, unit: float, reach: float
) -> tuple[NewtonStep, bool]:
    """Move λ towards its best value. Return the Newton step at the new λ, and whether λ has converged.

    `reach` limits how far log λ may move.
    """
    step = solve_step(model, penalty, lambda_)
    if method.criterion == SCHALL:
        move = _schall_move(model, step, method, unit)
        if abs(move) < _ARRIVED:
            return step, True
    else:
        move = _criterion_move(model, penalty, step, method)
    move = max(-reach * _LARGEST_MOVE, min(move, reach * _LARGEST_MOVE))
    moved = max(_RANGE[0] * unit, min(lambda_ * math.exp(move), _RANGE[1] * unit))
    if abs(math.log(moved / lambda_)) < _ARRIVED:
        return step, True
    following = solve_step(model, penalty, moved)
    if method.criterion == SCHALL and abs(_schall_move(model, following, method, unit)) < _ARRIVED:
        return following, True
    # Where λ no longer changes the fit, as on its way to infinity, there is no point in following it.
    return following, abs(following.ed - step.ed) < 1e-3


@kernel
def roughness_freedom(step: NewtonStep, method: Method) -> float:
    """Return the degrees of freedom of σ_r². With η pinned, the penalty leaves order − 1 dimensions free."""
    return max(step.ed + step.prior_ed - (method.order - 1), 1e-3) + _BELIEF * method.guided


@kernel
def _schall_move(model: Linearised, step: NewtonStep, method: Method, unit: float) -> float:
    """Return Schall's log(σ² / σ_r²) less log λ."""
    squares = max(step.roughness + _BELIEF * _USUAL_ROUGHNESS * method.guided, 1e-30)
    roughness = squares / roughness_freedom(step, method)
    return math.log(noise_variance(model, step, method, unit) / roughness / step.lambda_)


@kernel
def _criterion_move(model: Linearised, penalty: Penalty, step: NewtonStep, method: Method) -> float:
    """Return Newton's step in log λ on AIC, BIC or GCV, from its values on either side."""
    here = _criterion(model, step, method)
    below = _criterion(model, solve_step(model, penalty, step.lambda_ * math.exp(-_PROBE)), method)
    above = _criterion(model, solve_step(model, penalty, step.lambda_ * math.exp(_PROBE)), method)
    if here - min(below, above) < _LEAST_GAIN:
        return 0.0
    curvature = below - 2 * here + above
    if curvature > 0:
        return _PROBE * (below - above) / (2 * curvature)
    return _LARGEST_MOVE if above < below else -_LARGEST_MOVE


@kernel
def _criterion(model: Linearised, step: NewtonStep, method: Method) -> float:
    """Return n log(squares / n) plus the price of complexity. GCV is taken as n × its logarithm, to share the scale."""
    count = model.quotes
    misfit = count * math.log(max(step.squares, 1e-300) / count)
    if method.criterion == GCV:
        return misfit - 2 * count * math.log(max(1 - step.ed / count, 1e-9))
    return misfit + step.ed * (2.0 if method.criterion == AIC else math.log(count))
