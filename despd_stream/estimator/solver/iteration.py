"""Minimises equation 4 by the penalised iteratively weighted least squares of section 2.1.

The objective is not convex, so each step is capped and then halved until the objective falls. A cold start passes
through three stages, each of which begins once the last has nearly settled. First λ is held, then λ is free, and then
far quotes are rejected. A warm start begins in the last stage.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Fields, Flags, Floats
from despd_stream.estimator.solver.linear import add_outer, add_scaled, dot, gram, multiply
from despd_stream.estimator.solver.penalty import Penalty, add_bias, find_peaks, make_penalty, penalty_value
from despd_stream.estimator.solver.pricing import (
    Payoffs,
    WeightedRows,
    density_at_nodes,
    linear_density,
    model_prices,
    place_payoffs,
    pool,
    price_jacobian,
    sum_gradient,
)
from despd_stream.estimator.solver.problem import AR1, FIXED, Method, Observations
from despd_stream.estimator.solver.step import (
    Linearised,
    NewtonStep,
    Prior,
    choose_step,
    innovation_squares,
    noise_variance,
    prior_value,
    roughness_freedom,
    solve_step,
)
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.solver.weighting import (
    lag_correlation,
    missed_shares,
    misses,
    precisions,
    robustness,
    whiten,
)
from despd_stream.jit import kernel, long_kernel
from despd_stream.measures.curve import cell_of

_HOLDING, _SMOOTHING, _REJECTING = range(3)
# A stage ends when a step's squared length, in standard errors, is below this for each quote.
_SETTLED = (0.1, 0.01)
# The iteration ends at a step of this squared length that moves this much probability. It also ends at a step that
# moves the second amount, if the linear forecast of the step was this good.
_NEGLIGIBLE_STEP, _NEGLIGIBLE_MASS = 0.3, 1e-3
_SHORT_MASS, _NEGLIGIBLE_FORECAST_ERROR = 0.005, 0.1
_WARM_ITERATIONS, _HALVINGS = 15, 12
# How far one step may move a coefficient, unless it lies so far below the peak that the density is nothing.
_LARGEST_RISE, _LARGEST_FALL, _NOTHING = 2.0, 3.0, 20.0


class Solution(NamedTuple):
    """The result of one run of the iteration.

    `covariance` is equation 9, to which a guided method adds the square of the likely bias. `phi_tilde` is the density
    one short step before `phi`, where E was taken, so the delta method must use it too. `residuals` are weighted,
    whitened and divided by σ. `mean` is measured from the centre, and the tails lay beyond `body`.

    The prior adds `prior_ed` to the quotes' `ed`. Its `surprise` is the innovation χ² over the most that chance would
    give, so above 1 the quotes contradict it. `missed_shares` defines the two shares. λ was estimated
    with `freedom` degrees of freedom.
    """

    eta: Floats
    phi: Floats
    mu: Floats
    robustness: Floats
    residuals: Floats
    covariance: Floats
    phi_tilde: Floats
    sigma2: float
    lambda_: float
    ed: float
    prior_ed: float
    freedom: float
    surprise: float
    rho: float
    mean: float
    missed_share: float
    stale_share: float
    peaks: int
    iterations: int
    converged: bool
    body: tuple[float, float]


class _Iterate(NamedTuple):
    """One value of η, with its density and its prices."""

    eta: Floats
    phi: Floats
    mu: Floats


class _Weighting(NamedTuple):
    """The square root of W, fixed for one iteration. `scale` leaves out the bounds that hold; `all_scale` has them."""

    robustness: Floats
    scale: Floats
    all_scale: Floats
    rho: float
    of_mean: float


@long_kernel
def solve(
    given: tuple[Fields, Fields, Fields, Fields],
    body: tuple[float, float],
    turns: Floats,
    eta: Floats,
    lambda_: float,
    excluded: Flags,
    warm: bool,
) -> Solution:
    """Iterate from η and λ until both settle. A λ that is NaN is guessed, and `excluded` quotes are left out.

    Tails fall beyond `body`. If there are `turns`, the density has its peaks and valleys there alone.
    """
    observations, support = Observations(*given[0]), Support(*given[1])
    method, prior = Method(*given[2]), Prior(*given[3])
    payoffs = place_payoffs(support, observations.strike, observations.is_call)
    point = _evaluate(support, payoffs, eta)
    unit = _unit(observations, point, method)
    penalty = make_penalty(support.position, method.order, body, turns, unit)
    if math.isnan(lambda_):
        lambda_ = unit * _first_lambda(support, method)
    stage = _REJECTING if warm else _HOLDING
    limit = min(method.max_iterations, _WARM_ITERATIONS) if warm else method.max_iterations
    iteration, converged, reach, last_move = 0, False, 1.0, 0.0

    while not converged and iteration < limit:
        iteration, earlier = iteration + 1, point
        weights = _weigh(observations, point, method, excluded, stage)
        model = _linearise(observations, support, payoffs, point, weights, prior)
        if stage == _HOLDING or method.criterion == FIXED:
            step, arrived = solve_step(model, penalty, lambda_), True
        else:
            step, arrived = choose_step(model, penalty, lambda_, method, unit, reach)
            # Bounds and tail steps switch on and off, which could make λ swing between two values for ever.
            move = math.log(step.lambda_ / lambda_)
            reach = min(reach, abs(move) / 4) if move * last_move < 0 and iteration > 4 else reach
            lambda_, last_move = step.lambda_, move
        if not math.isfinite(step.gain):
            break
        point, fraction = _advance(support, payoffs, observations, penalty, model, weights, step)

        # Over σ², the gain is the step's squared length in standard errors.
        sigma2 = noise_variance(model, step, method, unit)
        length = step.gain / sigma2
        if stage == _REJECTING or (stage == _SMOOTHING and _all_trusted(weights, excluded)):
            moved = _mass_moved(support, earlier, point)
            converged = arrived and length < 1 and length * fraction < _NEGLIGIBLE_STEP and moved < _NEGLIGIBLE_MASS
            if not converged and arrived and method.guided and fraction == 1 and moved < _SHORT_MASS:
                # A short step that did as it promised needs no other to confirm it.
                following = _weigh(observations, point, method, excluded, _REJECTING)
                error = _forecast_error(observations, support, payoffs, earlier, point, weights, following)
                converged = error < _NEGLIGIBLE_FORECAST_ERROR * sigma2
        if stage < _REJECTING and length * fraction < _SETTLED[stage] * (1 + model.quotes):
            stage, reach = stage + 1, 1.0

    sigma2 = noise_variance(model, step, method, unit)
    ed = step.ed + step.prior_ed
    surprise = innovation_squares(model, penalty, step) / sigma2 / (ed + 3 * math.sqrt(2 * ed))
    residuals = _residuals(observations, point, weights)
    covariance = step.inverse
    for a in range(len(eta)):
        for b in range(len(eta)):
            covariance[a, b] *= sigma2
    if method.guided:
        add_bias(covariance, penalty, point.eta, lambda_, sigma2, _seen(observations, support, weights))
    for i in range(len(residuals)):
        residuals[i] = residuals[i] / math.sqrt(sigma2) if weights.scale[i] > 0 else math.nan
    missed, stale = missed_shares(observations, support, point.phi, point.mu)
    return Solution(
        point.eta, point.phi, point.mu, weights.robustness, residuals, covariance, earlier.phi,
        sigma2, lambda_, step.ed, step.prior_ed, roughness_freedom(step, method), surprise, weights.rho,
        dot(point.phi, support.moment), missed, stale if method.robust else 0.0, len(find_peaks(point.phi)),
        iteration, converged, body,
    )  # fmt: skip


@kernel
def _evaluate(support: Support, payoffs: Payoffs, eta: Floats) -> _Iterate:
    phi = density_at_nodes(support, eta)
    return _Iterate(eta, phi, model_prices(support, payoffs, phi))


@kernel
def _unit(observations: Observations, point: _Iterate, method: Method) -> float:
    """Return the typical squared, weighted half-spread, which puts λ and the tail weight on the weights' scale."""
    return (dot(precisions(observations, point.mu, method.weighting), observations.tolerance) / len(point.mu)) ** 2


@kernel
def _first_lambda(support: Support, method: Method) -> float:
    """Return the starting value of λ, which smooths strongly.

    To keep the same stiffness, λ must grow as the coefficients come closer together.
    """
    spacing = math.inf
    for k in range(len(support.position) - 1):
        spacing = min(spacing, support.position[k + 1] - support.position[k])
    return 3 * (0.4 / min(spacing, 1.0)) ** (2 * method.order - 1)


@kernel
def _weigh(observations: Observations, point: _Iterate, method: Method, excluded: Flags, stage: int) -> _Weighting:
    miss = misses(observations, point.mu)
    trust = robustness(observations, miss, excluded, stage == _REJECTING) if method.robust else np.ones(len(miss))
    all_scale, scale = precisions(observations, point.mu, method.weighting), np.empty(len(miss))
    for i in range(len(miss)):
        all_scale[i] *= math.sqrt(trust[i])
        scale[i] = 0.0 if observations.is_bound[i] and miss[i] == 0 else all_scale[i]
        miss[i] *= scale[i]
    correlated = method.weighting == AR1 and stage > _HOLDING
    rho = lag_correlation(miss, scale, observations.is_call) if correlated else 0.0
    # A given forward counts as one more observation, of the mean, as precise as all the quotes together.
    return _Weighting(trust, scale, all_scale, rho, dot(scale, scale) if observations.mean_known else 0.0)


@kernel
def _seen(observations: Observations, support: Support, weights: _Weighting) -> tuple[int, int]:
    """Return the indices of the two coefficients that lie just below and just above the strikes in use."""
    low = high = 0.0
    for i, strike in enumerate(observations.strike):
        if weights.robustness[i] > 0:
            low, high = min(low, strike / observations.width), max(high, strike / observations.width)
    return cell_of(support.position, low), cell_of(support.position, high) + 1


@kernel
def _all_trusted(weights: _Weighting, excluded: Flags) -> bool:
    trusted = True
    for i, trust in enumerate(weights.robustness):
        trusted = trusted and (trust == 1 or (len(excluded) > 0 and excluded[i]))
    return trusted


@kernel
def _residuals(observations: Observations, point: _Iterate, weights: _Weighting) -> Floats:
    residuals = misses(observations, point.mu)
    for i in range(len(residuals)):
        residuals[i] *= weights.all_scale[i]
    whiten(residuals, weights.scale, observations.is_call, weights.rho)
    return residuals


@kernel
def _squares(support: Support, point: _Iterate, weights: _Weighting, residuals: Floats) -> float:
    return dot(residuals, residuals) + weights.of_mean * dot(point.phi, support.moment) ** 2


@kernel
def _linearise(
    observations: Observations, support: Support, payoffs: Payoffs, point: _Iterate, weights: _Weighting, prior: Prior
) -> Linearised:
    """Return the linearised problem of equation 7 at this iterate."""
    residuals, mean = _residuals(observations, point, weights), dot(point.phi, support.moment)
    rows = WeightedRows(payoffs, point.mu, weights.scale, residuals, weights.of_mean, -weights.of_mean * mean)
    if weights.rho == 0:
        rows = pool(rows)
    jacobian = price_jacobian(support, rows.payoffs, point.phi, rows.mu, rows.scale)
    if weights.rho != 0:
        for k in range(len(jacobian)):
            whiten(jacobian[k], weights.scale, observations.is_call, weights.rho)
    information, gradient = gram(jacobian), sum_gradient(support, point.phi, support.mass, support.moment)
    add_outer(information, rows.of_mean, gradient)
    score = add_scaled(multiply(jacobian, rows.residuals), rows.mean_pull, gradient)
    count = 1.0 if weights.of_mean > 0 else 0.0
    for i in range(len(weights.scale)):
        count += weights.robustness[i] if weights.scale[i] > 0 else 0.0
    return Linearised(point.eta, information, score, _squares(support, point, weights, residuals), count, prior)


@kernel
def _advance(
    support: Support,
    payoffs: Payoffs,
    observations: Observations,
    penalty: Penalty,
    model: Linearised,
    weights: _Weighting,
    step: NewtonStep,
) -> tuple[_Iterate, float]:
    """Run a backtracking line search along `step`, and return the new iterate and the fraction of the step taken.

    The step is capped first, and then halved until it lowers the objective enough. If it never does, the fraction is 0.
    """
    eta, change, size = model.eta, step.change, len(model.eta)
    peak = -math.inf
    for k in range(size):
        peak = max(peak, eta[k])
    fraction = 1.0
    for k in range(size):
        # Far out in a tail, where the density is next to nothing, η may move freely.
        depth = peak - eta[k]
        room = max(_LARGEST_RISE, depth - _NOTHING) if change[k] > 0 else max(_LARGEST_FALL, depth)
        fraction = min(fraction, room / max(abs(change[k]), 1e-300))

    before = model.squares + penalty_value(penalty, eta, step.lambda_) + prior_value(model.prior, eta)
    for _ in range(_HALVINGS):
        moved = add_scaled(eta, fraction, change)
        trial = _evaluate(support, payoffs, moved)
        after = _squares(support, trial, weights, _residuals(observations, trial, weights))
        after += penalty_value(penalty, moved, step.lambda_) + prior_value(model.prior, moved)
        if after <= before - 0.1 * fraction * step.gain:
            return trial, fraction
        fraction /= 2
    return _evaluate(support, payoffs, eta), 0.0


@kernel
def _forecast_error(
    observations: Observations,
    support: Support,
    payoffs: Payoffs,
    earlier: _Iterate,
    later: _Iterate,
    weights: _Weighting,
    following: _Weighting,
) -> float:
    """Return the weighted squares by which a step missed its linear forecast, new weights included.

    The forecast satisfies the normal equations, so this bounds the gain of the next step.
    """
    if following.rho != 0:
        return math.inf
    change = add_scaled(later.eta, -1.0, earlier.eta)
    forecast = model_prices(support, payoffs, linear_density(support, earlier.phi, change))
    total = 0.0
    for i in range(len(forecast)):
        c, before, after = observations.c[i], weights.scale[i], following.scale[i]
        error = after**2 * (c - later.mu[i]) - before**2 * (c - forecast[i])
        total += (error / max(before, after)) ** 2 if error else 0.0
    return total


@kernel
def _mass_moved(support: Support, earlier: _Iterate, later: _Iterate) -> float:
    """Return the probability mass that moved between two iterates, which is their total variation distance.

    With few quotes, a step can move much mass although it barely lowers the objective.
    """
    total = 0.0
    for j in range(len(support.mass)):
        total += support.mass[j] * abs(later.phi[j] - earlier.phi[j])
    return total / 2
