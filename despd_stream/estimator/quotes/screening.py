"""Sets aside the quotes that cannot be prices, and widens the others for the market's moves."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.jit import kernel

FEWEST_BIDS = 3
_LARGEST_NUMBER = 1e12
# So many quotes locked at one price show it to be the feed's least, and so many times that price is still next to it.
_SHELF, _NEAR_FLOOR = 3, 3.5
# A quote that may be late is shifted by this share of the middle of its possible changes, as it may also be right.
# It is widened by this multiple of their range, since a move of the forward changes the volatility too.
_LATE_SHIFT, _LATE_WIDENING = 0.7, 1.5


class UsableQuotes(NamedTuple):
    """The quotes that can be prices, in order of strike. `row` is each one's place in the chain."""

    row: Integers
    strike: Floats
    is_call: Flags
    bid: Floats
    ask: Floats
    half_spread: Floats


class Screening(NamedTuple):
    """How many quotes were dropped for each of three reasons, and how many usable ones are locked or have `bids`."""

    invalid: int
    no_ask: int
    crossed: int
    locked: int
    bids: int


@kernel
def screen(
    strikes: Floats, is_call: Flags, bids: Floats, asks: Floats, tick: float, unlock: bool
) -> tuple[UsableQuotes, Screening]:
    """Return the usable quotes, in order of strike, and the counts from screening them.

    If `unlock` is true, the bids of locked quotes in the wings are set to zero.
    """
    size, is_ascending = len(strikes), True
    for i in range(1, size):
        is_ascending &= strikes[i - 1] <= strikes[i]
    order = np.arange(size) if is_ascending else np.argsort(strikes, kind="mergesort")
    count = invalid = no_ask = crossed = locked = with_bid = 0
    rows, calls = np.empty(size, np.int64), np.empty(size, np.bool_)
    strike, bid, ask = np.empty(size), np.empty(size), np.empty(size)
    for row in order:
        low = 0.0 if math.isnan(bids[row]) else bids[row]
        high = 0.0 if math.isnan(asks[row]) else asks[row]
        if not (0 < strikes[row] < _LARGEST_NUMBER and 0 <= low < _LARGEST_NUMBER and 0 <= high < _LARGEST_NUMBER):
            invalid += 1
        elif high == 0:
            no_ask += 1
        elif low > high:
            crossed += 1
        else:
            rows[count], calls[count], strike[count] = row, is_call[row], strikes[row]
            bid[count], ask[count] = low, high
            count, locked = count + 1, locked + (low == high)
    if unlock and locked:
        _unlock_wings(calls[:count], bid[:count], ask[:count], tick)
    for i in range(count):
        with_bid += bid[i] > 0
    half_spread = _half_spreads(calls[:count], bid[:count], ask[:count], tick)
    quotes = UsableQuotes(rows[:count], strike[:count], calls[:count], bid[:count], ask[:count], half_spread)
    return quotes, Screening(invalid, no_ask, crossed, locked, with_bid)


@kernel
def allow_for_moves(quotes: UsableQuotes, moves: Floats) -> None:
    """Widen each quote, in place, for the moves of the forward since it was last known to be right.

    When the forward rises by the share m, a price becomes what it was at a strike lower by that share. So it changes
    by −m × strike × the slope of the prices, and neighbouring quotes give the slope with no model.
    """
    row, strike, is_call, bid, ask, half_spread = quotes
    side, mid = np.empty(len(row), np.int64), np.empty(len(row))
    for calls in (False, True):
        count = 0
        for i in range(len(row)):
            side[count], mid[count] = i, (bid[i] + ask[i]) / 2
            count += is_call[i] == calls
        for j in range(count):
            i = side[j]
            least, greatest = min(moves[0, row[i]], 0.0) * strike[i], max(moves[1, row[i]], 0.0) * strike[i]
            if not 0 < greatest - least < strike[i]:
                continue
            # The neighbours may be late too, so the slope is taken over a span that is longer than the move.
            low, high = max(j - 1, 0), min(j + 1, count - 1)
            while low > 0 and strike[i] - strike[side[low]] < greatest - least:
                low -= 1
            while high < count - 1 and strike[side[high]] - strike[i] < greatest - least:
                high += 1
            span = strike[side[high]] - strike[side[low]]
            delta = min(abs(mid[high] - mid[low]) / span, 1.0) if span > 0 else 1.0
            shift = _LATE_SHIFT * (delta if calls else -delta) * (least + greatest) / 2
            widening = _LATE_WIDENING * delta * (greatest - least) / 2
            bid[i] = max(bid[i] + shift - widening, bid[i] / 100) if bid[i] > 0 else 0.0
            ask[i] += max(shift + widening, 0.0)
            half_spread[i] += widening


@kernel
def _unlock_wings(is_call: Flags, bid: Floats, ask: Floats, tick: float) -> None:
    """Set to zero, in place, the bids of quotes locked at a tick or two, and of the locked quotes further out.

    Some feeds repeat the ask where there is no bid. Taken as real prices, a flat run of these quotes would imply
    probability far beyond their strikes.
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
    """Return half of each spread, and at least half a tick. It is 0 only if all are locked and there is no tick."""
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
