"""The forward and the discount from put-call parity (equation 10): call − put = discount × (forward − strike).

Stale quotes come in runs and can be a large minority, so the line is first chosen by consensus among candidate
lines, and only then refined by least squares on the strikes that agree with it.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Fields, Flags, Floats, Integers
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.quotes.screening import Screening, UsableQuotes, allow_for_moves, screen
from despd_stream.jit import kernel

# What is believed of the interest rate before any quote is seen. Near expiry, where the slope of the parity line is
# noise, the belief decides; further out the quotes overrule it.
USUAL_RATE, _USUAL_RATE_ERROR, _GIVEN_RATE_ERROR = 0.025, 0.03, 0.002
_CANDIDATES = 12
_NO_MOVES = np.empty((2, 0))


class Parity(NamedTuple):
    """The parity line through so many `pairs`, of which the `disputed` lie off it. With none, `forward` is NaN."""

    forward: float
    discount: float
    pairs: int
    disputed: int


class Pairs(NamedTuple):
    """Strikes with a call and a put, which are the quotes `first` and `first + 1`."""

    first: Integers
    strike: Floats
    gap: Floats
    width: Floats


def forward_in_order(
    strike: Floats, is_call: Flags, bid: Floats, ask: Floats, tick: float | None, years: float
) -> float | None:
    """Return the forward by parity alone, with no density fitted, or None if no strike has a call and a put."""
    forward = _forward((strike, is_call, bid, ask, tick or 0.0, True), _NO_MOVES, _belief(None, years))
    return forward if forward > 0 else None


def read(
    chain: Chain, rate: float | None, unlock: bool = True, widen: bool = True
) -> tuple[UsableQuotes, Screening, Parity]:
    """Screen the quotes, `widen` them for the chain's moves, and fit the parity line, in one compiled call."""
    columns = chain.strike, chain.is_call, chain.bid, chain.ask, chain.tick or 0.0, unlock
    moves = chain.moves if widen and chain.moves is not None else _NO_MOVES
    belief = (chain.discount, 1e-9) if chain.discount else _belief(rate, chain.years)
    quotes, screening, parity = _read(columns, moves, belief)
    return quotes, screening, parity._replace(discount=chain.discount) if chain.discount else parity


def _belief(rate: float | None, years: float) -> tuple[float, float]:
    """Return the discount that is expected before any quote is seen, and its standard error."""
    return math.exp(-(USUAL_RATE if rate is None else rate) * years), rate_error(rate) * years


def off_the_line(quotes: UsableQuotes, parity: Parity) -> Flags:
    """Mark both quotes of each strike that lies off the parity line."""
    pairs, marked = find_pairs(quotes), np.zeros(len(quotes.strike), np.bool_)
    first = pairs.first[np.abs(pairs.gap - parity.discount * (parity.forward - pairs.strike)) > pairs.width]
    marked[first] = marked[first + 1] = True
    return marked


def rate_error(rate: float | None) -> float:
    """Return the standard error of the interest rate before any quote is seen."""
    return _USUAL_RATE_ERROR if rate is None else _GIVEN_RATE_ERROR


@kernel
def _read(columns: Fields, moves: Floats, belief: tuple[float, float]) -> tuple[UsableQuotes, Screening, Parity]:
    quotes, screening = screen(*columns)
    if moves.size:
        allow_for_moves(quotes, moves)
    return quotes, screening, _fit_line(quotes, *belief)


@kernel
def _forward(columns: Fields, moves: Floats, belief: tuple[float, float]) -> float:
    return _read(columns, moves, belief)[2].forward


@kernel
def _fit_line(quotes: UsableQuotes, expected_discount: float, discount_error: float) -> Parity:
    pairs = find_pairs(quotes)
    count, disputed = len(pairs.strike), 0
    if count == 0:
        return Parity(math.nan, expected_discount, count, disputed)
    forward, discount = _consensus(pairs, expected_discount, discount_error)
    for _ in range(3):
        forward, discount = _refine(pairs, forward, discount, expected_discount, discount_error)
    for j in range(count):
        disputed += abs(pairs.gap[j] - discount * (forward - pairs.strike[j])) > pairs.width[j]
    return Parity(forward, discount, count, disputed)


@kernel
def find_pairs(quotes: UsableQuotes) -> Pairs:
    size, count = len(quotes.strike), 0
    first, strike, gap, width = np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size)
    for i in range(size - 1):
        if quotes.strike[i] != quotes.strike[i + 1] or quotes.is_call[i] == quotes.is_call[i + 1]:
            continue
        if quotes.bid[i] + quotes.bid[i + 1] > 0:
            difference = (quotes.bid[i] + quotes.ask[i] - quotes.bid[i + 1] - quotes.ask[i + 1]) / 2
            first[count], strike[count] = i, quotes.strike[i]
            gap[count] = difference if quotes.is_call[i] else -difference
            width[count] = max(quotes.half_spread[i] + quotes.half_spread[i + 1], 1e-5 * quotes.strike[i])
            count += 1
    return Pairs(first[:count], strike[:count], gap[:count], width[:count])


@kernel
def _consensus(pairs: Pairs, expected_discount: float, discount_error: float) -> tuple[float, float]:
    """Return the line that most pairs agree with, among those through two pairs or with the expected slope."""
    strike, gap, width = pairs.strike, pairs.gap, pairs.width
    count = len(strike)
    best, best_forward, best_discount = math.inf, math.nan, expected_discount
    for turn in range(_CANDIDATES):
        # From the middle strikes, which are the likeliest to give a line that no pair disputes.
        i = (2 * ((turn + _CANDIDATES // 2) % _CANDIDATES) + 1) * count // (2 * _CANDIDATES)
        for reach in (0, count // 5, count // 2):
            j = (i + reach) % count
            discount = expected_discount if strike[i] == strike[j] else (gap[i] - gap[j]) / (strike[j] - strike[i])
            surprise = (discount - expected_discount) / discount_error
            if discount <= 0.05 or abs(surprise) > 8:
                continue
            forward = strike[i] + gap[i] / discount
            cost, disputed = surprise**2 / 4, False
            for k in range(count):
                miss = ((gap[k] - discount * (forward - strike[k])) / width[k]) ** 2
                cost, disputed = cost + min(miss, 1.0), disputed or miss >= 1
            if not disputed:
                return forward, discount
            if cost < best:
                best, best_forward, best_discount = cost, forward, discount
    return best_forward, best_discount


@kernel
def _refine(
    pairs: Pairs, forward: float, discount: float, expected_discount: float, discount_error: float
) -> tuple[float, float]:
    """Make one step of least squares with Tukey's weights. A mid's error is taken as half the pair's width."""
    total = sum_x = sum_y = sum_xx = sum_xy = 0.0
    for j in range(len(pairs.strike)):
        x, y = forward - pairs.strike[j], pairs.gap[j]
        precision = 2 / pairs.width[j]
        weight = (precision * max(1 - ((y - discount * x) * precision) ** 2 * (1 / 9), 0.0)) ** 2
        total += weight
        sum_x += weight * x
        sum_y += weight * y
        sum_xx += weight * x * x
        sum_xy += weight * x * y
    if not total > 0:
        return forward, discount
    belief = 1 / discount_error**2
    slope = (sum_xy - sum_x * sum_y / total + belief * expected_discount) / (sum_xx - sum_x**2 / total + belief)
    return forward + (sum_y - slope * sum_x) / (total * slope), slope
