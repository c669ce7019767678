"""Which starts the solver is given, and which of their results is kept.

A clean chain takes one run, warm if it can be. Only a result that is strained by its quotes brings on the others.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.memory import Memory, can_remember
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.quotes.parity import Parity
from despd_stream.estimator.quotes.screening import Quotes
from despd_stream.estimator.solver.iteration import Solution, solve
from despd_stream.estimator.solver.peaks import NO_TURNS
from despd_stream.estimator.solver.prediction import note_standing, recall
from despd_stream.estimator.solver.problem import NARROWEST, WIDEST, Observations, lay_out, method_of
from despd_stream.estimator.solver.staleness import implausibility, suspicions
from despd_stream.estimator.solver.step import NO_PRIOR, Prior
from despd_stream.estimator.solver.support import (
    Support,
    carried_eta,
    cold_eta,
    gauss_legendre_support,
    uniform_support,
)
from despd_stream.estimator.solver.weighting import misses
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.measures import curve

_EASY_STRAIN, _MOST_KNOWN_STRAIN = 0.01, 0.1
_NOT_CONVERGED_COST = 5.0
_FEWEST_BIDS_FOR_WARM = 6
# In widths: where the tails begin, and how far the mean may end from the centre before the support is moved.
_BODY = (-4.0, 3.0)
_OFF_CENTRE = 0.15
_RECENTRINGS = 2
_NO_REACH = (0.0, 0.0)
_HASTES = (1.0, 30.0, 1000.0)
_SURPRISE = 3.0


class Task(NamedTuple):
    """`marks` are bid plus ask of each row of the chain as it was given, and show which quotes have changed."""

    quotes: Quotes
    parity: Parity
    forward_known: bool
    options: FitOptions
    years: float
    marks: Floats


class Attempt(NamedTuple):
    """The result that is kept. `iterations` counts those of all runs, and `strain` is for the next warm start."""

    observations: Observations
    support: Support
    solution: Solution
    warm: bool
    iterations: int
    strain: float
    task: Task
    prior: Prior
    reach: tuple[float, float]
    stood: Floats | None

    def is_troubled(self) -> bool:
        solution = self.solution
        return not solution.converged or solution.strain > 0 or bool(solution.robustness.min() < 1)

    def remember(self) -> Memory | None:
        observations, solution, task = self.observations, self.solution, self.task
        if not can_remember(task.options):
            return None
        stood = np.zeros(len(solution.prices)) if self.stood is None else self.stood
        standing, reach = note_standing(
            task.quotes, task.marks, observations, solution.prices, solution.robustness, stood, self.reach
        )
        return Memory(
            self.support.position, solution.eta, self.prior, standing, reach, task.years,
            observations.centre + solution.mean, solution.mean / observations.width, observations.width,
            solution.smoothing, solution.noise, self.strain,
        )  # fmt: skip


def search(task: Task, centre: float, previous: WarmStart | None, memory: Memory | None) -> Attempt:
    if memory is None:
        return _search_alone(_Setting(task, centre, 0, _NO_REACH), previous)[1]
    setting = _Setting(task, centre, 0, memory.reach_at(task.years))
    prior, eta = setting.recall(memory, 1.0)
    start = previous or memory
    if previous is not None:
        eta = carried_eta(setting.support.position, previous.position, previous.eta)
    solution = setting.run(eta, start.smoothing, prior=prior)
    if _is_easy(solution, start.strain) and setting.is_centred(solution) and _agrees(solution):
        return setting.attempt(solution, True, min(start.strain, solution.strain), prior)

    # The present quotes are heard alone, and the past is let back in only as far as they allow.
    setting, alone = _search_alone(setting, previous)
    found = alone.solution
    for haste in _HASTES:
        prior = setting.recall(memory, haste)[0]
        solution = setting.run(
            found.eta, found.smoothing, found.robustness == 0, setting.wider_body(found), prior=prior
        )
        if _is_easy(solution, found.strain) and _agrees(solution):
            return setting.attempt(solution, alone.warm, alone.strain, prior)
    return alone._replace(iterations=setting.iterations)


def _search_alone(setting: "_Setting", previous: WarmStart | None) -> tuple["_Setting", Attempt]:
    if previous is not None and not setting.is_thin():
        solution = setting.run(
            carried_eta(setting.support.position, previous.position, previous.eta), previous.smoothing
        )
        if _is_easy(solution, previous.strain) and setting.is_centred(solution):
            return setting, setting.attempt(solution, True, min(previous.strain, solution.strain))
    solution = setting.best_from_cold()
    for _ in range(_RECENTRINGS):
        if setting.is_centred(solution) or not setting.has_patience():
            break
        # Parity was misled, as it is when one side lags, and with it the choice of the quotes that lead.
        setting = _Setting(setting.task, setting.observations.centre + solution.mean, setting.iterations, setting.reach)
        solution = setting.best_from_cold()
    if not math.isfinite(solution.ed + solution.mean):
        raise NoFitError("the quotes contradict each other too much to determine a density")
    return setting, setting.attempt(solution, False, solution.strain if solution.strain <= _MOST_KNOWN_STRAIN else 0.0)


def _agrees(solution: Solution) -> bool:
    """Whether the past costs the present quotes no more than chance would: a χ² with their effective dimension."""
    freedom = solution.ed + solution.past_ed
    return solution.drag <= freedom + _SURPRISE * math.sqrt(2 * freedom)


def _is_easy(solution: Solution, known_strain: float = 0.0) -> bool:
    return solution.converged and solution.strain <= known_strain + _EASY_STRAIN


class _Setting:
    """A task laid out around one centre, on which the solver can be run."""

    def __init__(self, task: Task, centre: float, iterations: int, reach: tuple[float, float]) -> None:
        quotes, discount, options = task.quotes, task.parity.discount, task.options
        self.task, self.iterations, self.reach = task, iterations, reach
        is_adaptive, bounds = options.support == "adaptive", bool(options.zero_bids_as_bounds)
        width, self.support, self.observations = lay_out(
            quotes, centre, discount, reach, task.forward_known and is_adaptive, bounds
        )
        self.width = width
        if not width > NARROWEST * centre:
            raise NoFitError("no quote has a bid and shows time value")
        if not width < WIDEST * centre:
            raise NoFitError(f"the prices are too high for options on a forward of {centre:.6g}; are the units right?")
        if not is_adaptive:
            paper_support = uniform_support if options.support == "uniform" else gauss_legendre_support
            self.support = paper_support(quotes, centre, width, options.nodes)
        self.method = method_of(options)
        self.body = (max(_BODY[0], -0.8 * centre / width), _BODY[1]) if options.falling_tails else (-math.inf, math.inf)
        self.stood: Floats | None = None
        self.nobody = np.zeros(len(quotes.strike), np.bool_)

    def is_thin(self) -> bool:
        """Whether so few quotes lead that several densities fit them, and a warm start would pick one by its past."""
        return bool(np.count_nonzero(self.task.quotes.bid[self.observations.is_lead]) < _FEWEST_BIDS_FOR_WARM)

    def is_centred(self, solution: Solution) -> bool:
        return self.task.forward_known or not abs(solution.mean) > _OFF_CENTRE * self.width

    def has_patience(self) -> bool:
        """Whether another run may be begun, so that a hopeless chain cannot hold a worker for long."""
        return self.iterations < 2 * self.method.max_iterations

    def run(
        self,
        eta: Floats | None = None,
        smoothing: float = math.nan,
        excluded: Flags | None = None,
        body: tuple[float, float] | None = None,
        prior: Prior = NO_PRIOR,
    ) -> Solution:
        """Run the solver once: warm from `eta` and `smoothing`, or else cold."""
        chosen = self.task.options.smoothing
        solution = solve(
            self.observations,
            self.support,
            self.method,
            body or self.body,
            NO_TURNS,
            cold_eta(self.support.position) if eta is None else eta,
            smoothing if isinstance(chosen, str) else float(chosen),
            self.nobody if excluded is None else excluded,
            eta is not None,
            prior,
        )
        self.iterations += solution.iterations
        return solution

    def recall(self, memory: Memory, haste: float) -> tuple[Prior, Floats]:
        move = memory.move_to(self.task.years, self.observations.centre, self.width, haste)
        quotes, marks = self.task.quotes, self.task.marks
        prior, expected, self.stood = recall(
            memory.position, memory.eta, memory.past, memory.standing, quotes, marks, self.support, move
        )
        return prior, expected

    def attempt(self, solution: Solution, warm: bool, strain: float, prior: Prior = NO_PRIOR) -> Attempt:
        return Attempt(
            self.observations,
            self.support,
            solution,
            warm,
            self.iterations,
            strain,
            self.task,
            prior,
            self.reach,
            self.stood,
        )

    def best_from_cold(self) -> Solution:
        plain = self.run()
        if _is_easy(plain) or not self.method.robust:
            return plain
        candidates = [plain]
        for suspects in suspicions(self.observations, self.task.parity.disputed):
            if self.has_patience():
                candidates.append(self._run_without(suspects))
        body = self.wider_body(plain)
        if body != self.body and self.has_patience():
            candidates.append(self.run(body=body))
        return min(candidates, key=self._cost)

    def _run_without(self, suspects: Flags) -> Solution:
        """Fit the others, then take back the suspects that this fit reprices inside their spreads."""
        solution = self.run(excluded=suspects)
        guilty = suspects & (np.abs(misses(self.observations, solution.prices)) > self.observations.tolerance)
        return solution if (guilty == suspects).all() else self.run(solution.eta, solution.smoothing, guilty)

    def wider_body(self, solution: Solution) -> tuple[float, float]:
        """Room for a far second peak: a tail that still holds a few percent of the mass need not fall yet."""
        x, values = self.support.x, solution.values.copy()
        low, high = curve.quantiles(x, values, curve.accumulate(x, values), np.array([0.015, 0.985])) / self.width
        return min(self.body[0], float(low)), max(self.body[1], float(high))

    def _cost(self, solution: Solution) -> float:
        cost = implausibility(self.observations, self.support.x, solution)
        return math.inf if math.isnan(cost) else cost + _NOT_CONVERGED_COST * (not solution.converged)
