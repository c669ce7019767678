"""Which starts the solver is given, and which of their results is kept."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator import support as supports
from despd_stream.estimator.arrays import Flags
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.frame import width_at_the_money
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.problem import Observations, method_of, observe
from despd_stream.estimator.screening import Quotes
from despd_stream.estimator.solver import Solution, solve
from despd_stream.estimator.start import carried_eta, cold_eta
from despd_stream.estimator.support import Support
from despd_stream.estimator.warm_start import WarmStart

TUNE = np.zeros(40)
for _k, _v in {
    0: 2,
    1: 0.2,
    2: 6,
    3: 1.5,
    4: 1.5,
    5: 5,
    6: 2,
    7: -4,
    8: 3,
    9: 1.0,
    10: 1e3,
    11: 0.3,
    12: 2,
    13: 2,
    14: 0.3,
    15: 0.08,
    16: 1.1,
    17: 0.1,
    18: 0.1,
    19: 3,
    20: 2,
    21: 20,
    22: 3,
    23: 0.1,
    24: 5,
    25: 12,
    26: 1,
    27: 0.1,
}.items():
    TUNE[_k] = _v


class Attempt(NamedTuple):
    observations: Observations
    support: Support
    solution: Solution
    warm: bool
    iterations: int


def search(
    quotes: Quotes,
    centre: float,
    discount: float,
    disputed: Flags,
    forward_known: bool,
    previous: WarmStart | None,
    options: FitOptions,
) -> Attempt:
    width = width_at_the_money(quotes, centre, discount)
    if not width > 0:
        raise NoFitError("no quote shows any time value")
    observations = observe(quotes, centre, width, discount, forward_known, bool(options.zero_bids_as_bounds))
    if options.support == "adaptive":
        support = supports.adaptive_support(quotes, centre, width, TUNE)
    elif options.support == "uniform":
        support = supports.uniform_support(quotes, centre, width, options.nodes)
    else:
        support = supports.gauss_legendre_support(quotes, centre, width, options.nodes)
    method = method_of(options)
    fixed = math.nan if isinstance(options.smoothing, str) else float(options.smoothing)
    none = np.zeros(len(disputed), np.bool_)
    spent = 0
    if previous is not None:
        eta = carried_eta(support.position, previous.position, previous.eta)
        solution = solve(
            observations, support, method, eta, previous.smoothing if math.isnan(fixed) else fixed, none, True, TUNE
        )
        spent = solution.iterations
        if solution.converged and solution.robustness.min() > 0:
            return Attempt(observations, support, solution, True, spent)
    solution = solve(observations, support, method, cold_eta(support.position, TUNE), fixed, none, False, TUNE)
    return Attempt(observations, support, solution, False, spent + solution.iterations)
