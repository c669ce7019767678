"""Publishes a solution as a curve, judges the curve against its quotes, and says what is doubtful about it."""

import math
from typing import Literal, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Fields, Floats, Integers
from despd_stream.estimator.peaks import MOST_REJECTED_WITH_PEAKS
from despd_stream.estimator.solver.linear import median
from despd_stream.estimator.solver.penalty import find_peaks
from despd_stream.estimator.solver.runs import Estimate
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.solver.weighting import HALF_A_CENT, MANY_MISSED, is_met
from despd_stream.estimator.uncertainty import quantile_errors
from despd_stream.jit import kernel
from despd_stream.measures import curve

Doubt = Literal[
    "not_converged", "contradictory", "peaks", "few_quotes", "early_exercise", "assumed_rate", "wide_spreads",
    "beyond_strikes", "uncertain",
]  # fmt: skip

_LEAST_FREEDOM, _MOST_REJECTED, _MOST_UNSEEN = 6, 0.35, 0.25
# In standard deviations, of which an option at the money is worth about 0.4.
_LARGEST_ERROR, _WIDEST_SPREAD, _FARTHEST_OVERREACH = 0.2, 0.2, 0.25


class Diagnostics(NamedTuple):
    """How a published curve stands to its quotes.

    `scored` quotes are out of the money and have a bid. Of those, `inside` are repriced within bid and ask, and `met`
    within the wider tolerance that they were fitted with. `unseen` is the probability beyond the strikes in use.
    `error` is the largest standard error of the 5th, 50th and 95th percentiles, `spread` is the median spread between
    the outer two, and `overreach` is how far either of those lies beyond the strikes.
    """

    used: int
    bounds: int
    down_weighted: int
    outliers: int
    scored: int
    inside: int
    met: int
    unseen: float
    error: float
    spread: float
    overreach: float
    quoted_range: tuple[float, float]


@kernel
def publish(
    observations: Fields,
    nodes: Fields,
    fitted: tuple[Floats, Floats, Floats, Floats, Floats],
    row: Integers,
    bids: Floats,
    asks: Floats,
    given_forward: float,
    discount: float,
    reach: tuple[float, float],
) -> tuple[Floats, Floats, Floats, tuple[float, float, float, float], Diagnostics]:
    """Return the nodes in price levels, the density, the distribution function, the moments and the diagnostics.

    `fitted` holds the solution's φ, μ, robustness, φ̃ and covariance. A `given_forward` becomes the mean (section 3),
    unless it is NaN. Each observation comes from that `row` of `bids` and `asks`. `reach` is as in `Problem`.
    """
    centre, width, offset, is_call, c, tolerance, is_bound, _, _ = observations
    support, (phi, mu, trust, phi_tilde, covariance) = Support(*nodes), fitted
    x, phi, cumulative = curve.publish(support.x, phi, centre, given_forward)
    moments = curve.moments(x, phi, centre)
    forward, judged = moments[0] if math.isnan(given_forward) else given_forward, np.array([0.05, 0.95, 0.5])
    if not (support.exact and math.isnan(given_forward)):
        mu = curve.expected_payoffs(x, phi, offset + centre, is_call)
    low, high = curve.quantiles(x, phi, cumulative, judged[:2])
    ends, spreads = np.array([forward - reach[0] * width, forward + reach[1] * width]), np.zeros(len(mu))
    used = bounds = down_weighted = outliers = scored = inside = met = central = 0
    for i in range(len(mu)):
        strike, bid, ask = centre + offset[i], bids[row[i]], asks[row[i]]
        outliers, down_weighted = outliers + (trust[i] == 0), down_weighted + (0 < trust[i] < 1)
        has_bid = bid > 0 and not is_bound[i]
        if has_bid and is_call[i] == (strike > forward):
            # A locked quote is allowed the spread that it was fitted with.
            slack = discount * tolerance[i] if bid == ask else min(HALF_A_CENT, (ask - bid) / 4)
            scored, inside = scored + 1, inside + (bid - slack <= discount * mu[i] <= ask + slack)
            met += is_met(c[i] - mu[i], tolerance[i])
            if low <= strike <= high:
                spreads[central], central = ask - bid, central + 1
        if trust[i] > 0:
            used, bounds = used + 1, bounds + (not has_bid)
            ends[0], ends[1] = min(ends[0], strike), max(ends[1], strike)
    seen = curve.distribution(x, phi, cumulative, ends)
    errors = quantile_errors(support, x, phi, cumulative, phi_tilde, covariance, judged)
    diagnostics = Diagnostics(
        used, bounds, down_weighted, outliers, scored, inside, met, 1 - (seen[1] - seen[0]),
        max(errors[0], errors[1], errors[2]), median(spreads[: max(central, 1)]),
        max(ends[0] - low, high - ends[1]), (ends[0], ends[1]),
    )  # fmt: skip
    return x, phi, cumulative, moments, diagnostics


def doubts(estimate: Estimate, found: Diagnostics, sd: float, is_guided: bool) -> list[tuple[Doubt, str]]:
    """Return the reasons not to trust a fit, each as a pair of its kind and its text for the user."""
    solution, quoted = estimate.solution, found.used + found.outliers
    crossed = estimate.problem.reading.screening.crossed
    reasons: list[tuple[Doubt, str]] = []
    if not solution.converged:
        reasons.append(("not_converged", "the fit did not converge"))
    if found.met < (1 - MANY_MISSED) * found.scored:
        text = f"only {found.inside} of {found.scored} out-of-the-money quotes are repriced inside bid/ask"
        reasons.append(("contradictory", text))
    if found.outliers > (MOST_REJECTED_WITH_PEAKS if solution.peaks > 1 else _MOST_REJECTED) * quoted:
        effect = ", which may cause the several peaks" if solution.peaks > 1 else ""
        reasons.append(("contradictory", f"{found.outliers} of {quoted} quotes contradict the others{effect}"))
    elif found.outliers + crossed > _MOST_REJECTED * (quoted + crossed):
        text = f"{found.outliers + crossed} of {quoted + crossed} quotes are crossed or contradict the others"
        reasons.append(("contradictory", text))
    # A guided method knows the noise from the spreads. The paper's has only the residuals to tell it.
    if not is_guided and found.used - found.bounds - solution.ed - solution.prior_ed < _LEAST_FREEDOM:
        text = f"the density rests on very few quotes ({found.used}), too few to estimate their noise"
        reasons.append(("few_quotes", text))
    if found.unseen > _MOST_UNSEEN:
        reasons.append(("beyond_strikes", f"{found.unseen:.0%} of the probability lies beyond the quoted strikes"))
    elif found.overreach > _FARTHEST_OVERREACH * sd:
        text = f"the 5th or 95th percentile is {found.overreach / sd:.1f} standard deviations past the strikes"
        reasons.append(("beyond_strikes", text))
    elif found.overreach > 0 and has_unquoted_peak(estimate, found):
        reasons.append(("beyond_strikes", "the 5th or 95th percentile is past the strikes, where the tail rises again"))
    if not found.error < _LARGEST_ERROR * sd:
        text = f"the quotes leave a percentile uncertain by {found.error / sd:.0%} of a standard deviation"
        reasons.append(("uncertain", text))
    if found.spread > _WIDEST_SPREAD * sd:
        text = f"the quotes are too wide to rely on: spreads are {found.spread / sd:.0%} of a standard deviation"
        reasons.append(("wide_spreads", text))
    if estimate.doubtful_peaks:
        reasons.append(("peaks", f"the quotes neither demand nor rule out the {solution.peaks} peaks"))
    return reasons


def has_unquoted_peak(estimate: Estimate, found: Diagnostics) -> bool:
    """Tell whether a second peak lies beyond the strikes, where quotes fix its mass and its mean but not its shape."""
    if estimate.solution.peaks < 2:
        return False
    peaks = estimate.problem.observations.centre + estimate.problem.support.x[find_peaks(estimate.solution.phi)]
    return bool(peaks[0] < found.quoted_range[0] or peaks[-1] > found.quoted_range[1])
