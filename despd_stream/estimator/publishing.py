"""From a solution to the curve that is published, and to the figures of its message, in one compiled call each."""

import math
from typing import NamedTuple

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.diagnosis import Tally, examine
from despd_stream.estimator.quotes.screening import Quotes
from despd_stream.estimator.rounding import round_nodes, round_significant
from despd_stream.estimator.solver.support import Support
from despd_stream.estimator.uncertainty import density_band, quantile_errors
from despd_stream.jit import kernel
from despd_stream.measures import curve

# Rounding halves a message. With these digits, mass and prices move by less than a ten-millionth.
_DIGITS_OF_NODE_SPACING, _DIGITS_OF_PDF, _DIGITS_OF_BAND = 6, 8, 4


class Summary(NamedTuple):
    """The curve and its band, rounded for a message, and some quantiles with their standard errors."""

    x: Floats
    pdf: Floats
    lower: Floats
    upper: Floats
    quantiles: Floats
    errors: Floats


@kernel
def publish(
    quotes: Quotes,
    support: Support,
    fitted: Floats,
    tangent: Floats,
    covariance: Floats,
    robustness: Floats,
    tolerance: Floats,
    centre: float,
    given_forward: float,
    discount: float,
    remembered: tuple[float, float],
) -> tuple[Floats, Floats, Floats, tuple[float, float, float, float], Tally]:
    """Nodes, density, distribution function, moments, and how they stand to the quotes.

    `given_forward` may be NaN. `remembered` is how far below and above the forward earlier bids have lain.
    """
    x, values, cumulative = curve.publish(support.x, fitted, centre, given_forward)
    moments = curve.moments(x, values, centre)
    forward = moments[0] if math.isnan(given_forward) else given_forward
    seen = forward - remembered[0], forward + remembered[1]
    tally = examine(
        quotes, support, x, values, cumulative, tangent, covariance, robustness, tolerance, seen, forward, discount
    )
    return x, values, cumulative, moments, tally


@kernel
def summarise(
    support: Support, x: Floats, values: Floats, cumulative: Floats, tangent: Floats, covariance: Floats, p: Floats
) -> Summary:
    lower, upper = density_band(support, values, tangent, covariance)
    return Summary(
        round_nodes(x, _DIGITS_OF_NODE_SPACING),
        round_significant(values, _DIGITS_OF_PDF),
        round_significant(lower, _DIGITS_OF_BAND),
        round_significant(upper, _DIGITS_OF_BAND),
        curve.quantiles(x, values, cumulative, p),
        quantile_errors(support, x, values, cumulative, tangent, covariance, p),
    )
