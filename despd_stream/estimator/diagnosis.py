"""Judge a fitted density against its quotes, and say plainly what is doubtful about it."""

from typing import NamedTuple

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.compiled import kernel
from despd_stream.estimator.screening import Quotes

_FEWEST_QUOTES = 6
_LEAST_INSIDE = 0.9
_MOST_REJECTED = 0.35
_MOST_UNSEEN = 0.25


class Tally(NamedTuple):
    """`scored` quotes are out of the money and have a bid; `inside` of them are repriced within bid and ask.

    `informative` quotes are in use and show time value; they span the strikes from `lowest` to `highest`.
    """

    used: int
    bounds: int
    down_weighted: int
    outliers: int
    scored: int
    inside: int
    informative: int
    lowest: float
    highest: float


@kernel
def tally_quotes(
    quotes: Quotes, payoffs: Floats, robustness: Floats, tolerance: Floats, forward: float, discount: float
) -> Tally:
    used = bounds = down_weighted = outliers = scored = inside = informative = 0
    lowest, highest, last = forward, forward, 0.0
    for i in range(len(payoffs)):
        strike, bid, ask = quotes.strike[i], quotes.bid[i], quotes.ask[i]
        out_of_the_money = quotes.is_call[i] == (strike > forward)
        outliers += robustness[i] == 0
        down_weighted += 0 < robustness[i] < 1
        used += robustness[i] > 0
        bounds += robustness[i] > 0 and bid == 0
        if out_of_the_money and bid > 0:
            # Prices are quoted in cents, and a locked quote is given the spread that it was fitted with.
            slack = discount * tolerance[i] if bid == ask else min(0.005, (ask - bid) / 4)
            scored += 1
            inside += bid - slack <= discount * payoffs[i] <= ask + slack
        if robustness[i] > 0:
            lowest, highest = min(lowest, strike), max(highest, strike)
            if bid > (0.0 if out_of_the_money else discount * abs(forward - strike)) and strike != last:
                informative, last = informative + 1, strike
    return Tally(used, bounds, down_weighted, outliers, scored, inside, informative, lowest, highest)


def doubts(tally: Tally, converged: bool, iterations: int, unseen: float) -> list[str]:
    """Reasons not to trust a fit. `unseen` is the probability that lies beyond the strikes in use."""
    found = []
    if not converged:
        found.append(f"the fit did not converge in {iterations} iterations")
    if tally.inside < _LEAST_INSIDE * tally.scored:
        found.append(f"only {tally.inside} of {tally.scored} out-of-the-money quotes are repriced inside bid/ask")
    if tally.outliers > _MOST_REJECTED * (tally.used + tally.outliers):
        found.append(f"{tally.outliers} of {tally.used + tally.outliers} quotes contradict the others")
    if tally.informative < _FEWEST_QUOTES:
        found.append(f"the density rests on only {tally.informative} strikes with a bid for time value")
    if unseen > _MOST_UNSEEN:
        found.append(f"{unseen:.0%} of the probability lies beyond the quoted strikes")
    return found
