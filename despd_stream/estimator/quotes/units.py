"""Detects prices in a unit that cannot be right, such as cents.

Whatever the density, call − put falls by the discount for each unit of strike, and no single price moves by more than
that. A slope far from 1 therefore measures the unit.
"""

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.quotes.parity import Parity
from despd_stream.estimator.quotes.screening import UsableQuotes

_FEWEST_STRIKES = 4
_POSSIBLE_SLOPES = 0.15, 3.0
_UNITS = {1e2: "cents, or prices of a contract of 100", 1e3: "thousandths", 1e4: "ten-thousandths", 1e9: "billionths"}


def check_unit(quotes: UsableQuotes, parity: Parity) -> None:
    """Raise NoFitError if prices and strikes cannot be in one unit."""
    if 2 * parity.disputed < parity.pairs:
        return
    calls, puts = (_mids(quotes, is_call) for is_call in (True, False))
    common, in_calls, in_puts = np.intersect1d(calls[0], puts[0], return_indices=True)
    if len(common) >= _FEWEST_STRIKES:
        slope = float(np.median(_slopes(common, puts[1][in_puts] - calls[1][in_calls])))
        is_measured = slope > 0
    else:
        sides = [_slopes(strike, sign * mid) for sign, (strike, mid) in ((-1, calls), (1, puts))]
        slope = max((float(np.quantile(side, 0.9)) for side in sides if len(side)), default=1.0)
        # One side alone may be flat because it is far out of the money. Both sides, or prices in coin, cannot be.
        is_measured = slope > 1 or (0 < slope * quotes.strike.max() < 10 and all(map(len, sides)))
    if is_measured and not _POSSIBLE_SLOPES[0] < slope < _POSSIBLE_SLOPES[1]:
        raise NoFitError(
            f"prices move by {slope:.3g} for each unit of strike, which should be about 1: "
            f"{_likely_unit(slope, float(np.median(quotes.strike)))}"
        )


def _mids(quotes: UsableQuotes, is_call: bool) -> tuple[Floats, Floats]:
    chosen = (quotes.is_call == is_call) & (quotes.bid > 0)
    strike, first = np.unique(quotes.strike[chosen], return_index=True)
    return strike, ((quotes.bid + quotes.ask) / 2)[chosen][first]


def _slopes(strike: Floats, price: Floats) -> Floats:
    """Return the slopes of price against strike, each measured across a quarter of the strikes.

    Slopes between neighbouring strikes would be mostly noise.
    """
    if len(strike) < _FEWEST_STRIKES:
        return np.empty(0)
    reach = max(len(strike) // 4, 1)
    slopes: Floats = (price[reach:] - price[:-reach]) / (strike[reach:] - strike[:-reach])
    return slopes


def _likely_unit(slope: float, strike: float) -> str:
    if slope < 1 and 0.2 < slope * strike < 5:
        return 'the unit of the premiums looks like coin, not cash; if so, the product needs premium = "coin"'
    for factor, unit in _UNITS.items():
        if 0.4 < slope / factor < 1.5:
            return f"the unit of the prices looks like {unit}"
        if 0.4 < slope * factor < 1.5:
            return f"the unit of the strikes looks like {unit.partition(',')[0]}"
    return "prices and strikes are not in the same unit"
