"""Prefers a density with one peak, and keeps another only if the quotes demand it. Most fits never come here."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.estimator.solver.penalty import find_peaks
from despd_stream.estimator.solver.runs import Estimate, Solver
from despd_stream.estimator.solver.step import NO_PRIOR
from despd_stream.estimator.solver.weighting import misses

# With more quotes rejected than this, several peaks are a sign of stale quotes, and levelling would hide it.
MOST_REJECTED_WITH_PEAKS = 0.1
# As evidence for a peak, no quote counts as tighter than this share of the upper quartile of so many neighbours.
_TIGHTEST, _NEIGHBOURS = 0.3, 9
# A peak stays if levelling it misses several quotes, and this share of all. It also stays if χ² rises by its 95th
# percentile, but only if it is this high beside the highest: lower down, ticks and stray orders shape the mids.
_STRAY_SHARE, _EVIDENCE, _MAIN_PEAK = 0.02, 3.84, 0.5
# Tight quotes contradict each other if a levelled density misses more than this share of all quotes.
_CONTRADICTORY_SHARE = 0.04
# Levelling a low peak, or a main one, may move so much probability before the shape counts as open.
_LARGEST_MASS_MOVED = (0.1, 0.03)


def level_false_peaks(solver: Solver, estimate: Estimate) -> Estimate:
    """Remove the peaks that the quotes do not require, least prominent first, and return the new estimate.

    Removal stops when it would make the fit to the quotes clearly worse. The result has `doubtful_peaks` if the quotes
    do not require a peak, but removing it gives a very different density.
    """
    if estimate.solution.peaks < 2 or not (solver.method.guided and solver.options.falling_tails):
        return estimate
    excluded, support = estimate.solution.robustness == 0, estimate.problem.support
    if excluded.mean() > MOST_REJECTED_WITH_PEAKS:
        return estimate
    # Peaks are judged on the present quotes alone, as they may only make up for a memory that no longer holds.
    alone = estimate._replace(prior=NO_PRIOR)
    best = solver.rerun(_with_even_spreads(alone), excluded)
    if best.solution.peaks >= estimate.solution.peaks:
        best = solver.rerun(alone, excluded)
    while best.solution.peaks > 1:
        height, other_turns = _least_peak(best.solution.phi)
        rival = solver.rerun(best, excluded, support.x[other_turns] / best.problem.observations.width)
        if _quotes_object(best, rival, height):
            break
        moved = np.abs(rival.solution.phi - best.solution.phi) @ support.mass / 2
        is_levelled = rival.solution.converged and rival.solution.peaks < best.solution.peaks
        if not is_levelled or moved > _LARGEST_MASS_MOVED[bool(height >= _MAIN_PEAK)]:
            return best._replace(doubtful_peaks=True)
        best = rival
    if best.solution.peaks >= estimate.solution.peaks:
        return estimate
    return _with_quoted_spreads(solver, best, estimate, excluded)


def _with_quoted_spreads(solver: Solver, levelled: Estimate, first: Estimate, excluded: Flags) -> Estimate:
    """Refit with the quoted spreads, allowing only the peaks that `levelled` has, and return the estimate.

    `levelled` is returned unchanged if the tight quotes contradict each other or the refit fails.
    """
    observations, solution = first.problem.observations, levelled.solution
    if np.mean((np.abs(misses(observations, solution.mu)) > observations.tolerance)[~excluded]) > _CONTRADICTORY_SHARE:
        return levelled
    turns = first.problem.support.x[_turns(solution.phi)] / observations.width
    exact = solver.rerun(levelled._replace(problem=first.problem), excluded, turns)
    return exact if exact.solution.converged and exact.solution.peaks == solution.peaks else levelled


def _with_even_spreads(estimate: Estimate) -> Estimate:
    """Return the estimate with wider tolerances for quotes that are far tighter than their neighbours.

    A curve can bend to meet any few tight quotes, so they are no evidence of a peak.
    """
    observations = estimate.problem.observations
    tolerance = observations.tolerance.copy()
    for kind in np.unique(observations.is_call):
        rows = observations.is_call == kind
        windows = sliding_window_view(np.pad(tolerance[rows], _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
        tolerance[rows] = np.maximum(tolerance[rows], _TIGHTEST * np.sort(windows)[:, 3 * _NEIGHBOURS // 4])
    return estimate._replace(problem=estimate.problem._replace(observations=observations._replace(tolerance=tolerance)))


def _turns(phi: Floats) -> Integers:
    """Return the nodes of the peaks and of the valleys between them, in order."""
    peaks = find_peaks(phi)
    return np.sort([*peaks, *(left + phi[left:right].argmin() for left, right in pairwise(peaks))])


def _least_peak(phi: Floats) -> tuple[float, Integers]:
    """Find the peak that rises least above a neighbouring valley.

    Return its height as a share of the highest peak's, and the nodes of the other peaks and valleys.
    """
    turns = _turns(phi)
    least = np.abs(np.diff(phi[turns])).argmin()
    return phi[turns[least : least + 2]].max() / phi.max(), np.delete(turns, [least, least + 1])


def _quotes_object(estimate: Estimate, rival: Estimate, height: float) -> bool:
    """Tell whether the quotes reject `rival`, a fit that lacks one peak of the given relative `height`.

    They reject it if it misses more than a few of them or, when the peak is a main one, fits their mids clearly worse.
    """
    observations, trust = estimate.problem.observations, estimate.solution.robustness
    before, after = (np.square(misses(observations, e.solution.mu) / observations.tolerance) for e in (estimate, rival))
    if np.count_nonzero((after - before)[trust > 0] > 1) > max(_STRAY_SHARE * np.count_nonzero(trust), 1):
        return True
    return bool(height >= _MAIN_PEAK and trust @ (after - before) > _EVIDENCE * estimate.solution.sigma2)
