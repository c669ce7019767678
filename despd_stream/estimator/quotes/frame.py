"""A first rough reading of a chain: where its density lies and how wide it is."""

import math

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.quotes.parity import Parity
from despd_stream.estimator.quotes.screening import UsableQuotes
from despd_stream.estimator.solver.linear import median
from despd_stream.jit import kernel

_NEAREST = 7
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def first_forward(quotes: UsableQuotes, parity: Parity) -> float:
    """Return a first forward, on which to centre the support. The fit itself then decides the forward."""
    if parity.forward > 0:
        return parity.forward
    has_bid, mid = quotes.bid > 0, (quotes.bid + quotes.ask) / (2 * parity.discount)
    both_sides = _from_both_sides(quotes.strike[has_bid], quotes.is_call[has_bid], mid[has_bid])
    for guesses in (both_sides, _from_one_side(quotes, mid)):
        if len(guesses) and (forward := median(guesses)) > 0:
            return forward
    raise NoFitError(
        "the forward cannot be found: it needs both calls and puts with bids, or some well in the money, or to be given"
    )


def _from_both_sides(strike: Floats, is_call: Flags, mid: Floats) -> Floats:
    """Return guesses of the forward from neighbouring calls and puts with different strikes.

    A call and a put of equal price lie about equally far from the forward, the more so the closer their strikes.
    """
    left = np.flatnonzero(np.diff(is_call))
    gap, span = np.diff(mid)[left], np.diff(strike)[left]
    guesses, distance = strike[left] + span / 2 + np.where(is_call[left], -gap, gap), np.abs(gap) + span
    return np.asarray(guesses[distance <= 3 * distance.min(initial=math.inf)])


def _from_one_side(quotes: UsableQuotes, mid: Floats) -> Floats:
    """Return guesses of the forward from calls alone or puts alone, if some are well in the money.

    There a price moves almost one for one with the strike, and is almost its intrinsic value.
    """
    reach = max(1, len(mid) // 10)
    low = np.flatnonzero(quotes.is_call[:-reach] == quotes.is_call[reach:])
    is_call, span = quotes.is_call[low], quotes.strike[low + reach] - quotes.strike[low]
    deep, shallow = low + reach * ~is_call, low + reach * is_call
    is_intrinsic = (quotes.bid[shallow] > 0) & (np.abs(mid[deep] - mid[shallow] - span) < span / 4)
    return np.asarray((quotes.strike + np.where(quotes.is_call, mid, -mid))[deep[is_intrinsic]])


@kernel
def width_at_the_money(quotes: UsableQuotes, forward: float, discount: float) -> float:
    """Return the standard deviation of the normal law that prices the nearest quotes, or NaN with no time value.

    Out-of-the-money quotes are preferred, as the others are wider and lag.
    """
    size = len(quotes.strike)
    widths, count = np.empty(_NEAREST), 0
    for in_the_money in (False, True):
        right = 0
        while right < size and quotes.strike[right] < forward:
            right += 1
        left = right - 1
        while count < _NEAREST and (left >= 0 or right < size):
            if right == size or (left >= 0 and forward - quotes.strike[left] < quotes.strike[right] - forward):
                i, left = left, left - 1
            else:
                i, right = right, right + 1
            distance = abs(quotes.strike[i] - forward)
            if count >= 3 and distance > 1.5 * widths[0] and distance > 1.5 * widths[1]:
                break
            if quotes.bid[i] > 0 and (quotes.is_call[i] != (quotes.strike[i] > forward)) == in_the_money:
                time_value = (quotes.bid[i] + quotes.ask[i]) / (2 * discount) - (distance if in_the_money else 0.0)
                if time_value > 0:
                    widths[count] = _bachelier_width(distance, time_value)
                    count += 1
        if count:
            return median(widths[:count])
    return math.nan


@kernel
def _bachelier_width(distance: float, time_value: float) -> float:
    """Invert Bachelier's formula by Newton's method, from above so that it cannot overshoot."""
    width = _ROOT_TWO_PI * (time_value + distance / 2)
    for _ in range(30):
        d = distance / width
        slope = math.exp(-d * d / 2) / _ROOT_TWO_PI
        step = (width * slope - distance * math.erfc(d / math.sqrt(2)) / 2 - time_value) / slope
        width -= step
        if step < 1e-3 * width:
            break
    return width
