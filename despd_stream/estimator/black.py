"""Implied volatility: the inverse of Black's formula."""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.jit import kernel

_BRACKET = (1e-8, 20.0)


@kernel
def implied_deviation(forward: float, strikes: Floats, time_values: Floats) -> Floats:
    """Return σ√τ for undiscounted out-of-the-money prices, by bisection, or NaN where none gives the price."""
    deviations = np.empty(len(strikes))
    for i in range(len(strikes)):
        # An out-of-the-money put is a call with forward and strike exchanged.
        small, large = min(forward, strikes[i]), max(forward, strikes[i])
        low, high = _BRACKET
        for _ in range(50):
            middle = math.sqrt(low * high)
            d = math.log(large / small) / middle
            price = small * math.erfc((d - middle / 2) / math.sqrt(2)) - large * math.erfc(
                (d + middle / 2) / math.sqrt(2)
            )
            low, high = (middle, high) if price / 2 < time_values[i] else (low, middle)
        deviations[i] = high if 0 < time_values[i] < small else math.nan
    return deviations
