"""The paper's penalised iteratively weighted least squares, with step control.

The objective is not convex, so each step is capped and then halved until the objective falls. A cold start passes
through three stages, each begun once the last has nearly settled: λ held; λ free; far quotes rejected.
A warm start begins in the last.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.solver.linear import dot, gram, multiply
from despd_stream.estimator.solver.penalty import Penalty, add_bias, make_penalty, penalty_value
from despd_stream.estimator.solver.pricing import (
    Payoffs,
    Rows,
    density_at_nodes,
    linear_density,
    mean_gradient,
    model_prices,
    place_payoffs,
    pool,
    price_jacobian,
)
from despd_stream.estimator.solver.problem import AR1, FIXED, Method, Observations
from despd_stream.estimator.solver.step import (
    Linearised,
    Prior,
    Step,
    choose_step,
    noise_variance,
    prior_drag,
    prior_value,
    solve_step,
)
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.solver.weighting import lag_correlation, misses, precisions, robustness, strain, whiten
from despd_stream.jit import kernel, long_kernel
from despd_stream.measures.curve import cell_of

_HOLDING, _SMOOTHING, _REJECTING = range(3)
_SETTLED = (0.1, 0.01)
_NEGLIGIBLE_STEP, _NEGLIGIBLE_MASS = 0.3, 1e-3
_SHORT_MASS, _NEGLIGIBLE_SURPRISE = 0.005, 0.1
_WARM_ITERATIONS = 15
_LARGEST_RISE, _LARGEST_FALL, _NOTHING = 2.0, 3.0, 20.0
_HALVINGS = 12


class Solution(NamedTuple):
    """`covariance` is the paper's σ²(EᵀWE + λDᵀD)⁻¹, to which a guided method adds the square of the likely bias.

    `residuals` are weighted, whitened and divided by σ. The tails lay beyond `body`.
    `mean` is measured from the centre. `strain` is the share of the leading quotes that look stale.
    `tangent` is the density one short step before `values`, where E was taken; the delta method must use it too.
    `noise` is σ². The prior adds `past_ed` to the quotes' `ed`, and costs them `drag` × σ² in squares.
    """

    eta: Floats
    values: Floats
    prices: Floats
    robustness: Floats
    residuals: Floats
    covariance: Floats
    tangent: Floats
    noise: float
    mean: float
    strain: float
    smoothing: float
    ed: float
    rho: float
    iterations: int
    converged: bool
    past_ed: float
    drag: float
    body: tuple[float, float]


class _Point(NamedTuple):
    eta: Floats
    values: Floats
    prices: Floats


class _Weights(NamedTuple):
    """W, fixed for one iteration. `scale` leaves out the bounds that hold, and `all_scale` does not."""

    robustness: Floats
    scale: Floats
    all_scale: Floats
    rho: float
    of_mean: float


@long_kernel
def solve(
    observations: Observations,
    support: Support,
    method: Method,
    body: tuple[float, float],
    turns: Floats,
    eta: Floats,
    smoothing: float,
    excluded: Flags,
    warm: bool,
    prior: Prior,
) -> Solution:
    """Iterate from η and λ; a λ that is NaN is guessed. `excluded` quotes are left out.

    Tails fall beyond `body`. If there are `turns`, the density has its peaks and valleys there alone.
    """
    payoffs = place_payoffs(support, observations.strike, observations.is_call)
    point = _evaluate(support, payoffs, eta)
    unit = _unit(observations, point, method)
    penalty = make_penalty(support.position, method.order, body, turns, unit)
    if math.isnan(smoothing):
        smoothing = unit * _first_smoothing(support, method)
    stage = _REJECTING if warm else _HOLDING
    limit = min(method.max_iterations, _WARM_ITERATIONS) if warm else method.max_iterations
    iteration, converged, reach, last_move = 0, False, 1.0, 0.0

    while not converged and iteration < limit:
        iteration, earlier = iteration + 1, point
        weights = _weigh(observations, point, method, excluded, stage)
        model = _linearise(observations, support, payoffs, point, weights, prior)
        if stage == _HOLDING or method.smoothing == FIXED:
            step, arrived = solve_step(model, penalty, smoothing), True
        else:
            step, arrived = choose_step(model, penalty, smoothing, method, unit, reach)
            # Bounds and tail steps switch on and off, which could make λ swing between two values for ever.
            move = math.log(step.smoothing / smoothing)
            reach = min(reach, abs(move) / 4) if move * last_move < 0 and iteration > 4 else reach
            smoothing, last_move = step.smoothing, move
        if not math.isfinite(step.gain):
            break
        point, fraction = _advance(support, payoffs, observations, penalty, model, weights, step)

        # Over σ², the gain is the step's squared length in standard errors.
        variance = noise_variance(model, step, method, unit)
        length = step.gain / variance
        if stage == _REJECTING or (stage == _SMOOTHING and _all_trusted(weights, excluded)):
            moved = _mass_moved(support, earlier, point)
            converged = arrived and length < 1 and length * fraction < _NEGLIGIBLE_STEP and moved < _NEGLIGIBLE_MASS
            if not converged and arrived and method.guided and fraction == 1 and moved < _SHORT_MASS:
                # A short step that did as it promised needs no other to confirm it.
                following = _weigh(observations, point, method, excluded, _REJECTING)
                surprise = _surprise(observations, support, payoffs, earlier, point, weights, following)
                converged = surprise < _NEGLIGIBLE_SURPRISE * variance
        if stage < _REJECTING and length * fraction < _SETTLED[stage] * (1 + model.quotes):
            stage, reach = stage + 1, 1.0

    variance = noise_variance(model, step, method, unit)
    drag = prior_drag(model, penalty, step) / variance
    residuals = _residuals(observations, point, weights)
    covariance = step.inverse
    for a in range(len(eta)):
        for b in range(len(eta)):
            covariance[a, b] *= variance
    if method.guided:
        add_bias(covariance, penalty, point.eta, smoothing, variance, _seen(observations, support, weights))
    for i in range(len(residuals)):
        residuals[i] = residuals[i] / math.sqrt(variance) if weights.scale[i] > 0 else math.nan
    mean = dot(point.values, support.moment)
    stale = strain(observations, support, point.values, point.prices, weights.robustness) if method.robust else 0.0
    return Solution(
        point.eta, point.values, point.prices, weights.robustness, residuals, covariance, earlier.values,
        variance, mean, stale, smoothing, step.ed, weights.rho, iteration, converged, step.past_ed, drag, body,
    )  # fmt: skip


@kernel
def _evaluate(support: Support, payoffs: Payoffs, eta: Floats) -> _Point:
    values = density_at_nodes(support, eta)
    return _Point(eta, values, model_prices(support, payoffs, values))


@kernel
def _unit(observations: Observations, point: _Point, method: Method) -> float:
    """The typical squared, weighted half-spread, which puts λ and the tail weight on the scale of the weights."""
    precision, total = precisions(observations, point.prices, method.weighting), 0.0
    for i in range(len(precision)):
        total += precision[i] * observations.tolerance[i]
    return (total / len(precision)) ** 2


@kernel
def _first_smoothing(support: Support, method: Method) -> float:
    """A firm λ. For the same stiffness it must grow as the coefficients come closer together."""
    spacing = math.inf
    for k in range(len(support.position) - 1):
        spacing = min(spacing, support.position[k + 1] - support.position[k])
    return 3 * (0.4 / min(spacing, 1.0)) ** (2 * method.order - 1)


@kernel
def _weigh(observations: Observations, point: _Point, method: Method, excluded: Flags, stage: int) -> _Weights:
    miss = misses(observations, point.prices)
    trust = robustness(observations, miss, excluded, stage == _REJECTING) if method.robust else np.ones(len(miss))
    all_scale, scale = precisions(observations, point.prices, method.weighting), np.empty(len(miss))
    for i in range(len(miss)):
        all_scale[i] *= math.sqrt(trust[i])
        scale[i] = 0.0 if observations.is_bound[i] and miss[i] == 0 else all_scale[i]
        miss[i] *= scale[i]
    correlated = method.weighting == AR1 and stage > _HOLDING
    rho = lag_correlation(miss, scale, observations.is_call) if correlated else 0.0
    # A given forward counts as one more observation, of the mean, as precise as all the quotes together.
    return _Weights(trust, scale, all_scale, rho, dot(scale, scale) if observations.mean_known else 0.0)


@kernel
def _seen(observations: Observations, support: Support, weights: _Weights) -> tuple[int, int]:
    """The coefficients just outside the strikes in use."""
    low = high = 0.0
    for i, strike in enumerate(observations.strike):
        if weights.robustness[i] > 0:
            low, high = min(low, strike / observations.width), max(high, strike / observations.width)
    return cell_of(support.position, low), cell_of(support.position, high) + 1


@kernel
def _all_trusted(weights: _Weights, excluded: Flags) -> bool:
    trusted = True
    for i in range(len(excluded)):
        trusted = trusted and (excluded[i] or weights.robustness[i] == 1)
    return trusted


@kernel
def _residuals(observations: Observations, point: _Point, weights: _Weights) -> Floats:
    residuals = misses(observations, point.prices)
    for i in range(len(residuals)):
        residuals[i] *= weights.all_scale[i]
    whiten(residuals, weights.scale, observations.is_call, weights.rho)
    return residuals


@kernel
def _squares(observations: Observations, support: Support, point: _Point, weights: _Weights) -> float:
    residuals = _residuals(observations, point, weights)
    return dot(residuals, residuals) + weights.of_mean * dot(point.values, support.moment) ** 2


@kernel
def _linearise(
    observations: Observations, support: Support, payoffs: Payoffs, point: _Point, weights: _Weights, prior: Prior
) -> Linearised:
    residuals, mean = _residuals(observations, point, weights), dot(point.values, support.moment)
    rows = Rows(payoffs, point.prices, weights.scale, residuals, weights.of_mean, -weights.of_mean * mean)
    if weights.rho == 0:
        rows = pool(rows)
    jacobian = price_jacobian(support, rows.payoffs, point.values, rows.prices, rows.scale)
    if weights.rho != 0:
        for k in range(len(jacobian)):
            whiten(jacobian[k], weights.scale, observations.is_call, weights.rho)
    information, score = gram(jacobian), multiply(jacobian, rows.residuals)
    gradient = mean_gradient(support, point.values)
    for a in range(len(gradient)):
        score[a] += rows.mean_pull * gradient[a]
        for b in range(len(gradient)):
            information[a, b] += rows.of_mean * gradient[a] * gradient[b]
    count = 1.0 if weights.of_mean > 0 else 0.0
    for i in range(len(weights.scale)):
        count += weights.robustness[i] if weights.scale[i] > 0 else 0.0
    squares = dot(residuals, residuals) + weights.of_mean * mean**2
    return Linearised(point.eta, information, score, squares, count, prior)


@kernel
def _advance(
    support: Support,
    payoffs: Payoffs,
    observations: Observations,
    penalty: Penalty,
    model: Linearised,
    weights: _Weights,
    step: Step,
) -> tuple[_Point, float]:
    """Take the largest of a capped step and its halves that lowers the objective. Return it and its fraction."""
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

    before = model.squares + penalty_value(penalty, eta, step.smoothing) + prior_value(model.prior, eta)
    for _ in range(_HALVINGS):
        moved = np.empty(size)
        for k in range(size):
            moved[k] = eta[k] + fraction * change[k]
        trial = _evaluate(support, payoffs, moved)
        after = _squares(observations, support, trial, weights) + penalty_value(penalty, moved, step.smoothing)
        if after + prior_value(model.prior, moved) <= before - 0.1 * fraction * step.gain:
            return trial, fraction
        fraction /= 2
    return _evaluate(support, payoffs, eta), 0.0


@kernel
def _surprise(
    observations: Observations,
    support: Support,
    payoffs: Payoffs,
    earlier: _Point,
    later: _Point,
    weights: _Weights,
    following: _Weights,
) -> float:
    """The weighted squares by which a step missed its linear forecast, new weights included.

    The forecast satisfies the normal equations, so this bounds the gain of the next step.
    """
    if following.rho != 0:
        return math.inf
    change = np.empty(len(later.eta))
    for k in range(len(change)):
        change[k] = later.eta[k] - earlier.eta[k]
    forecast = model_prices(support, payoffs, linear_density(support, earlier.values, change))
    total = 0.0
    for i in range(len(forecast)):
        target, before, after = observations.target[i], weights.scale[i], following.scale[i]
        error = after**2 * (target - later.prices[i]) - before**2 * (target - forecast[i])
        total += (error / max(before, after)) ** 2 if error else 0.0
    return total


@kernel
def _mass_moved(support: Support, earlier: _Point, later: _Point) -> float:
    """With few quotes a step can be small beside its standard error, and yet move the percentiles."""
    total = 0.0
    for j in range(len(support.mass)):
        total += support.mass[j] * abs(later.values[j] - earlier.values[j])
    return total / 2
