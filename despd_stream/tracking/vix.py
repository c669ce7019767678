"""Cboe's VIX formula, applied to fitted prices in place of mid quotes."""

import math
from datetime import date, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.market.venues import US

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
    centre = strike.max(where=strike <= forward, initial=0.0)
    out_of_the_money = np.where(is_call, strike > centre, strike < centre).nonzero()[0]
    ascending = out_of_the_money[strike[out_of_the_money].argsort()]
    strikes, bids = strike[ascending], has_bid[ascending]
    split = strikes.searchsorted(centre)
    no_bid_twice = (~(bids[:-1] | bids[1:])).nonzero()[0].tolist()
    start = max((place + 2 for place in no_bid_twice if place + 1 < split), default=0)
    end = min((place for place in no_bid_twice if place >= split), default=len(strikes))
    puts, calls = strikes[start:split][bids[start:split]], strikes[split:end][bids[split:end]]
    return np.concatenate((puts, [centre], calls)) if puts.size and calls.size else np.empty(0)


def variance(strike: Floats, call: Floats, put: Floats, forward: float, discount: float, years: float) -> float:
    """Return σ² = (2 / T) Σ ΔK / K² · Q(K) / discount − (F / K0 − 1)² / T over the selected strikes.

    Q is the put below K0, the call above it, and their mean at K0. ΔK is half the distance between the neighbours.
    """
    centre = strike.searchsorted(forward, side="right") - 1
    price = np.concatenate((put[:centre], [(put[centre] + call[centre]) / 2], call[centre + 1 :]))
    width = np.concatenate(([strike[1] - strike[0]], (strike[2:] - strike[:-2]) / 2, [strike[-1] - strike[-2]]))
    replication = (width / strike**2) @ price / discount
    return float(2 * replication - (forward / strike[centre] - 1) ** 2) / years


def fitted_variance(chain: "Chain", density: "Density") -> float | None:
    """Return a maturity's variance from its fitted prices, or None if it can have no part in vix30."""
    if not FEWEST_DAYS - 1 < chain.years * 365 < MOST_DAYS + 1:
        return None
    forward, discount = density.forward, density.discount
    strike = select_strikes(chain.strike, chain.is_call, (chain.bid > 0) & (chain.ask > 0), forward)
    if not strike.size:
        return None
    call = density.price(strike, True)
    result = variance(strike, call, call - discount * (forward - strike), forward, discount, chain.years)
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
