"""Turns a chain into what the solver is given: observations, a support, and the method's choices as plain numbers."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Fields, Flags, Floats, Integers
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.quotes.frame import first_forward, width_at_the_money
from despd_stream.estimator.quotes.parity import Parity, read
from despd_stream.estimator.quotes.screening import FEWEST_BIDS, Screening, UsableQuotes
from despd_stream.estimator.quotes.units import check_unit
from despd_stream.estimator.solver.support import Support, adaptive_support, gauss_legendre_support, uniform_support
from despd_stream.jit import kernel

FIXED, SCHALL, AIC, BIC, GCV = range(5)
UNWEIGHTED, RATIO, SPREAD, AR1 = range(4)
_CRITERIA = {"schall": SCHALL, "aic": AIC, "bic": BIC, "gcv": GCV}
_WEIGHTING = {"none": UNWEIGHTED, "ratio": RATIO, "spread": SPREAD, "ar1": AR1}

# No price is trusted to a finer fraction of the density's width than the spline can follow.
_FINEST_TOLERANCE = 1e-4
# The possible widths, as shares of the forward.
_NARROWEST, _WIDEST = 1e-9, 3.0
# Where the tails begin, in widths from the forward.
_BODY = (-4.0, 3.0)

Contracts = tuple[Floats, Integers, Flags, Floats, Floats]
"""Each usable quote's strike and row, and the original chain's rights, bids and asks, which show what has changed."""


class Method(NamedTuple):
    """`FitOptions` as a kernel can read them.

    A `guided` method has prior beliefs about noise and roughness, which need spread weights and the adaptive support.
    """

    order: int
    criterion: int
    weighting: int
    robust: bool
    guided: bool
    max_iterations: int


class Observations(NamedTuple):
    """The data of equation 2: one row for each quote, undiscounted, with strikes measured from `centre`.

    `c` is the mid, or the ask where a quote with no bid `is_bound`. `tolerance` is the half-spread. `is_lead` marks
    the quotes out of the money, which follow the market most closely. If `mean_known`, the mean must be `centre`.
    """

    centre: float
    width: float
    strike: Floats
    is_call: Floats
    c: Floats
    tolerance: Floats
    is_bound: Flags
    is_lead: Flags
    mean_known: bool


class ScreenedChain(NamedTuple):
    """What a European `chain` in cash says before it is fitted. `original` is the chain as the caller gave it."""

    chain: Chain
    original: Chain
    quotes: UsableQuotes
    screening: Screening
    parity: Parity

    @property
    def contracts(self) -> Contracts:
        return self.quotes.strike, self.quotes.row, self.original.is_call, self.original.bid, self.original.ask


class Problem(NamedTuple):
    """A chain laid out around one forward, ready for the solver.

    The tails lie beyond `body`, and earlier bids have lain as far as `reach` below and above the forward. Every
    tolerance includes what a `lag` in the forward would do to the price. All three are in widths.
    """

    reading: ScreenedChain
    observations: Observations
    support: Support
    body: tuple[float, float]
    reach: tuple[float, float]
    lag: float = 0.0


@lru_cache(maxsize=32)
def method_of(options: FitOptions) -> Method:
    return Method(
        order=int(options.penalty_order),
        criterion=_CRITERIA[options.smoothing] if isinstance(options.smoothing, str) else FIXED,
        weighting=_WEIGHTING[str(options.weights)],
        robust=bool(options.robust),
        guided=options.support == "adaptive" and options.weights in ("spread", "ar1"),
        max_iterations=int(options.max_iterations),
    )


def read_quotes(chain: Chain, options: FitOptions, original: Chain) -> ScreenedChain:
    """Screen and widen the quotes and fit the parity line. Raise NoFitError if they cannot give a density."""
    quotes, screening, parity = read(chain, options.rate, bool(options.zero_bids_as_bounds))
    if screening.bids < FEWEST_BIDS:
        if screening.crossed > len(chain) / 2:
            raise NoFitError(
                f"the bid is above the ask in {screening.crossed} of {len(chain)} quotes; are the two swapped?"
            )
        raise NoFitError(
            f"too few quotes: {screening.bids} of {len(chain)} have a bid and an ask, and a fit needs {FEWEST_BIDS}"
        )
    check_unit(quotes, parity)
    return ScreenedChain(chain, original, quotes, screening, parity)


def pose(
    reading: ScreenedChain, options: FitOptions, reach: tuple[float, float], centre: float | None = None
) -> Problem:
    """Build the solver's problem, with its support and observations centred on `centre` or else on the forward."""
    quotes, given, is_adaptive = reading.quotes, reading.chain.forward, options.support == "adaptive"
    centre = centre or given or first_forward(quotes, reading.parity)
    mean_known, bounds = given is not None and is_adaptive, bool(options.zero_bids_as_bounds)
    width, support, observations = _lay_out(quotes[:], centre, reading.parity.discount, reach, mean_known, bounds)
    if not width > _NARROWEST * centre:
        raise NoFitError("no quote has a bid and shows time value")
    if not width < _WIDEST * centre:
        raise NoFitError(f"the prices are too high for options on a forward of {centre:.6g}; are the units right?")
    if not is_adaptive:
        paper_support = uniform_support if options.support == "uniform" else gauss_legendre_support
        support = paper_support(quotes, centre, width, options.nodes)
    body = (max(_BODY[0], -0.8 * centre / width), _BODY[1]) if options.falling_tails else (-math.inf, math.inf)
    return Problem(reading, observations, support, body, reach)


@kernel
def _lay_out(
    usable: Fields, centre: float, discount: float, reach: tuple[float, float], mean_known: bool, bounds: bool
) -> tuple[float, Support, Observations]:
    """Return the at-the-money width, the adaptive support and the observations.

    If the width is outside the possible range, the support and the observations must not be used.
    """
    quotes = UsableQuotes(*usable)
    found, size = width_at_the_money(quotes, centre, discount), len(quotes.strike)
    width = found if _NARROWEST * centre < found < _WIDEST * centre else centre
    strike, is_call, c, tolerance = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    is_bound, is_lead = np.empty(size, np.bool_), np.empty(size, np.bool_)
    for i in range(size):
        strike[i], is_call[i] = quotes.strike[i] - centre, quotes.is_call[i]
        is_bound[i] = bounds and quotes.bid[i] == 0
        is_lead[i] = quotes.is_call[i] == (strike[i] > 0)
        c[i] = (quotes.ask[i] if is_bound[i] else (quotes.bid[i] + quotes.ask[i]) / 2) / discount
        tolerance[i] = max(quotes.half_spread[i] / discount, _FINEST_TOLERANCE * width)
    observations = Observations(centre, width, strike, is_call, c, tolerance, is_bound, is_lead, mean_known)
    return found, adaptive_support(quotes, centre, width, reach), observations
