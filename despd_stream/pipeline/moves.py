"""Follows the forward through a book's newest quotes, and finds how far it has moved since each quote was right.

The forward of the whole book lags as the book does, and an index level may be missing, late or wrong. So the path of
the forward is read from the strikes whose prices changed last.
"""

import math

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.jit import kernel

LAG_SECONDS = 6.0
"""How long a quote may take to follow the market. One that has stood for longer is taken to have been right then."""

NEAR = 5.0
"""How far a strike near the money may be from the forward, in at-the-money prices: two standard deviations."""

AGE, FORWARD, MARKET = range(3)
"""The columns of a path, whose rows are snapshots from the oldest to the newest. `AGE` is in seconds."""

# The median of this many pairs is not moved by two bad quotes.
_FEWEST_PAIRS = 5
# Further from the forward than this, in at-the-money prices, the option in the money carries most of a move.
_BOTH_LEGS = 1.5
_SHORTEST_STEP_SECONDS = 0.1


@kernel
def at_the_money_price(strike: Floats, is_call: Flags, bid: Floats, ask: Floats, forward: float, unit: float) -> float:
    """Return roughly the price of an option struck at the forward, or 0 if the quotes do not tell it.

    `unit` turns premiums into cash. The geometric mean of a call and a put changes little with the strike, so the
    median of that mean over the quotes nearest the money is used.
    """
    found, count = np.empty(_FEWEST_PAIRS), 0
    above = 0
    while above < len(strike) and strike[above] < forward:
        above += 1
    below = above - 1
    while count < len(found) and (below >= 0 or above < len(strike)):
        if above == len(strike) or (below >= 0 and forward - strike[below] < strike[above] - forward):
            i, below = below, below - 1
        else:
            i, above = above, above + 1
        distance = abs(strike[i] - forward)
        time_value = unit * (bid[i] + ask[i]) / 2 - (distance if is_call[i] == (strike[i] < forward) else 0.0)
        if 0 < bid[i] <= ask[i] and time_value > 0:
            found[count], count = math.sqrt(time_value * (time_value + distance)), count + 1
    return _median(found[:count]) if count else 0.0


@kernel
def newest_forward(
    strike: Floats, bid: Floats, ask: Floats, age: Floats, forward: float, unit: float, scale: float
) -> tuple[float, float]:
    """Return the forward by put-call parity at the strikes near the money whose prices changed last, and its error.

    The error is how far the forward may be off while parity still holds within those strikes' spreads.

    The quotes are in the book's order, and `age` is the time since each changed. `forward` is that of the whole book,
    and is returned if there are too few pairs. `scale` is the at-the-money price.
    """
    strikes, gaps, ages, count = np.empty(len(strike)), np.empty(len(strike)), np.empty(len(strike)), 0
    errors = np.empty(len(strike))
    for put in range(len(strike) - 1):
        call, distance = put + 1, abs(strike[put] - forward)
        is_pair = strike[put] == strike[call] and distance < NEAR * scale
        if is_pair and bid[put] <= ask[put] and bid[call] <= ask[call] and min(ask[put], ask[call]) > 0:
            strikes[count], gaps[count] = strike[put], unit * (bid[call] + ask[call] - bid[put] - ask[put]) / 2
            errors[count] = unit * (ask[call] - bid[call] + ask[put] - bid[put]) / 2
            in_the_money = call if strike[put] < forward else put
            ages[count] = max(age[put], age[call]) if distance < _BOTH_LEGS * scale else age[in_the_money]
            count += 1
    if count < _FEWEST_PAIRS:
        return forward, 0.0

    # The slope of the parity line is the discount. It also absorbs most of what early exercise adds to one side.
    # Each slope spans a quarter of the strikes, so that few of them span the step at the edge of a stale wing.
    span = count // 4
    found = np.empty(count)
    for j in range(count - span):
        found[j] = (gaps[j] - gaps[j + span]) / (strikes[j + span] - strikes[j])
    discount = _median(found[: count - span])
    for j in range(count):
        found[j] = ages[j]
    oldest, used = _select(found, _FEWEST_PAIRS - 1), 0
    for j in range(count):
        if ages[j] <= oldest:
            found[used], errors[used], used = strikes[j] + gaps[j] / discount, errors[j], used + 1
    newest = _median(found[:used])
    return (newest, _median(errors[:used])) if discount > 0 and forward / 2 < newest < 2 * forward else (forward, 0.0)


@kernel
def extend_path(path: Floats, elapsed: float, forward: float, market: float) -> Floats:
    """Return the forward's recent path, aged by `elapsed` seconds and with a new last row for the present.

    Old rows are dropped, except for the newest one that is at least `LAG_SECONDS` old.
    """
    first, end = 0, len(path)
    while first + 1 < end and path[first + 1, AGE] + elapsed >= LAG_SECONDS:
        first += 1
    if end - first > 1 and path[end - 2, AGE] < _SHORTEST_STEP_SECONDS:
        end -= 1
    longer = np.empty((end - first + 1, 3))
    for row in range(first, end):
        longer[row - first, AGE] = path[row, AGE] + elapsed
        longer[row - first, FORWARD], longer[row - first, MARKET] = path[row, FORWARD], path[row, MARKET]
    longer[-1, AGE], longer[-1, FORWARD], longer[-1, MARKET] = 0.0, forward, market
    return longer


@kernel
def moves_since(path: Floats, age: Floats) -> Floats:
    """Return `Chain.moves`: the least and the greatest relative move of the forward since each quote's snapshot.

    A move is F now / F then − 1, where "then" is any time from the quote's own snapshot on.
    """
    extremes = np.zeros((2, len(path)))
    for row in range(len(path) - 2, -1, -1):
        move = path[-1, FORWARD] / path[row, FORWARD] - 1
        extremes[0, row], extremes[1, row] = min(extremes[0, row + 1], move), max(extremes[1, row + 1], move)
    moves = np.zeros((2, len(age)))
    for i in range(len(age) if len(path) else 0):
        row = len(path) - 1
        while row and path[row - 1, AGE] <= age[i] + 1e-7:
            row -= 1
        moves[0, i], moves[1, i] = extremes[0, row], extremes[1, row]
    return moves


@kernel
def _median(values: Floats) -> float:
    """Return the median, and leave the values in another order."""
    return (_select(values, (len(values) - 1) // 2) + _select(values, len(values) // 2)) / 2


@kernel
def _select(values: Floats, rank: int) -> float:
    """Return the value of a rank by Hoare's selection, in place. NumPy's `partition` takes seconds to compile."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return float(values[rank])
