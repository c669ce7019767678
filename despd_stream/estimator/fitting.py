"""Fits a density to a chain of quotes. `fit` lists every step."""

import time

import numpy as np

from despd_stream.estimator.chain import Chain
from despd_stream.estimator.density import Density
from despd_stream.estimator.memory import Memory, can_remember
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.peaks import level_false_peaks
from despd_stream.estimator.quotes.parity import forward_in_order
from despd_stream.estimator.quotes.restating import restate
from despd_stream.estimator.result import Fit
from despd_stream.estimator.rounding import round_nodes, round_significant
from despd_stream.estimator.solver.penalty import find_peaks
from despd_stream.estimator.solver.problem import pose, read_quotes
from despd_stream.estimator.solver.runs import Solver
from despd_stream.estimator.solver.support import carried_eta
from despd_stream.estimator.stale import allow_for_lag, resolve_conflict, with_lag
from despd_stream.estimator.warm_start import WarmStart

_DEFAULT_OPTIONS = FitOptions()


def fit(
    chain: Chain,
    previous: Fit | WarmStart | None = None,
    options: FitOptions = _DEFAULT_OPTIONS,
    memory: Fit | Memory | None = None,
) -> Fit:
    """Estimate the state price density of one maturity.

    Args:
        chain: The quotes.
        previous: An earlier fit of the same maturity, to start from. It saves time, and is dropped if it misleads.
        options: The choices within the estimator.
        memory: An earlier fit of the same maturity, whose quotes and memory inform this one as far as they still
            apply. The chains' `years` tell how much time has passed.

    Raises:
        NoFitError: If the quotes do not determine a density. A doubtful one is returned, with status `degraded`.
    """
    if not isinstance(chain, Chain):
        raise TypeError(f"fit takes one Chain, not {type(chain).__name__}; fit_surface takes a dict of chains")
    began, solver = time.perf_counter(), Solver(options)
    start, past = _warm_start(previous), _usable_memory(memory, chain, options)

    # 1. Restate American and coin quotes as European ones in cash.
    restated = restate(chain, start.premiums if start else None, options.rate)
    # 2. Screen the quotes, widen each for the market's move since it was last right, and apply put-call parity.
    reading = read_quotes(restated.chain, options, chain)
    # 3. Lay out the nodes and the spline basis around the forward (section 2.5).
    problem = pose(reading, options, past.reach_at(chain.years) if past else (0.0, 0.0))
    if past and past.lag:
        problem = with_lag(problem, carried_eta(problem.support, past.position, past.eta), past.lag)
    # 4. Iterate equation 8 from the previous η, with the memory as a prior. Most fits need nothing more.
    estimate = solver.track(problem, start, past)
    # 5. If many quotes are missed by far, find the stale ones and fit the others.
    if not estimate.is_settled(start or past):
        estimate = resolve_conflict(solver, estimate, start or past, past)
    # 6. If many are missed slightly, widen them all by the lag that explains it.
    estimate = allow_for_lag(solver, estimate)
    # 7. Level any peak that the quotes do not demand.
    estimate = level_false_peaks(solver, estimate)
    # 8. Publish the curve, and judge it against the quotes.
    result = Fit(restated, estimate, solver)
    result.seconds = time.perf_counter() - began
    return result


def _warm_start(previous: Fit | WarmStart | None) -> WarmStart | None:
    start = previous.warm_start if isinstance(previous, Fit) else previous
    if not (start is None or isinstance(start, WarmStart)):
        raise TypeError(f"previous must be an earlier Fit, not {type(start).__name__}; options go in options=")
    return start


def _usable_memory(memory: Fit | Memory | None, chain: Chain, options: FitOptions) -> Memory | None:
    past = memory.remembered if isinstance(memory, Fit) else memory
    if not (past is None or isinstance(past, Memory)):
        raise TypeError(f"memory must be an earlier Fit, not {type(past).__name__}")
    return past if past and can_remember(options) and past.applies_at(chain.years) else None


def warm_up() -> None:
    """Load or compile the kernels, by fitting synthetic chains that take each path."""
    strike = np.tile(np.arange(80.0, 121.0), 2)
    is_call = np.arange(len(strike)) < len(strike) // 2
    price = 3 * np.logaddexp(0, np.where(is_call, 100 - strike, strike - 100) / 3)
    bid, ask = np.maximum(price - 0.05, 0), price + 0.05
    calls = Chain(strike[is_call], is_call[is_call], bid[is_call], ask[is_call], years=0.1)
    result = fit(calls, memory=fit(calls))
    stale = 0.5 * (~is_call & (strike < 95))
    fit(Chain(strike, is_call, bid + stale, ask + stale, 0.1, age=stale, moves=np.zeros((2, len(strike)))), result)
    fit(Chain(strike, is_call, bid + stale, ask + stale, 0.1))
    fit(Chain(strike, is_call, bid, ask, 0.1, exercise="unknown", spot=100.0))
    problem = pose(read_quotes(calls, _DEFAULT_OPTIONS, calls), _DEFAULT_OPTIONS, (0.0, 0.0))
    with_lag(problem, result.eta, 0.01), find_peaks(result.values), round_nodes(result.x, 6)
    pose(problem.reading, FitOptions(support="gauss_legendre", nodes=20), problem.reach)
    pose(problem.reading, FitOptions(support="uniform"), problem.reach)
    result.quantile_se(0.5), result.cdf(100.0), result.price_band(100.0, True), result.pdf_band()
    result.measure_se("width"), result.summary(np.array([0.5])), Density(strike[:2], ask[:2], 1, 1)
    forward_in_order(strike, is_call, bid, ask, None, 0.1), round_significant(result.values, 6)
