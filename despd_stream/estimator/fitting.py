"""From a chain of quotes to its density."""

import time

import numpy as np

from despd_stream.estimator.ages import find_stale
from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.density import Density
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.memory import Memory, can_remember
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.quotes.assumed_rate import AssumedRate
from despd_stream.estimator.quotes.frame import first_forward
from despd_stream.estimator.quotes.parity import forward_in_order, read
from despd_stream.estimator.quotes.restating import restate
from despd_stream.estimator.quotes.screening import REASONS
from despd_stream.estimator.quotes.units import check_unit
from despd_stream.estimator.result import Fit
from despd_stream.estimator.rounding import round_significant
from despd_stream.estimator.solver.peaks import count_peaks
from despd_stream.estimator.solver.search import Attempt, Task, search
from despd_stream.estimator.solver.weighting import misses
from despd_stream.estimator.warm_start import WarmStart

_DEFAULT_OPTIONS = FitOptions()
_FEWEST_BIDS = 3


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
    began = time.perf_counter()
    start = previous.warm_start if isinstance(previous, Fit) else previous
    if not (start is None or isinstance(start, WarmStart)):
        raise TypeError(f"previous must be an earlier Fit, not {type(start).__name__}; options go in options=")
    past, marks = _usable(memory, chain, options), np.fmax(chain.bid, 0.0) + chain.ask
    restated = restate(chain, start.premiums if start else None, options.rate)
    attempt, dropped = _attempt(restated.chain, options, marks, start, past)
    if chain.age is not None and options.robust and attempt.is_troubled():
        rows, whole = attempt.task.quotes.row, restated.chain
        stale = find_stale(attempt, chain.age[rows], lambda kept: _attempt(_only(whole, rows[kept]), options, marks)[0])
        if stale is not None:
            attempt, count = _attempt(_only(whole, rows[~stale]), options, marks, start, past)[0], int(stale.sum())
            dropped[REASONS.index("stale")] = count
            note = f"{count} quotes are left out as stale: newer ones contradict them"
            restated = restated._replace(notes=(*restated.notes, note))
    quotes, parity = attempt.task.quotes, attempt.task.parity
    assumed = AssumedRate.of(restated.chain, quotes, parity, options.rate)
    result = Fit(restated, quotes, dropped, attempt, parity.discount, assumed)
    result.seconds = time.perf_counter() - began
    return result


def _attempt(
    chain: Chain, options: FitOptions, marks: Floats, start: WarmStart | None = None, past: Memory | None = None
) -> tuple[Attempt, Integers]:
    """Also return the count of quotes dropped for each of `REASONS`."""
    quotes, dropped, parity = read(chain, options.rate, bool(options.zero_bids_as_bounds))
    bids = np.count_nonzero(quotes.bid)
    if bids < _FEWEST_BIDS:
        crossed = dropped[REASONS.index("crossed")]
        if crossed > len(chain) / 2:
            raise NoFitError(f"the bid is above the ask in {crossed} of {len(chain)} quotes; are the two swapped?")
        raise NoFitError(
            f"too few quotes: {bids} of {len(chain)} have a bid and an ask, and a fit needs {_FEWEST_BIDS}"
        )
    check_unit(quotes, parity)
    centre = first_forward(quotes, parity) if chain.forward is None else chain.forward
    task = Task(quotes, parity, chain.forward is not None, options, chain.years, marks)
    return search(task, centre, start, past), dropped


def _only(chain: Chain, rows: Integers) -> Chain:
    """The chain with its other quotes withdrawn."""
    ask = np.zeros(len(chain))
    ask[rows] = chain.ask[rows]
    return Chain(chain.strike, chain.is_call, chain.bid, ask, chain.years, chain.forward, chain.discount, chain.tick)


def _usable(memory: Fit | Memory | None, chain: Chain, options: FitOptions) -> Memory | None:
    past = memory.remembered if isinstance(memory, Fit) else memory
    if not (past is None or isinstance(past, Memory)):
        raise TypeError(f"memory must be an earlier Fit, not {type(past).__name__}")
    return past if past and can_remember(options) and past.applies_at(chain.years) else None


def warm_up() -> None:
    """Load every kernel, or compile it, by fitting a synthetic chain of calls alone and reading the result."""
    strike = np.arange(80.0, 111.0)
    price = 3 * np.logaddexp(0, (100 - strike) / 3)
    chain = Chain(strike, strike > 0, price - 0.05, price + 0.05, years=0.1)
    result = fit(chain, memory=fit(chain))
    fit(chain, previous=result)
    result.quantile_se(0.5), result.cdf(100.0), result.price_band(100.0, True), Density(result.x, result.values, 100, 1)
    result.influence_se(result.x[None, :].copy())
    attempt = _attempt(chain, _DEFAULT_OPTIONS, chain.ask)[0]
    (
        misses(attempt.observations, attempt.solution.prices),
        count_peaks(result.values),
        forward_in_order(chain.strike, chain.is_call, chain.bid, chain.ask, None, chain.years),
        round_significant(result.values, 6),
    )
