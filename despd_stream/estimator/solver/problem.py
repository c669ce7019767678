"""What the solver is given: the observations, and the method's choices as plain numbers."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.quotes.frame import width_at_the_money
from despd_stream.estimator.quotes.screening import Quotes
from despd_stream.estimator.solver.support import Support, adaptive_support
from despd_stream.jit import kernel

FIXED, SCHALL, AIC, BIC, GCV = range(5)
UNWEIGHTED, RATIO, SPREAD, AR1 = range(4)
_SMOOTHING = {"schall": SCHALL, "aic": AIC, "bic": BIC, "gcv": GCV}
_WEIGHTING = {"none": UNWEIGHTED, "ratio": RATIO, "spread": SPREAD, "ar1": AR1}

# No price is trusted to a finer fraction of the density's width than the spline can follow.
_FINEST_TOLERANCE = 1e-4
# The possible widths, as shares of the forward.
NARROWEST, WIDEST = 1e-9, 3.0


class Method(NamedTuple):
    """`guided` adds the beliefs about noise and roughness that the adaptive support's fixed scale makes possible."""

    order: int
    smoothing: int
    weighting: int
    robust: bool
    guided: bool
    max_iterations: int


class Observations(NamedTuple):
    """One row per quote, undiscounted, with strikes measured from `centre`; `width` is the density's rough spread.

    `target` is the mid, or the ask where the quote `is_bound`. `tolerance` is the half-spread. `is_lead` marks the
    quotes out of the money, which follow the market most closely. If `mean_known`, the mean is to be `centre`.
    """

    centre: float
    width: float
    strike: Floats
    is_call: Floats
    target: Floats
    tolerance: Floats
    is_bound: Flags
    is_lead: Flags
    mean_known: bool


@lru_cache(maxsize=32)
def method_of(options: FitOptions) -> Method:
    return Method(
        order=int(options.penalty_order),
        smoothing=_SMOOTHING[options.smoothing] if isinstance(options.smoothing, str) else FIXED,
        weighting=_WEIGHTING[str(options.weights)],
        robust=bool(options.robust),
        guided=options.support == "adaptive" and options.weights in ("spread", "ar1"),
        max_iterations=int(options.max_iterations),
    )


@kernel
def lay_out(
    quotes: Quotes,
    centre: float,
    discount: float,
    reach: tuple[float, float],
    mean_known: bool,
    zero_bids_as_bounds: bool,
) -> tuple[float, Support, Observations]:
    """The width, the adaptive support and the observations. The last two mean nothing unless the width is possible."""
    found = width_at_the_money(quotes, centre, discount)
    width = found if NARROWEST * centre < found < WIDEST * centre else centre
    observations = observe(quotes, centre, width, discount, mean_known, zero_bids_as_bounds)
    return found, adaptive_support(quotes, centre, width, reach), observations


@kernel
def observe(
    quotes: Quotes, centre: float, width: float, discount: float, mean_known: bool, zero_bids_as_bounds: bool
) -> Observations:
    size = len(quotes.strike)
    strike, is_call, target, tolerance = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    is_bound, is_lead = np.empty(size, np.bool_), np.empty(size, np.bool_)
    for i in range(size):
        strike[i], is_call[i] = quotes.strike[i] - centre, quotes.is_call[i]
        is_bound[i] = zero_bids_as_bounds and quotes.bid[i] == 0
        is_lead[i] = quotes.is_call[i] == (strike[i] > 0)
        target[i] = (quotes.ask[i] if is_bound[i] else (quotes.bid[i] + quotes.ask[i]) / 2) / discount
        tolerance[i] = max(quotes.half_spread[i] / discount, _FINEST_TOLERANCE * width)
    return Observations(centre, width, strike, is_call, target, tolerance, is_bound, is_lead, mean_known)
