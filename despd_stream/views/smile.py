"""Implied volatilities of a density, and of the quotes that it was fitted to."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.black import implied_deviation
from despd_stream.estimator.density import Density
from despd_stream.messages.results import DensityResult

_TAIL = 0.005
_STRIKES = 80


class Smile(NamedTuple):
    """Black's volatilities, in percent a year, and NaN where no volatility gives the price."""

    strike: list[float]
    fitted: list[float]
    quoted_strike: list[float]
    bid: list[float]
    ask: list[float]


def smile(message: DensityResult) -> Smile:
    """Far in the tails, a tick is worth many points of volatility, so those are left out."""
    density = Density.from_message(message)
    low, high = density.quantile([_TAIL, 1 - _TAIL])
    strikes = np.linspace(max(low, high / _STRIKES), high, _STRIKES)
    quoted = np.empty((3, 0))
    if quotes := message.quotes:
        quoted = np.array([quotes.strike, quotes.bid, quotes.ask])
        quoted = quoted[:, (quoted[0] >= strikes[0]) & (quoted[0] <= high)]
    strike, *prices = map(np.array, quoted)
    bid, ask = (
        100 * implied_deviation(density.forward, strike, price / density.discount) / math.sqrt(message.years)
        for price in prices
    )
    fitted = 100 * density.implied_volatility(strikes)
    return Smile(strikes.tolist(), fitted.tolist(), strike.tolist(), bid.tolist(), ask.tolist())
