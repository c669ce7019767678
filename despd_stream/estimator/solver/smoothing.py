"""The choice of λ, made on the linearised problem of the current iteration."""

import math

from despd_stream.estimator.solver.penalty import Penalty
from despd_stream.estimator.solver.problem import AIC, GCV, SCHALL, Method
from despd_stream.estimator.solver.step import Linearised, Step, solve_step
from despd_stream.jit import kernel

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


@kernel
def noise_variance(model: Linearised, step: Step, method: Method, unit: float) -> float:
    """The paper's σ² = weighted squares / (n − ED)."""
    freedom = max(model.quotes - step.ed, 0.0)
    if method.guided:
        return max((step.squares + _BELIEF * _EVEN_NOISE) / (freedom + _BELIEF), _LEAST_NOISE)
    return max(step.squares / max(freedom, 0.5), 1e-8 * unit)


@kernel
def choose_step(
    model: Linearised, penalty: Penalty, smoothing: float, method: Method, unit: float, reach: float
) -> tuple[Step, bool]:
    """Move log λ by at most `reach` towards its best value. Return the step there, and whether λ has arrived."""
    step = solve_step(model, penalty, smoothing)
    if method.smoothing == SCHALL:
        move = _schall_move(model, step, method, unit)
        if abs(move) < _ARRIVED:
            return step, True
    else:
        move = _criterion_move(model, penalty, step, method)
    move = max(-reach * _LARGEST_MOVE, min(move, reach * _LARGEST_MOVE))
    moved = max(_RANGE[0] * unit, min(smoothing * math.exp(move), _RANGE[1] * unit))
    if abs(math.log(moved / smoothing)) < _ARRIVED:
        return step, True
    following = solve_step(model, penalty, moved)
    if method.smoothing == SCHALL and abs(_schall_move(model, following, method, unit)) < _ARRIVED:
        return following, True
    # Where λ no longer changes the fit, as on its way to infinity, there is no point in following it.
    return following, abs(following.ed - step.ed) < 1e-3


@kernel
def _schall_move(model: Linearised, step: Step, method: Method, unit: float) -> float:
    """log(σ² / σ_r²) − log λ. With η pinned, the penalty leaves order − 1 dimensions free."""
    penalised = max(step.ed + step.past_ed - (method.order - 1), 1e-3)
    if method.guided:
        roughness = (step.roughness + _BELIEF * _USUAL_ROUGHNESS) / (penalised + _BELIEF)
    else:
        roughness = max(step.roughness, 1e-30) / penalised
    return math.log(noise_variance(model, step, method, unit) / roughness / step.smoothing)


@kernel
def _criterion_move(model: Linearised, penalty: Penalty, step: Step, method: Method) -> float:
    """Newton's step in log λ on AIC, BIC or GCV, from its values on either side."""
    here = _criterion(model, step, method)
    below = _criterion(model, solve_step(model, penalty, step.smoothing * math.exp(-_PROBE)), method)
    above = _criterion(model, solve_step(model, penalty, step.smoothing * math.exp(_PROBE)), method)
    if here - min(below, above) < _LEAST_GAIN:
        return 0.0
    curvature = below - 2 * here + above
    if curvature > 0:
        return _PROBE * (below - above) / (2 * curvature)
    return _LARGEST_MOVE if above < below else -_LARGEST_MOVE


@kernel
def _criterion(model: Linearised, step: Step, method: Method) -> float:
    """n log(squares / n) plus the price of complexity. GCV is taken as n × its logarithm, to share the scale."""
    count = model.quotes
    misfit = count * math.log(max(step.squares, 1e-300) / count)
    if method.smoothing == GCV:
        return misfit - 2 * count * math.log(max(1 - step.ed / count, 1e-9))
    return misfit + step.ed * (2.0 if method.smoothing == AIC else math.log(count))
