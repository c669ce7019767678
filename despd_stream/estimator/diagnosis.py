"""Judge a published density against its quotes, and say plainly what is doubtful about it."""

from typing import Literal, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.quotes.screening import Quotes
from despd_stream.estimator.solver.linear import median
from despd_stream.estimator.solver.peaks import find_peaks
from despd_stream.estimator.solver.revision import MOST_REJECTED_WITH_PEAKS
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.uncertainty import quantile_errors
from despd_stream.jit import kernel
from despd_stream.measures.curve import distribution, expected_payoffs, quantiles

Doubt = Literal[
    "not_converged",
    "contradictory",
    "peaks",
    "few_quotes",
    "early_exercise",
    "assumed_rate",
    "wide_spreads",
    "beyond_strikes",
    "uncertain",
]

_LEAST_FREEDOM = 6
_LEAST_INSIDE = 0.9
_MOST_REJECTED = 0.35
_MOST_UNSEEN = 0.25
# In standard deviations, of which an option at the money is worth about 0.4.
_LARGEST_ERROR = 0.2
_WIDEST_SPREAD = 0.2
_FARTHEST_OVERREACH = 0.25


class Tally(NamedTuple):
    """`scored` quotes are out of the money and have a bid; `inside` of them are repriced within bid and ask.

    `met` of them are repriced within the noise that they were fitted with, which may be more than their spreads.
    `unseen` is the probability beyond the strikes in use, `error` the largest standard error of the 5th, 50th and
    95th percentiles, and `spread` the median spread of the scored quotes between the outer two. `overreach` is how far
    either lies beyond the strikes in use.
    """

    used: int
    bounds: int
    down_weighted: int
    outliers: int
    scored: int
    inside: int
    met: int
    peaks: int
    unseen: float
    error: float
    spread: float
    overreach: float
    quoted_range: tuple[float, float]

    @property
    def misses_many(self) -> bool:
        return self.met < _LEAST_INSIDE * self.scored


@kernel
def examine(
    quotes: Quotes,
    support: Support,
    x: Floats,
    values: Floats,
    cumulative: Floats,
    tangent: Floats,
    covariance: Floats,
    robustness: Floats,
    tolerance: Floats,
    remembered: tuple[float, float],
    forward: float,
    discount: float,
) -> Tally:
    is_call = np.empty(len(tolerance))
    for i in range(len(is_call)):
        is_call[i] = quotes.is_call[i]
    payoffs = expected_payoffs(x, values, quotes.strike, is_call)
    used = bounds = down_weighted = outliers = scored = inside = met = 0
    judged = np.array([0.05, 0.95, 0.5])
    corridor = quantiles(x, values, cumulative, judged[:2])
    ends, spreads, central = np.empty(2), np.zeros(len(payoffs)), 0
    ends[0], ends[1] = remembered
    for i in range(len(payoffs)):
        strike, bid, ask = quotes.strike[i], quotes.bid[i], quotes.ask[i]
        out_of_the_money = quotes.is_call[i] == (strike > forward)
        outliers += robustness[i] == 0
        down_weighted += 0 < robustness[i] < 1
        if out_of_the_money and bid > 0:
            # Prices are quoted in cents. A locked quote is allowed the spread that it was fitted with.
            slack = discount * tolerance[i] if bid == ask else min(0.005, (ask - bid) / 4)
            miss = max(bid - discount * payoffs[i], discount * payoffs[i] - ask) - slack
            beyond_spread = 0.0 if bid == ask else max(discount * tolerance[i] - quotes.half_spread[i], 0.0)
            scored, inside, met = scored + 1, inside + (miss <= 0), met + (miss <= beyond_spread)
            if corridor[0] <= strike <= corridor[1]:
                spreads[central], central = ask - bid, central + 1
        if robustness[i] > 0:
            used, bounds = used + 1, bounds + (bid == 0)
            ends[0], ends[1] = min(ends[0], strike), max(ends[1], strike)
    seen = distribution(x, values, cumulative, ends)
    errors = quantile_errors(support, x, values, cumulative, tangent, covariance, judged)
    unseen, spread = 1 - (seen[1] - seen[0]), median(spreads[: max(central, 1)])
    error = max(errors[0], errors[1], errors[2])
    overreach = max(ends[0] - corridor[0], corridor[1] - ends[1])
    peaks = len(find_peaks(values))
    return Tally(
        used,
        bounds,
        down_weighted,
        outliers,
        scored,
        inside,
        met,
        peaks,
        unseen,
        error,
        spread,
        overreach,
        (ends[0], ends[1]),
    )


def doubts(tally: Tally, sd: float, converged: bool, freedom: float) -> list[tuple[Doubt, str]]:
    """Reasons not to trust a fit. Its noise, and so its errors, are known with `freedom` degrees of freedom."""
    found: list[tuple[Doubt, str]] = []
    if not converged:
        found.append(("not_converged", "the fit did not converge"))
    if tally.misses_many:
        found.append(
            (
                "contradictory",
                f"only {tally.inside} of {tally.scored} out-of-the-money quotes are repriced inside bid/ask",
            )
        )
    quoted = tally.used + tally.outliers
    if tally.outliers > _MOST_REJECTED * quoted:
        found.append(("contradictory", f"{tally.outliers} of {quoted} quotes contradict the others"))
    elif tally.outliers > MOST_REJECTED_WITH_PEAKS * quoted and tally.peaks > 1:
        found.append(
            (
                "contradictory",
                f"{tally.outliers} of {quoted} quotes contradict the others, which may cause the several peaks",
            )
        )
    if freedom < _LEAST_FREEDOM:
        found.append(
            ("few_quotes", f"the density rests on very few quotes ({tally.used}), which cannot show their own noise")
        )
    if tally.unseen > _MOST_UNSEEN:
        found.append(("beyond_strikes", f"{tally.unseen:.0%} of the probability lies beyond the quoted strikes"))
    elif tally.overreach > _FARTHEST_OVERREACH * sd:
        found.append(
            (
                "beyond_strikes",
                f"the 5th or 95th percentile is {tally.overreach / sd:.1f} standard deviations past the strikes",
            )
        )
    if not tally.error < _LARGEST_ERROR * sd:
        share = tally.error / sd
        found.append(("uncertain", f"the quotes leave a percentile uncertain by {share:.0%} of a standard deviation"))
    if tally.spread > _WIDEST_SPREAD * sd:
        found.append(
            (
                "wide_spreads",
                f"the quotes are too wide to rely on: spreads are {tally.spread / sd:.0%} of a standard deviation",
            )
        )
    return found
