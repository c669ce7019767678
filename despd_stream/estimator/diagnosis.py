"""Judge a published density against its quotes, and say plainly what is doubtful about it."""

from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.compiled import kernel
from despd_stream.estimator.curve import distribution, expected_payoffs, quantiles
from despd_stream.estimator.quotes.screening import Quotes
from despd_stream.estimator.solver.iteration import Solution
from despd_stream.estimator.solver.linear import median
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.uncertainty import quantile_errors

_FEWEST_STRIKES = 6
_LEAST_INSIDE = 0.9
_MOST_REJECTED = 0.35
_MOST_REJECTED_WITH_PEAKS = 0.1
_MOST_UNSEEN = 0.25
# In standard deviations, of which an option at the money is worth about 0.4.
_LARGEST_ERROR = 0.2
_WIDEST_SPREAD = 0.2
_FARTHEST_OVERREACH = 0.25


class Tally(NamedTuple):
    """`scored` quotes are out of the money and have a bid; `inside` of them are repriced within bid and ask.

    `informative` strikes have a bid for time value that is in use. `unseen` is the probability beyond the strikes in
    use, `corridor_error` the larger standard error of the 5th and 95th percentiles, and `spread` the median spread of
    the scored quotes between those two. `overreach` is how far either lies beyond the strikes in use.
    """

    used: int
    bounds: int
    down_weighted: int
    outliers: int
    scored: int
    inside: int
    informative: int
    unseen: float
    corridor_error: float
    spread: float
    overreach: float


@kernel
def examine(
    quotes: Quotes,
    support: Support,
    x: Floats,
    values: Floats,
    cumulative: Floats,
    solution: Solution,
    tolerance: Floats,
    forward: float,
    discount: float,
) -> Tally:
    robustness, is_call = solution.robustness, np.empty(len(tolerance))
    for i in range(len(is_call)):
        is_call[i] = quotes.is_call[i]
    payoffs = expected_payoffs(x, values, quotes.strike, is_call)
    used = bounds = down_weighted = outliers = scored = inside = informative = 0
    corridor = quantiles(x, values, cumulative, np.array([0.05, 0.95]))
    ends, last, spreads, central = np.empty(2), 0.0, np.zeros(len(payoffs)), 0
    ends[0] = ends[1] = forward
    for i in range(len(payoffs)):
        strike, bid, ask = quotes.strike[i], quotes.bid[i], quotes.ask[i]
        out_of_the_money = quotes.is_call[i] == (strike > forward)
        outliers += robustness[i] == 0
        down_weighted += 0 < robustness[i] < 1
        if out_of_the_money and bid > 0:
            # Prices are quoted in cents. A locked quote is allowed the spread that it was fitted with.
            slack = discount * tolerance[i] if bid == ask else min(0.005, (ask - bid) / 4)
            scored += 1
            inside += bid - slack <= discount * payoffs[i] <= ask + slack
            if corridor[0] <= strike <= corridor[1]:
                spreads[central], central = ask - bid, central + 1
        if robustness[i] > 0:
            used, bounds = used + 1, bounds + (bid == 0)
            ends[0], ends[1] = min(ends[0], strike), max(ends[1], strike)
            if bid > (0.0 if out_of_the_money else discount * abs(forward - strike)) and strike != last:
                informative, last = informative + 1, strike
    seen = distribution(x, values, cumulative, ends)
    errors = quantile_errors(support, x, solution.tangent, solution.covariance, corridor)
    unseen, error, spread = 1 - (seen[1] - seen[0]), max(errors[0], errors[1]), median(spreads[: max(central, 1)])
    overreach = max(ends[0] - corridor[0], corridor[1] - ends[1])
    return Tally(used, bounds, down_weighted, outliers, scored, inside, informative, unseen, error, spread, overreach)


def doubts(tally: Tally, values: Floats, sd: float, converged: bool) -> list[str]:
    """Reasons not to trust a fit."""
    found = []
    if not converged:
        found.append("the fit did not converge")
    if tally.inside < _LEAST_INSIDE * tally.scored:
        found.append(f"only {tally.inside} of {tally.scored} out-of-the-money quotes are repriced inside bid/ask")
    quoted = tally.used + tally.outliers
    if tally.outliers > _MOST_REJECTED * quoted:
        found.append(f"{tally.outliers} of {quoted} quotes contradict the others")
    elif tally.outliers > _MOST_REJECTED_WITH_PEAKS * quoted and _count_peaks(values) > 1:
        found.append(f"{tally.outliers} of {quoted} quotes contradict the others, which may cause the several peaks")
    if tally.informative < _FEWEST_STRIKES:
        found.append(f"the density rests on very few quotes (strikes with a bid for time value: {tally.informative})")
    if tally.unseen > _MOST_UNSEEN:
        found.append(f"{tally.unseen:.0%} of the probability lies beyond the quoted strikes")
    elif tally.overreach > _FARTHEST_OVERREACH * sd:
        found.append(f"the 5th or 95th percentile is {tally.overreach / sd:.1f} standard deviations past the strikes")
    if not tally.corridor_error < _LARGEST_ERROR * sd:
        share = tally.corridor_error / sd
        found.append(f"the quotes leave the 5th or 95th percentile uncertain by {share:.0%} of a standard deviation")
    if tally.spread > _WIDEST_SPREAD * sd:
        found.append(f"the quotes are too wide to rely on: spreads are {tally.spread / sd:.0%} of a standard deviation")
    return found


def _count_peaks(values: Floats) -> int:
    """Of those that reach a fiftieth of the highest. A curve that bends to meet a stale wing has several."""
    inner = values[1:-1]
    return int(np.count_nonzero((inner > values[:-2]) & (inner > values[2:]) & (inner > values.max() / 50)))
