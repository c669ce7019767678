"""A first rough reading of a chain: where its density lies and how wide it is."""

import math

import numpy as np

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
    for guess in (forward_from_both_sides, forward_from_one_side):
        forward = guess(quotes, parity.discount)
        if forward > 0:
            return forward
    raise NoFitError(
        "the forward cannot be found: it needs both calls and puts with bids, or some well in the money, or to be given"
    )


@kernel
def forward_from_both_sides(quotes: UsableQuotes, discount: float) -> float:
    """Return the forward where no strike has both a call and a put, or NaN if one kind has no bid.

    A call and a put of equal price lie about equally far from the forward, the more so the closer their strikes.
    """
    size = len(quotes.strike)
    guesses, count, closest = np.empty(size), 0, math.inf
    for sweep in range(2):
        previous = -1
        for i in range(size):
            if quotes.bid[i] == 0:
                continue
            if previous >= 0 and quotes.is_call[i] != quotes.is_call[previous]:
                gap = (quotes.bid[i] + quotes.ask[i] - quotes.bid[previous] - quotes.ask[previous]) / (2 * discount)
                distance = abs(gap) + quotes.strike[i] - quotes.strike[previous]
                closest = min(closest, distance)
                if sweep and distance <= 3 * closest:
                    guesses[count] = (quotes.strike[i] + quotes.strike[previous]) / 2 + (
                        gap if quotes.is_call[i] else -gap
                    )
                    count += 1
            previous = i
    return median(guesses[:count]) if count else math.nan


@kernel
def forward_from_one_side(quotes: UsableQuotes, discount: float) -> float:
    """Return the forward from calls alone or puts alone. It is NaN unless some are well in the money.

    There a price moves almost one for one with the strike, and is almost its intrinsic value.
    """
    size = len(quotes.strike)
    guesses, count = np.empty(size), 0
    reach = max(1, size // 10)
    for i in range(size - reach):
        j = i + reach
        if quotes.is_call[i] != quotes.is_call[j] or quotes.strike[i] == quotes.strike[j]:
            continue
        deep, shallow = (i, j) if quotes.is_call[i] else (j, i)
        price = (quotes.bid[deep] + quotes.ask[deep]) / (2 * discount)
        fall = price - (quotes.bid[shallow] + quotes.ask[shallow]) / (2 * discount)
        if quotes.bid[shallow] > 0 and 0.75 < fall / (quotes.strike[j] - quotes.strike[i]) < 1.25:
            guesses[count] = quotes.strike[deep] + (price if quotes.is_call[i] else -price)
            count += 1
    return median(guesses[:count]) if count else math.nan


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
