"""Set aside the quotes that cannot be prices, and give the rest a mid and a half-spread."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.estimator.chain import Chain
from despd_stream.jit import kernel

# What `screen` counts, in the order of its tally. Locked quotes are kept, with their neighbours' spread.
# Stale ones only show later, in the fit.
REASONS = ("invalid", "no_ask", "crossed", "locked", "stale")
_INVALID, _NO_ASK, _CROSSED, _LOCKED = range(4)
_LARGEST_NUMBER = 1e12
# So many quotes locked at one price show it to be the feed's least, and so many times that price is still next to it.
_SHELF, _NEAR_FLOOR = 3, 3.5


class Quotes(NamedTuple):
    """Usable quotes in order of strike; `row` is each one's place in the chain."""

    row: Integers
    strike: Floats
    is_call: Flags
    bid: Floats
    ask: Floats
    half_spread: Floats


def screen(chain: Chain, locked_wings_as_bounds: bool = True) -> tuple[Quotes, Integers]:
    """Return the usable quotes, and a count for each of `REASONS`."""
    columns = chain.strike, chain.is_call, chain.bid, chain.ask
    return screen_in_order(strike_order(chain), *columns, chain.tick or 0.0, locked_wings_as_bounds)


def strike_order(chain: Chain) -> Integers:
    # NumPy lets go of the GIL to sort, and winning it back from a busy event loop can take longer than the fit.
    return np.arange(len(chain)) if _is_ascending(chain.strike) else chain.strike.argsort(kind="stable")


@kernel
def _is_ascending(values: Floats) -> bool:
    ascending = True
    for i in range(1, len(values)):
        ascending &= values[i - 1] <= values[i]
    return ascending


@kernel
def screen_in_order(
    order: Integers, strikes: Floats, is_call: Flags, bids: Floats, asks: Floats, tick: float, unlock: bool
) -> tuple[Quotes, Integers]:
    size, count = len(order), 0
    tally = np.zeros(len(REASONS), np.int64)
    rows, calls = np.empty(size, np.int64), np.empty(size, np.bool_)
    strike, bid, ask = np.empty(size), np.empty(size), np.empty(size)
    for row in order:
        low = 0.0 if math.isnan(bids[row]) else bids[row]
        high = 0.0 if math.isnan(asks[row]) else asks[row]
        if not (0 < strikes[row] < _LARGEST_NUMBER and 0 <= low < _LARGEST_NUMBER and 0 <= high < _LARGEST_NUMBER):
            tally[_INVALID] += 1
        elif high == 0:
            tally[_NO_ASK] += 1
        elif low > high:
            tally[_CROSSED] += 1
        else:
            tally[_LOCKED] += low == high
            rows[count], calls[count], strike[count] = row, is_call[row], strikes[row]
            bid[count], ask[count] = low, high
            count += 1
    if unlock and tally[_LOCKED]:
        _unlock_wings(calls[:count], bid[:count], ask[:count], tick)
    half_spread = _half_spreads(calls[:count], bid[:count], ask[:count], tick)
    return Quotes(rows[:count], strike[:count], calls[:count], bid[:count], ask[:count], half_spread), tally


@kernel
def _unlock_wings(is_call: Flags, bid: Floats, ask: Floats, tick: float) -> None:
    """Take the bids from quotes locked at a tick or two, and from the locked quotes beyond those.

    Some feeds repeat the ask where there is no bid. Taken as prices, such a shelf would need mass far beyond it.
    """
    size, floor, shelf = len(bid), math.inf, 0
    for i in range(size):
        floor = min(floor, ask[i]) if bid[i] == ask[i] else floor
    for i in range(size):
        shelf += bid[i] == ask[i] < 1.1 * floor
    if shelf < _SHELF and floor > tick:
        return
    for calls in (False, True):
        in_wing = False
        for step in range(size):
            i = step if calls else size - 1 - step
            if is_call[i] == calls and bid[i] == ask[i]:
                in_wing = in_wing or ask[i] < _NEAR_FLOOR * floor
                bid[i] = 0.0 if in_wing else bid[i]


@kernel
def _half_spreads(is_call: Flags, bid: Floats, ask: Floats, tick: float) -> Floats:
    """Half of each spread, and at least half a tick. Zero only if every quote is locked and no tick is given."""
    size = len(bid)
    half_spread = np.empty(size)
    for i in range(size):
        half_spread[i] = (ask[i] - bid[i]) / 2
    # A locked quote is no more exact than its neighbours, so it takes the wider spread of the two beside it.
    for sweep in range(2):
        last_call = last_put = 0.0
        for step in range(size):
            i = size - 1 - step if sweep else step
            if ask[i] == bid[i]:
                half_spread[i] = max(half_spread[i], last_call if is_call[i] else last_put)
            elif is_call[i]:
                last_call = half_spread[i]
            else:
                last_put = half_spread[i]
    for i in range(size):
        half_spread[i] = max(half_spread[i], tick / 2)
    return half_spread
