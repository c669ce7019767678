"""Remembers where the market stood when each bid and ask last changed, and finds those that should have changed since.

A history is a table with a row for each contract of the last snapshot. It is in single precision, so that the largest
book and its history fit into one Kafka record.
"""

import math

import numpy as np
from numpy.typing import NDArray

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.jit import kernel
from despd_stream.pipeline.moves import LAG_SECONDS, NEAR

History = NDArray[np.float32]

CONTRACT, ARRIVED, SPREAD, PRICE, CHANGED, LEVEL, COLUMNS = 0, 1, 2, 3, 5, 7, 9
"""The columns of a history. The last three come twice, for the bid and then for the ask.

`ARRIVED` is the seconds since the contract was first quoted, or first quoted after a gap; it is NaN while its quote
is from before a gap. `CHANGED` is the seconds since the price changed, and `LEVEL` is the forward at that time. A
`LEVEL` of 0 is unknown, and a negative one marks a price that has been found frozen.

`SPREAD` is the least spread since the older of the two prices changed. The present spread is no measure of whether a
price should have moved, because it grows with every move that a frozen bid or ask misses.
"""

DISSENT = 4
"""How many quotes that come back unchanged after a gap are outvoted by one that comes back far from its old price."""

# A price is stuck if it should have moved by this many spreads. One is enough to leave out a quote from before a gap.
_STUCK_SPREADS = 2.0
# Prices do not decay evenly by the clock, so a loss of up to this share of the time value is not expected of them.
_UNEVEN_DECAY = 0.03
# A bid of fewer spreads than this agrees with almost any book, so its agreement is no vote.
_TELLING_SPREADS = 3.0
# Prices that differ by less than this share may be equal, as the history rounds them.
_ROUNDING = 1e-6
_SECONDS_PER_YEAR = 365 * 86_400


@kernel
def carry_forward(
    history: History,
    strike: Floats,
    is_call: Flags,
    bid: Floats,
    ask: Floats,
    age: Floats,
    elapsed: float,
    gap: float,
    grew: float,
) -> tuple[History, Floats, int, int, int]:
    """Update the quote history for a snapshot that comes `elapsed` seconds after the previous one.

    Quotes whose age is at least `gap` date from before a gap in the feed. No contract has arrived in the last `grew`
    seconds, although its quote may have been updated since.

    Return the new history, the seconds since each quote changed, the number of contracts that have arrived, the number
    of quotes from before the gap, and a vote on whether the market moved during the gap. A quote raises the vote if it
    comes back clear of its earlier spread, and lowers the vote otherwise.
    """
    new, unchanged = np.empty((len(strike), COLUMNS), np.float32), np.empty(len(strike))
    row = arrived = waiting = vote = 0
    for i in range(len(strike)):
        contract = np.float32(strike[i] if is_call[i] else -strike[i])
        while row < len(history) and history[row, CONTRACT] != contract and abs(history[row, CONTRACT]) < abs(contract):
            row += 1
        if row < len(history) and history[row, CONTRACT] == -contract and is_call[i]:
            row += 1
        is_known = row < len(history) and history[row, CONTRACT] == contract
        new[i, CONTRACT] = contract
        if age[i] >= gap:
            new[i, ARRIVED], waiting = math.nan, waiting + 1
        elif is_known and history[row, ARRIVED] + elapsed < gap:
            new[i, ARRIVED] = history[row, ARRIVED] + elapsed
        else:
            new[i, ARRIVED], arrived = max(age[i], grew), arrived + 1
            if is_known and ask[i] > 0 and history[row, PRICE + 1] > 0:
                apart = max(bid[i] - history[row, PRICE + 1], history[row, PRICE] - ask[i])
                if apart > _ROUNDING * ask[i]:
                    vote += DISSENT if apart > ask[i] - bid[i] else DISSENT // 2
                elif bid[i] > _TELLING_SPREADS * (ask[i] - bid[i]):
                    vote -= 1
        for side in range(2):
            new[i, PRICE + side] = ask[i] if side else bid[i]
            if is_known and history[row, PRICE + side] == new[i, PRICE + side]:
                new[i, CHANGED + side] = history[row, CHANGED + side] + elapsed
                new[i, LEVEL + side] = history[row, LEVEL + side]
            else:
                new[i, CHANGED + side] = new[i, LEVEL + side] = 0.0
        new[i, SPREAD] = ask[i] - bid[i]
        older = CHANGED + int(new[i, CHANGED + 1] > new[i, CHANGED])
        if is_known and new[i, older] > 0 and history[row, older] >= history[row, 2 * CHANGED + 1 - older]:
            new[i, SPREAD] = min(new[i, SPREAD], history[row, SPREAD])
        unchanged[i] = min(new[i, CHANGED], new[i, CHANGED + 1])
    return new, unchanged, arrived, waiting, vote


@kernel
def note_forward(history: History, forward: float, scale: float, settling: float, since: float) -> float:
    """Record the forward beside the prices that have changed in the last `settling` seconds.

    The first quotes to follow a move come before the forward shows it, so their level is only final a little later.
    Return the share of the quotes near the money that have changed in the last `since` seconds.
    """
    near = changed = 0
    for i in range(len(history)):
        for side in range(2):
            if history[i, CHANGED + side] < settling or history[i, LEVEL + side] == 0:
                history[i, LEVEL + side] = forward
        if history[i, PRICE] > 0 and abs(abs(history[i, CONTRACT]) - forward) < NEAR * scale:
            near += 1
            changed += min(history[i, CHANGED], history[i, CHANGED + 1]) < since
    return changed / near if near else 1.0


@kernel
def find_stuck(
    history: History,
    age: Floats,
    elapsed: float,
    forward: float,
    market: tuple[float, float],
    scale: float,
    unit: float,
    years: float,
    is_frozen: bool,
) -> tuple[Integers, Flags, float]:
    """Count the prices that the market's move and the passing of time should have changed.

    `market` is the forward that the market implies now, and the one that it implied a lag ago. A price is stuck only
    if it has missed both, or if the other side of its quote has crossed it. If the book `is_frozen` already, stuck
    prices are marked to stay so until they change.

    Return the counts below and above the forward (rows) of stuck bids, stuck asks and quotes near the money (columns);
    which quotes from before a gap are out of date; and the fewest seconds for which a stuck price has stood.
    """
    counts, outdated, seconds = np.zeros((2, 3), np.int64), np.zeros(len(history), np.bool_), math.inf
    for i in range(len(history)):
        contract, bid, ask = float(history[i, CONTRACT]), unit * history[i, PRICE], unit * history[i, PRICE + 1]
        if ask <= 0:
            continue
        spread, mid = max(unit * history[i, SPREAD], 0.01 * scale), (bid + ask) / 2
        if math.isnan(history[i, ARRIVED]):
            side = int(history[i, CHANGED + 1] < history[i, CHANGED])
            level, stood = abs(float(history[i, LEVEL + side])), float(history[i, CHANGED + side])
            outdated[i] = _should_move(contract, mid, level, market[0], scale, stood, years, spread)
        moneyness = forward - contract if contract > 0 else -contract - forward
        # Deep in the money, quotes are often left standing, and say little about the density.
        if bid <= 0 or moneyness > NEAR * scale / 2 or outdated[i]:
            continue
        wing = int(abs(contract) > forward)
        counts[wing, 2] += -NEAR * scale < moneyness <= 0
        # A quote that is sent again in a snapshot of its own has had its time to follow.
        earlier = market[0] if age[i] == 0 and elapsed > LAG_SECONDS else market[1]
        for side in range(2):
            level, stood = float(history[i, LEVEL + side]), float(history[i, CHANGED + side])
            is_overtaken = bid > ask and stood > history[i, CHANGED + 1 - side] + LAG_SECONDS
            has_missed = (
                stood > LAG_SECONDS
                and _should_move(contract, mid, abs(level), market[0], scale, stood, years, _STUCK_SPREADS * spread)
                and _should_move(contract, mid, abs(level), earlier, scale, stood, years, _STUCK_SPREADS * spread)
            )
            if level < 0 or is_overtaken or has_missed:
                counts[wing, side], seconds = counts[wing, side] + 1, min(seconds, stood)
                if is_frozen:
                    history[i, LEVEL + side] = -abs(level)
    return counts, outdated, seconds


@kernel
def _should_move(
    contract: float, price: float, then: float, now: float, scale: float, seconds: float, years: float, limit: float
) -> bool:
    """Tell whether an option should have changed by more than `limit` as the forward went from `then` to `now`.

    Prices come from a logistic density whose at-the-money price is `scale` and decays for `seconds`. That is crude,
    so the change is scaled down for an option whose own `price` is lower than the density says.
    """
    kept = min(math.sqrt(years / (years + seconds / _SECONDS_PER_YEAR)) + _UNEVEN_DECAY, 1.0)
    if abs(now - then) + scale * (1 - kept) <= limit:
        return False
    before, after = _logistic_price(contract, then, scale), _logistic_price(contract, now, scale * kept)
    return abs(after - before) * (price / before if price < before else 1.0) > limit


@kernel
def _logistic_price(contract: float, forward: float, scale: float) -> float:
    width = scale / math.log(2)
    moneyness = forward - contract if contract > 0 else -contract - forward
    return max(moneyness, 0.0) + width * math.log1p(math.exp(-abs(moneyness) / width))
