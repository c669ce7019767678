"""Second thoughts about a fit that has missed many quotes, or has several peaks. Other fits never come here."""

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.solver.iteration import solve
from despd_stream.estimator.solver.peaks import NO_TURNS, count_peaks, least_peak
from despd_stream.estimator.solver.problem import method_of
from despd_stream.estimator.solver.search import Attempt
from despd_stream.estimator.solver.step import NO_PRIOR
from despd_stream.estimator.solver.weighting import HARMLESS_LAG, misses

# A price that is off by δ moves a percentile about as a shift of the density by δ / delta would. Beyond the 5th and
# 95th percentiles it matters no more than there.
_LEAST_DELTA = 0.05
_MOSTLY, _NEARLY_ALL = 0.9, 0.97
# The 95th percentile of a χ² with one degree of freedom.
_EVIDENCE_FOR_PEAK = 3.84
# Mids can demand only a peak of this share of the highest. Lower down, ticks and stray orders shape them.
_MAIN_PEAK = 0.5
_STRAY_SHARE = 0.02
_LARGEST_MASS_MOVED = 0.1
_RUNS, _AT_REST = 3, 0.002
# With more quotes rejected than this, several peaks are a sign of stale ones, which must not be hidden.
MOST_REJECTED_WITH_PEAKS = 0.1


def revise(attempt: Attempt, misses_many: bool) -> tuple[Attempt, list[str], list[str]]:
    """Return the attempt to publish, reasons to doubt it, and notes that cast no doubt."""
    doubts, notes = [], []
    if misses_many and attempt.task.options.robust:
        attempt, lag = _allow_for_noise(attempt)
        if lag:
            notes.append(f"the quotes contradict each other slightly, as a lag of {lag:.2g} in the forward would")
    if attempt.task.options.falling_tails and np.mean(attempt.solution.robustness == 0) <= MOST_REJECTED_WITH_PEAKS:
        attempt, settled = _level_peaks(attempt)
        if not settled:
            doubts.append(f"the quotes neither demand nor rule out the {count_peaks(attempt.solution.values)} peaks")
    return attempt, doubts, notes


def _allow_for_noise(attempt: Attempt) -> tuple[Attempt, float]:
    """Widen the tolerances by the shift of the density that explains nearly all misses, if most are harmless."""
    observations, support, solution = attempt.observations, attempt.support, attempt.solution
    below = np.interp(observations.strike, support.x, np.cumsum(solution.values * support.mass))
    delta = np.maximum(np.abs(observations.is_call - below), _LEAST_DELTA)
    lags = (np.abs(misses(observations, solution.prices)) - observations.tolerance) / delta
    leading, harmless = observations.is_lead & ~observations.is_bound, HARMLESS_LAG * observations.width
    heard = leading & (solution.robustness > 0)
    if not (heard.any() and np.quantile(lags[leading], _MOSTLY, method="higher") <= harmless):
        return attempt, 0.0
    lag = min(float(np.quantile(lags[heard], _NEARLY_ALL, method="higher")), harmless)
    if lag <= 0:
        return attempt, 0.0
    wider = observations._replace(tolerance=observations.tolerance + lag * delta)
    revised = _refit(attempt._replace(observations=wider), np.zeros(len(lags), np.bool_), NO_TURNS)
    return (revised, lag) if revised.solution.converged else (attempt._replace(iterations=revised.iterations), 0.0)


def _level_peaks(attempt: Attempt) -> tuple[Attempt, bool]:
    """Level the peaks one by one, the least first, until the quotes object. Also say whether that settles the shape.

    It does not if a peak can be spared, but only by a density that is quite another.
    """
    support, excluded = attempt.support, attempt.solution.robustness == 0
    while (peaks := count_peaks(attempt.solution.values)) > 1:
        height, other_turns = least_peak(attempt.solution.values)
        rival = _refit(attempt, excluded, support.x[other_turns] / attempt.observations.width)
        attempt = attempt._replace(iterations=rival.iterations)
        levelled = peaks - count_peaks(rival.solution.values)
        if _quotes_object(attempt, rival, height):
            return _without_memory(attempt, excluded) if attempt.solution.past_ed else (attempt, True)
        moved = np.abs(rival.solution.values - attempt.solution.values) @ support.mass / 2
        if not (rival.solution.converged and levelled > 0 and moved <= _LARGEST_MASS_MOVED):
            return attempt, False
        attempt = rival
    return attempt, True


def _without_memory(attempt: Attempt, excluded: Flags) -> tuple[Attempt, bool]:
    """The quotes may need a peak only to make up for a memory that no longer holds."""
    alone = _refit(attempt._replace(prior=NO_PRIOR), excluded, NO_TURNS)
    if alone.solution.converged and count_peaks(alone.solution.values) < count_peaks(attempt.solution.values):
        return _level_peaks(alone)
    return attempt._replace(iterations=alone.iterations), True


def _quotes_object(attempt: Attempt, rival: Attempt, height: float) -> bool:
    """Whether the rival, which lacks a peak of this height, leaves more than a few spreads or fits the mids worse."""
    rise, trust = _squares(rival) - _squares(attempt), attempt.solution.robustness
    if np.mean(rise[trust > 0] > 1) > _STRAY_SHARE:
        return True
    return bool(height >= _MAIN_PEAK and trust @ rise > _EVIDENCE_FOR_PEAK * attempt.solution.noise)


def _squares(attempt: Attempt) -> Floats:
    return np.square(misses(attempt.observations, attempt.solution.prices) / attempt.observations.tolerance)


def _refit(attempt: Attempt, excluded: Flags, turns: Floats) -> Attempt:
    solution, iterations, method = attempt.solution, attempt.iterations, method_of(attempt.task.options)
    for _ in range(_RUNS):
        earlier = solution.values
        solution = solve(
            attempt.observations, attempt.support, method, solution.body, turns,
            solution.eta, solution.smoothing, excluded, True, attempt.prior,
        )  # fmt: skip
        iterations += solution.iterations
        # A tail beyond the strikes may creep on for ever, while a whole run no longer moves any probability.
        if solution.converged or np.abs(np.cumsum((solution.values - earlier) * attempt.support.mass)).max() < _AT_REST:
            return attempt._replace(solution=solution._replace(converged=True), iterations=iterations)
    return attempt._replace(solution=solution, iterations=iterations)
