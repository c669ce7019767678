"""Cboe's VIX formula, applied to fitted prices in place of mid quotes."""

import math
from datetime import date, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.jit import kernel
from despd_stream.market.venues import US
from despd_stream.measures.curve import expected_payoffs

if TYPE_CHECKING:
    from despd_stream.estimator.chain import Chain
    from despd_stream.estimator.density import Density

TARGET_DAYS = 30
# Wide enough for data with monthly expiries only, as VIX itself had until 2014.
FEWEST_DAYS = 7
MOST_DAYS = 65
_FRIDAY = 4


def select_strikes(strike: Floats, is_call: Flags, has_bid: Flags, forward: float) -> Floats:
    """Return K0, the listed strike at or just below the forward, and the out-of-the-money strikes with bids.

    Each wing ends at two strikes in a row without a bid. The result is empty if a wing is.
    """
    return _select(strike, is_call, has_bid, forward, strike.argsort())


@kernel
def _select(strike: Floats, is_call: Flags, has_bid: Flags, forward: float, ascending: Integers) -> Floats:
    size, centre = len(strike), 0.0
    for each in strike:
        if centre < each <= forward:
            centre = each
    # The puts are written downwards from the middle of `found`, and the calls upwards.
    found, counts = np.empty(2 * size + 1), np.zeros(2, np.int64)
    found[size] = centre
    for side in range(2):
        outwards, missing = 2 * side - 1, 0
        for place in range(size):
            i = ascending[place if side else size - 1 - place]
            if is_call[i] == side and outwards * (strike[i] - centre) > 0:
                missing = 0 if has_bid[i] else missing + 1
                if missing == 2:
                    break
                if has_bid[i]:
                    counts[side] += 1
                    found[size + outwards * counts[side]] = strike[i]
    return found[size - counts[0] : size + counts[1] + 1] if counts[0] and counts[1] else found[:0]


@kernel
def variance(strike: Floats, call: Floats, put: Floats, forward: float, discount: float, years: float) -> float:
    """Return σ² = (2 / T) Σ ΔK / K² · Q(K) / discount − (F / K0 − 1)² / T over the selected strikes.

    Q is the put below K0, the call above it, and their mean at K0. ΔK is half the distance between the neighbours.
    """
    centre, replication = 0, 0.0
    while centre + 1 < len(strike) and strike[centre + 1] <= forward:
        centre += 1
    for i in range(len(strike)):
        below, above = max(i - 1, 0), min(i + 1, len(strike) - 1)
        price = put[i] if i < centre else call[i] if i > centre else (put[i] + call[i]) / 2
        replication += (strike[above] - strike[below]) / (above - below) / strike[i] ** 2 * price / discount
    return float(2 * replication - (forward / strike[centre] - 1) ** 2) / years


def fitted_variance(chain: "Chain", density: "Density") -> float | None:
    """Return a maturity's variance from its fitted prices, or None if it can have no part in vix30."""
    if not FEWEST_DAYS - 1 < chain.years * 365 < MOST_DAYS + 1:
        return None
    forward = density.forward
    strike = select_strikes(chain.strike, chain.is_call, (chain.bid > 0) & (chain.ask > 0), forward)
    if not strike.size:
        return None
    call = expected_payoffs(density.x, density.values, strike, np.ones(len(strike)))
    result = variance(strike, call, call - (forward - strike), forward, 1.0, chain.years)
    return result if result > 0 else None


def interpolate(near_years: float, near_variance: float, next_years: float, next_variance: float) -> float | None:
    """Return 100 σ at 30 days, with total variance linear in time; None where that extrapolates below zero."""
    target = TARGET_DAYS / 365
    weight = (next_years - target) / (next_years - near_years)
    total = weight * near_years * near_variance + (1 - weight) * next_years * next_variance
    return 100 * math.sqrt(total / target) if total > 0 else None


@lru_cache(maxsize=1024)
def is_end_of_week(expiry: date) -> bool:
    """Tell whether this is a Friday expiry, or one that a holiday has moved from a Friday."""
    friday = expiry + timedelta(days=_FRIDAY - expiry.weekday())
    return expiry >= US.session_on_or_before(friday)


def warm_up() -> None:
    """Load or compile the kernels of Cboe's formula."""
    strike = np.array([1.0, 2.0, 3.0])
    selected = select_strikes(strike, strike > 2, strike > 0, 2.0)
    variance(selected, strike, strike, 2.0, 1.0, 1.0)
