"""Runs the iteration on a problem: cold, warm, or with the memory as a prior."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.memory import Memory
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.solver.iteration import Solution, solve
from despd_stream.estimator.solver.problem import Problem, method_of
from despd_stream.estimator.solver.step import NO_PRIOR, Prior
from despd_stream.estimator.solver.support import carried_eta, cold_eta
from despd_stream.estimator.warm_start import WarmStart

NO_TURNS, NO_QUOTES = np.empty(0), np.empty(0, np.bool_)

# Robust weights deal with this share of stale quotes unaided. A larger share is searched, and up to the second figure
# it is then taken as known, so that the same few quotes are not searched again at every snapshot.
_FEW_STALE, _MOST_KNOWN_STALE = 0.03, 0.1
# With fewer bids out of the money, several densities fit, and a warm start would choose among them by its past.
_FEWEST_BIDS_FOR_WARM = 6
# How far the mean may end from the centre of the support, in widths.
_OFF_CENTRE = 0.15
# The memory's drift is inflated by this multiple of the surprise. Beyond the second figure the memory is dropped.
_INFLATION, _MOST_INFLATION = 20.0, 5000.0


class Estimate(NamedTuple):
    """A solution, with the problem and the prior that led to it.

    `stood` is how long each quote has stood unchanged, if there was a memory to tell. `stale` quotes were left out of
    the problem for their age. With `doubtful_peaks`, the quotes leave the number of peaks open.
    """

    problem: Problem
    solution: Solution
    warm: bool
    prior: Prior = NO_PRIOR
    stood: Floats | None = None
    stale: int = 0
    doubtful_peaks: bool = False

    @property
    def stale_share(self) -> float:
        """The share of stale quotes that a later fit may accept without a search, or 0 if this fit had too many."""
        return self.solution.stale_share if self.solution.stale_share <= _MOST_KNOWN_STALE else 0.0

    def is_settled(self, earlier: "WarmStart | Memory | Solution | None" = None) -> bool:
        """Tell whether the run converged near the centre, with at most a few more stale quotes than `earlier`."""
        known, solution = earlier.stale_share if earlier else 0.0, self.solution
        return solution.converged and solution.stale_share <= known + _FEW_STALE and self.is_centred()

    def is_centred(self) -> bool:
        is_given = self.problem.reading.chain.forward is not None
        return is_given or not abs(self.solution.mean) > _OFF_CENTRE * self.problem.observations.width


class Solver:
    """Makes all the runs of one fit, and counts their iterations."""

    def __init__(self, options: FitOptions) -> None:
        self.options, self.method, self.iterations = options, method_of(options), 0

    def has_patience(self) -> bool:
        """Tell whether another run may begin. The limit keeps a hopeless chain from holding a worker for long."""
        return self.iterations < 2 * self.method.max_iterations

    def run(
        self,
        problem: Problem,
        start: tuple[Floats, float] | None = None,
        excluded: Flags = NO_QUOTES,
        prior: Prior = NO_PRIOR,
        turns: Floats = NO_TURNS,
    ) -> Solution:
        """Iterate once to convergence: warm from the η and λ of `start`, or else cold."""
        eta, lambda_ = start or (cold_eta(problem.support.position), math.nan)
        if not isinstance(self.options.smoothing, str):
            lambda_ = float(self.options.smoothing)
        given = problem.observations[:], problem.support[:], self.method[:], prior[:]
        solution = solve(given, problem.body, turns, eta, lambda_, excluded, start is not None)
        self.iterations += solution.iterations
        return solution

    def track(self, problem: Problem, previous: WarmStart | None, memory: Memory | None) -> Estimate:
        """Solve from the previous fit if there is one, with the memory as a prior if there is one."""
        start = previous and (carried_eta(problem.support, previous.position, previous.eta), previous.lambda_)
        if memory:
            return self.run_with_memory(problem, memory, start)
        if start and np.count_nonzero(problem.reading.quotes.bid[problem.observations.is_lead]) < _FEWEST_BIDS_FOR_WARM:
            start = None
        return Estimate(problem, self.run(problem, start), start is not None)

    def run_with_memory(
        self, problem: Problem, memory: Memory, start: tuple[Floats, float] | None, excluded: Flags = NO_QUOTES
    ) -> Estimate:
        """Make one step of the Kalman filter: predict the prior, then update it with the present quotes.

        While the quotes contradict the prior, its covariance is inflated by the size of the surprise.
        """
        inflation = 1.0
        while inflation < _MOST_INFLATION:
            prior, expected, stood = memory.predict(problem, inflation)
            start = start or (expected, memory.lambda_)
            solution = self.run(problem, start, excluded, prior)
            if solution.surprise <= 1:
                return Estimate(problem, solution, True, prior, stood)
            inflation *= _INFLATION * solution.surprise
        return Estimate(problem, self.run(problem, start, excluded), True, NO_PRIOR, stood)

    def rerun(self, estimate: Estimate, excluded: Flags = NO_QUOTES, turns: Floats = NO_TURNS) -> Estimate:
        """Solve again from an estimate's solution, after its problem has been changed or with `turns` imposed."""
        solution, mass = estimate.solution, estimate.problem.support.mass
        for _ in range(3):
            before = solution.phi
            solution = self.run(estimate.problem, (solution.eta, solution.lambda_), excluded, estimate.prior, turns)
            # A tail beyond the strikes may creep on for ever, while a whole run no longer moves any probability.
            if solution.converged or np.abs(np.cumsum((solution.phi - before) * mass)).max() < 0.002:
                return estimate._replace(solution=solution._replace(converged=True))
        return estimate._replace(solution=solution)
