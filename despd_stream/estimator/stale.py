"""Deals with quotes that are out of date in ways that the chain's `moves` did not foresee. Most fits never come here.

Robust weights reject a stale quote that stands alone. A run of stale quotes agrees with itself, though, and a flexible
curve will bend to meet it. Such a run is found by its age if the chain has ages, and otherwise by a cold search.
"""

import math

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.memory import Memory
from despd_stream.estimator.quotes.parity import off_the_line
from despd_stream.estimator.solver.iteration import Solution
from despd_stream.estimator.solver.pricing import density_at_nodes
from despd_stream.estimator.solver.problem import Problem, pose, read_quotes
from despd_stream.estimator.solver.runs import Estimate, Solver
from despd_stream.estimator.solver.weighting import HARMLESS_LAG, MANY_MISSED, deltas, misses
from despd_stream.estimator.uncertainty import price_errors
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.measures import curve

# The newest quotes are one of these shares of those with a bid, and at least so many.
_NEWEST_SHARES, _FEWEST_NEWEST = (0.7, 0.35, 0.1), 12
# Older quotes are stale if this share of them is missed, and the log of the odds against chance is at least this.
_STALE_IF_MISSED, _BEYOND_CHANCE = 0.3, 7.0
# What a stale quote, an inexplicable one and a run that does not converge cost, in squared half-spreads.
_STALE, _JUNK, _NOT_CONVERGED = 0.5, 4.0, 5.0
# The weight of a quote in the money in that cost. Where the two sides disagree, it is this side that lags.
_IN_THE_MONEY = 0.3
# The moves that may have left quotes behind, in widths. A real move is no pure shift, and differs by this share.
_SHIFTS, _SHIFT_ERROR = np.outer([-1, 1], np.geomspace(0.03, 3, 36)).ravel(), 0.15
# A price error moves a percentile as a lag of error / delta would, but beyond the 5th and 95th no more than there.
_LEAST_DELTA = 0.05


def resolve_conflict(
    solver: Solver, first: Estimate, earlier: WarmStart | Memory | None, memory: Memory | None
) -> Estimate:
    """Return the estimate that best accounts for quotes which the first run could not reconcile.

    A moving market changes the volatility too, so its late quotes are first allowed a little more lag. If that is not
    enough, the present quotes are fitted without the memory. The memory is then added again, as far as it agrees with
    them.
    """
    moves = first.problem.reading.chain.moves
    if moves is not None and moves.any() and first.solution.converged:
        widened = allow_for_lag(solver, first)
        if widened.is_settled(earlier):
            return widened
    found = _without_older_quotes(solver, first.problem) or _search(solver, first)
    solution = found.solution
    if not math.isfinite(solution.ed + solution.mean):
        raise NoFitError("the quotes contradict each other too much to determine a density")
    if memory is None:
        return found
    problem = found.problem._replace(body=_wider_body(found.problem, solution))
    informed = solver.run_with_memory(problem, memory, (solution.eta, solution.lambda_), solution.robustness == 0)
    if informed.is_settled(solution):
        return informed._replace(warm=False, stale=found.stale)
    return found._replace(stood=informed.stood)


def _without_older_quotes(solver: Solver, problem: Problem) -> Estimate | None:
    """Return a fit without the quotes beyond some age, or None if the older quotes do not look stale.

    The newest quotes are fitted alone first. If that fit misses many of the quotes beyond some age, all quotes beyond
    that age are dropped.
    """
    reading, observations = problem.reading, problem.observations
    if reading.chain.age is None or not solver.method.robust:
        return None
    age, is_priced = reading.chain.age[reading.quotes.row], ~observations.is_bound
    order = np.flatnonzero(is_priced)[np.argsort(age[is_priced], kind="stable")]
    ages = age[order]
    ranks = [min(max(_FEWEST_NEWEST, round(share * len(ages))), len(ages)) for share in _NEWEST_SHARES]
    for limit in sorted({ages[rank - 1] for rank in ranks} - {ages[-1]}, reverse=True):
        if (fresh := _fit_only(solver, problem, age <= limit)) is None:
            continue
        # The cut falls between two ages, where the excess of met quotes over missed ones is greatest.
        missed = _are_contradicted(problem, fresh)[order]
        cuts = np.flatnonzero((np.diff(ages) > 0) & (ages[:-1] >= limit)) + 1
        cut = cuts[np.cumsum(_STALE_IF_MISSED / 3 - missed)[cuts - 1].argmax()]
        share, newer_missed = min(missed[cut:].mean(), 0.99), missed[:cut].sum()
        evidence = -(cut - fresh.solution.ed) * math.log(1 - share) - _BEYOND_CHANCE * newer_missed
        if share >= _STALE_IF_MISSED and evidence >= _BEYOND_CHANCE:
            return fresh if ages[cut - 1] == limit else _fit_only(solver, problem, age < ages[cut]) or fresh
    return None


def _fit_only(solver: Solver, problem: Problem, kept: Flags) -> Estimate | None:
    """Fit some of the quotes from scratch, parity included. Return None unless they agree with each other."""
    reading = problem.reading
    ask = reading.chain.ask.copy()
    ask[reading.quotes.row[~kept]] = 0.0
    try:
        fewer = read_quotes(reading.chain.with_prices(reading.chain.bid, ask), solver.options, reading.original)
        problem = pose(fewer._replace(chain=reading.chain, screening=reading.screening), solver.options, problem.reach)
    except NoFitError:
        return None
    estimate = Estimate(problem, solver.run(problem), False, stale=int(np.count_nonzero(~kept)))
    return estimate if estimate.is_settled() else None


def _are_contradicted(problem: Problem, fresh: Estimate) -> Flags:
    """Mark the quotes that another fit misses by more than their half-spreads and two standard errors."""
    reading, observations = problem.reading, problem.observations
    support, solution = fresh.problem.support, fresh.solution
    strike = reading.quotes.strike - fresh.problem.observations.centre
    mu = curve.expected_payoffs(support.x, solution.phi, strike, observations.is_call)
    mu *= fresh.problem.reading.parity.discount / reading.parity.discount
    errors = price_errors(support, solution.phi_tilde, solution.covariance, strike, observations.is_call)
    return np.asarray(np.abs(misses(observations, mu)) > observations.tolerance + 2 * errors)


def _search(solver: Solver, first: Estimate) -> Estimate:
    """Fit from a cold start without each set of suspect quotes in turn, and return the best of these fits.

    The best fit is the one that best explains all the quotes.
    """
    problem = first.problem
    for turn in range(3):
        plain = solver.run(problem) if first.warm or turn else first.solution
        candidates = [plain]
        if solver.method.robust and not Estimate(problem, plain, False).is_settled():
            candidates += [_run_without(solver, problem, each) for each in _suspects(problem) if solver.has_patience()]
            if (body := _wider_body(problem, plain)) != problem.body and solver.has_patience():
                candidates.append(solver.run(problem._replace(body=body)))
        costs = [_implausibility(problem, each) for each in candidates] if len(candidates) > 1 else [0.0]
        best = Estimate(problem, candidates[int(np.argmin(costs))], False)
        if best.is_centred() or not solver.has_patience():
            break
        # Parity was misled, as it is when one side lags, and with it the choice of the quotes that lead.
        problem = pose(problem.reading, solver.options, problem.reach, problem.observations.centre + best.solution.mean)
    return best._replace(problem=best.problem._replace(body=best.solution.body))


def _run_without(solver: Solver, problem: Problem, suspects: Flags) -> Solution:
    """Fit without the suspect quotes, then refit with those of them that were repriced inside their spreads."""
    solution = solver.run(problem, excluded=suspects)
    guilty = suspects & (np.abs(misses(problem.observations, solution.mu)) > problem.observations.tolerance)
    return solution if (guilty == suspects).all() else solver.run(problem, (solution.eta, solution.lambda_), guilty)


def _wider_body(problem: Problem, solution: Solution) -> tuple[float, float]:
    """Return the problem's body, the range outside which the tails must fall, widened to cover the solution's mass.

    A tail that still holds a few percent of the mass need not fall yet. This makes room for a distant second peak.
    """
    x, phi = problem.support.x, solution.phi.copy()
    low, high = curve.quantiles(x, phi, curve.accumulate(x, phi), np.array([0.015, 0.985])) / problem.observations.width
    return min(problem.body[0], float(low)), max(problem.body[1], float(high))


def _suspects(problem: Problem) -> list[Flags]:
    """Return the sets of quotes that may be stale together: off parity, in the money, or between jumps in price."""
    observations, reading = problem.observations, problem.reading
    # After a rise, stale calls are too cheap and stale puts too dear; after a fall it is the other way round.
    level, priced = np.zeros(len(observations.c)), ~observations.is_bound
    for kind, sign in ((1.0, -1), (0.0, 1)):
        rows = np.flatnonzero((observations.is_call == kind) & priced)
        level[rows] = sign * _pieces(observations.strike[rows], observations.c[rows], observations.tolerance[rows])
    sets = off_the_line(reading.quotes, reading.parity), ~observations.is_lead, level > 0, level < 0
    distinct, enough = {each.tobytes(): each for each in sets}, max(5, 0.3 * priced.sum())
    return [each for each in distinct.values() if each.any() and (priced & ~each).sum() >= enough]


def _pieces(strike: Floats, price: Floats, tolerance: Floats) -> Floats:
    """Cut a price curve where it jumps. Return +1 on the pieces that lie high, −1 on those that lie low, else 0."""
    level = np.zeros(len(strike))
    if len(strike) < 6 or not (strike[1:] > strike[:-1]).all():
        return level
    # The third divided difference of four neighbours is near 0 on a smooth curve, but not with a jump in their middle.
    window = np.arange(len(strike) - 3)[:, None] + np.arange(4)
    coefficients = 1 / (strike[window][:, :, None] - strike[window][:, None, :] + np.eye(4)).prod(axis=2)
    jump = -(coefficients * price[window]).sum(axis=1) / np.linalg.norm(coefficients * tolerance[window], axis=1)
    size = np.pad(np.abs(jump), 1)
    cuts = np.flatnonzero((size[1:-1] > 1) & (size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:]))
    if len(cuts):
        level[:] = -np.sign(jump[cuts[0]])
    for cut in cuts:
        level[cut + 2 :] = np.sign(jump[cut])
    return level


def _implausibility(problem: Problem, solution: Solution) -> float:
    """Return a cost that measures how badly a solution explains the quotes, for comparing candidate fits.

    Each quote is explained as fresh, as priced at one other level of the forward, or as junk. Each effective dimension
    of the fit costs as much as a quote that is missed by a half-spread.
    """
    _, width, strike, is_call, c, tolerance, is_bound, _, _ = problem.observations
    importance = np.where((is_call == 1) == (strike > solution.mean), 1.0, _IN_THE_MONEY)
    fresh = np.minimum(np.square(misses(problem.observations, solution.mu) / tolerance), _JUNK)
    missed = fresh > _STALE
    shifted, calls = strike[missed] - width * _SHIFTS[:, None], np.tile(is_call[missed], len(_SHIFTS))
    earlier = curve.expected_payoffs(problem.support.x, solution.phi, shifted.ravel(), calls).reshape(shifted.shape)
    gap = np.where(is_bound[missed], np.minimum(c[missed] - earlier, 0), c[missed] - earlier)
    stale = _STALE + np.square(gap / (tolerance[missed] + _SHIFT_ERROR * np.abs(earlier - solution.mu[missed])))
    saving = (importance[missed] * np.maximum(fresh[missed] - stale, 0)).sum(axis=1).max()
    cost = float(importance @ fresh - saving + solution.ed + _NOT_CONVERGED * (not solution.converged))
    return math.inf if math.isnan(cost) else cost


def allow_for_lag(solver: Solver, estimate: Estimate) -> Estimate:
    """If many quotes are missed, but nearly all only slightly, widen them by the lag that explains it and solve again.

    A vendor's snapshot gives all its quotes one time, although they were right at slightly different moments.
    """
    if not (solver.method.guided and solver.method.robust and estimate.solution.missed_share > MANY_MISSED):
        return estimate
    lag = needed_lag(estimate) - estimate.problem.lag
    if not lag > 0:
        return estimate
    widened = solver.rerun(estimate._replace(problem=with_lag(estimate.problem, estimate.solution.eta, lag)))
    return widened if widened.solution.converged else estimate


def needed_lag(estimate: Estimate) -> float:
    """Return the lag, in widths, that explains nearly all misses. It is 0 if few are missed, or many by too much."""
    problem, solution = estimate.problem, estimate.solution
    observations = problem.observations
    delta = np.maximum(deltas(observations, problem.support, solution.phi), _LEAST_DELTA) * observations.width
    lags = problem.lag + (np.abs(misses(observations, solution.mu)) - observations.tolerance) / delta
    leading = observations.is_lead & ~observations.is_bound
    lags, heard = lags[leading], np.sort(lags[leading & (solution.robustness > 0)])
    if not (len(heard) and np.mean(lags > 0) > MANY_MISSED >= np.mean(lags > HARMLESS_LAG)):
        return 0.0
    return min(max(float(heard[math.ceil(0.97 * (len(heard) - 1))]), 0.0), HARMLESS_LAG)


def with_lag(problem: Problem, eta: Floats, lag: float) -> Problem:
    """Widen every tolerance by delta times a further lag, which is given in widths. The deltas come from η."""
    observations = problem.observations
    delta = np.maximum(deltas(observations, problem.support, density_at_nodes(problem.support, eta)), _LEAST_DELTA)
    tolerance = observations.tolerance + lag * observations.width * delta
    return problem._replace(observations=observations._replace(tolerance=tolerance), lag=problem.lag + lag)
