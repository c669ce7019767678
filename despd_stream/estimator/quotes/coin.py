"""Inverse options, whose premiums are fractions of a coin.

Premium × forward is the undiscounted price in cash, so call − put = 1 − strike / forward. That gives the forward with
no index, anew at each snapshot, and so a resting quote keeps its meaning as the market moves.
"""

import math

import numpy as np

from despd_stream.estimator.chain import Chain
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.quotes.frame import first_forward
from despd_stream.estimator.quotes.parity import read

_MOST_ROUNDS = 30
_SETTLED = 1e-7


def in_cash(chain: Chain) -> Chain:
    """Return the chain with undiscounted prices in the currency of its strikes."""
    calls = chain.bid[chain.is_call & (chain.bid > 0)]
    if np.count_nonzero(calls > 1) > len(calls) / 4:
        raise NoFitError(
            f"calls are bid at up to {calls.max():.6g} coins, and none can be worth more than one: "
            "the unit of the premiums looks like cash, not coin"
        )
    return chain.with_prices(chain.bid, chain.ask, 1.0, chain.forward or _forward(chain))


def _forward(chain: Chain) -> float:
    """Return the forward F for which the coin prices, converted to cash at F, imply that same F.

    The equation is nearly linear, and is solved by the secant method.
    """
    strikes = chain.strike[(chain.bid > 0) & (chain.strike > 0) & (chain.strike < math.inf)]
    if not len(strikes):
        return 1.0
    before = chain.spot or float(np.median(strikes))
    gap_before = _implied(chain, before) - before
    guess = before + gap_before
    for _ in range(_MOST_ROUNDS):
        if not guess > 0:
            break
        gap = _implied(chain, guess) - guess
        if abs(gap) <= _SETTLED * guess or gap == gap_before:
            return guess
        slope = min((gap - gap_before) / (guess - before), -0.2)
        before, gap_before, guess = guess, gap, guess - gap / slope
    if not abs(gap_before) < 1e-3 * before:
        raise NoFitError("the premiums in coin imply no forward; is coin their unit?")
    return before


def _implied(chain: Chain, forward: float) -> float:
    quotes, _, parity = read(chain.with_prices(chain.bid, chain.ask, 1.0, forward), None)
    return first_forward(quotes, parity)
