"""From a chain of quotes to its density."""

import time

import numpy as np

from despd_stream.estimator.ages import find_stale
from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.memory import Memory, can_remember
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.quotes.assumed_rate import AssumedRate
from despd_stream.estimator.quotes.frame import first_forward
from despd_stream.estimator.quotes.parity import find_parity
from despd_stream.estimator.quotes.restating import restate
from despd_stream.estimator.quotes.screening import REASONS, Quotes, screen
from despd_stream.estimator.quotes.units import check_unit
from despd_stream.estimator.result import Fit
from despd_stream.estimator.rounding import round_nodes, round_significant
from despd_stream.estimator.solver.peaks import count_peaks
from despd_stream.estimator.solver.search import Attempt, Task, search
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
    chain, age = restated.chain, chain.age
    quotes, dropped = screen(chain, bool(options.zero_bids_as_bounds))
    bids = np.count_nonzero(quotes.bid)
    if bids < _FEWEST_BIDS:
        crossed = dropped[REASONS.index("crossed")]
        if crossed > len(chain) / 2:
            raise NoFitError(f"the bid is above the ask in {crossed} of {len(chain)} quotes; are the two swapped?")
        raise NoFitError(
            f"too few quotes: {bids} of {len(chain)} have a bid and an ask, and a fit needs {_FEWEST_BIDS}"
        )
    attempt = _attempt(quotes, chain, options, marks, start, past)
    if age is not None and options.robust and attempt.is_troubled():
        every = quotes
        stale = find_stale(attempt, age[quotes.row], lambda kept: _attempt(_only(every, kept), chain, options, marks))
        if stale is not None:
            quotes, dropped[REASONS.index("stale")] = _only(quotes, ~stale), np.count_nonzero(stale)
            attempt = _attempt(quotes, chain, options, marks, start, past)
            note = f"{np.count_nonzero(stale)} quotes are left out as stale: newer ones contradict them"
            restated = restated._replace(notes=(*restated.notes, note))
    parity = attempt.task.parity
    assumed = AssumedRate.of(chain, quotes, parity, options.rate)
    result = Fit(restated, quotes, dropped, attempt, parity.discount, assumed)
    result.seconds = time.perf_counter() - began
    return result


def _attempt(
    quotes: Quotes,
    chain: Chain,
    options: FitOptions,
    marks: Floats,
    start: WarmStart | None = None,
    past: Memory | None = None,
) -> Attempt:
    parity = find_parity(quotes, chain, options.rate)
    check_unit(quotes, parity)
    centre = first_forward(quotes, parity) if chain.forward is None else chain.forward
    return search(Task(quotes, parity, chain.forward is not None, options, chain.years, marks), centre, start, past)


def _only(quotes: Quotes, kept: Flags) -> Quotes:
    return Quotes._make(column[kept] for column in quotes)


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
    result.quantile_se(0.5), result.pdf_band(), result.cdf(100.0), result.price(100.0, True)
    count_peaks(result.values), round_nodes(result.x, 6), round_significant(result.values, 6)
