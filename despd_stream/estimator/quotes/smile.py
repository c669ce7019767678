"""The volatility at which each strike of an American chain goes on the tree, read from a few trusted quotes."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.black import implied_deviation
from despd_stream.estimator.quotes.screening import UsableQuotes

_NODES = 15
_NEIGHBOURS = np.arange(-1, 2)
# In deviations: the nodes are evenly spaced to here, and thin out beyond.
_BODY = 1.0
_LARGEST_DEVIATION = 3.0
# Skew comes partly from volatility that follows the price, which lowers a put's premium, and partly from volatility
# that moves by itself, which does not. One expiry cannot tell them apart, so the tree takes half.
_LOCAL_SHARE = 0.5
_STEEPEST = 0.7


class TreeSmile(NamedTuple):
    """The strikes that are priced on the tree, as `nodes`, and the quotes that give their volatilities."""

    nodes: Floats
    strike: Floats
    is_call: Flags
    mid: Floats
    first_reading: Floats
    elasticity: float

    def deviations(self, forward: float, discount: float, premiums: Floats) -> Floats:
        """Return σ√τ at the nodes, once these premiums are taken off: calls' in row 0, and puts' in row 1."""
        price = (self.mid - np.where(self.is_call, premiums[0], premiums[1])) / discount
        implied = _implied(self.strike, self.is_call, price, forward)
        # A premium that is far off, as the first guess may be, must not take all of a quote's time value.
        implied = np.fmin(np.fmax(implied, self.first_reading / 2), _LARGEST_DEVIATION)
        return np.interp(self.nodes, self.strike, implied)


def read_smile(quotes: UsableQuotes, forward: float, discount: float, deviation: float) -> TreeSmile | None:
    """Return the volatility smile for the binomial tree, or None if no quote has time value.

    At each node, the smile uses whichever of three nearby quotes has the median implied volatility.
    """
    has_bid = quotes.bid > 0
    depth = np.where(quotes.is_call, 1, -1) * np.log(forward / quotes.strike) / deviation
    usable = np.flatnonzero(has_bid & (depth <= 0))
    if len(usable) < len(_NEIGHBOURS):
        usable = np.flatnonzero(has_bid & (depth <= max(_BODY, depth[has_bid].min())))
    ends = np.arcsinh(np.log(quotes.strike[[0, -1]] / forward) / (_BODY * deviation))
    nodes = forward * np.exp(_BODY * deviation * np.sinh(np.linspace(min(ends[0], -1), max(ends[1], 1), _NODES)))

    nearest = np.searchsorted(quotes.strike[usable], nodes)
    near = usable[np.clip(nearest[:, None] + _NEIGHBOURS, 0, len(usable) - 1)]
    mid = (quotes.bid + quotes.ask) / 2
    rows = near.ravel()
    implied = _implied(quotes.strike[rows], quotes.is_call[rows], mid[rows] / discount, forward).reshape(near.shape)
    middle = np.arange(_NODES), np.argsort(implied, axis=1)[:, 1]
    rows, first = np.unique(near[middle], return_index=True)
    reading = implied[middle][first]
    rows, reading = rows[reading < math.inf], reading[reading < math.inf]
    if not len(rows):
        return None
    low, high = np.interp(forward * np.exp([-deviation, deviation]), quotes.strike[rows], reading)
    elasticity = min(max(1 + _LOCAL_SHARE * math.log(high / low) / deviation, -_STEEPEST / deviation), 1.0)
    return TreeSmile(nodes, quotes.strike[rows], quotes.is_call[rows], mid[rows], reading, elasticity)


def _implied(strike: Floats, is_call: Flags, price: Floats, forward: float) -> Floats:
    intrinsic = np.maximum(np.where(is_call, forward - strike, strike - forward), 0)
    return implied_deviation(forward, strike, price - intrinsic)
