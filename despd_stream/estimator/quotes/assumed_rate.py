"""The error that comes of assuming the interest rate, where put-call parity cannot reveal it.

The slope of a price in the strike is the discount times the probability of exercise. So a discount that is off by some
share puts that probability off by the same share: little out of the money, and much deep in it.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.density import Density
from despd_stream.estimator.quotes.parity import Parity, rate_error
from despd_stream.estimator.quotes.screening import UsableQuotes

# Beyond this many years a guessed rate can put prices off by a noticeable share.
_WORTH_STATING = 0.1
# In standard deviations.
_LARGEST_EFFECT = 0.1
_CORRIDOR = np.array([0.05, 0.95])


class AssumedRate(NamedTuple):
    """An assumed rate, the relative `error` of its discount, and the outermost strikes with a bid."""

    rate: float
    is_given: bool
    error: float
    lowest_put: float
    highest_call: float

    @staticmethod
    def of(chain: Chain, quotes: UsableQuotes, parity: Parity, rate: float | None) -> "AssumedRate | None":
        if parity.pairs >= 2 or chain.discount is not None:
            return None
        has_bid = quotes.bid > 0
        return AssumedRate(
            -math.log(parity.discount) / chain.years,
            rate is not None,
            rate_error(rate) * chain.years,
            quotes.strike.min(where=has_bid & ~quotes.is_call, initial=math.inf),
            quotes.strike.max(where=has_bid & quotes.is_call, initial=-math.inf),
        )

    def quantile_errors(self, density: Density, p: Floats) -> Floats:
        """Return how far each quantile may move with the rate."""
        levels = density.quantile(p)
        by_puts = np.where(p < 0.5, self.lowest_put < density.forward, self.highest_call < density.forward)
        shift = self.error * np.where(by_puts, p, 1 - p)
        lower, upper = (density.quantile(np.clip(p + sign * shift, p / 10, 1 - (1 - p) / 10)) for sign in (-1, 1))
        errors: Floats = np.maximum(levels - lower, upper - levels)
        return errors

    def remarks(self, density: Density, years: float) -> tuple[list[str], list[str]]:
        """Return reasons to doubt the density, and notes that cast no doubt."""
        assumed = f"put-call parity does not reveal the discount, so an interest rate of {self.rate:.1%} is assumed"
        effect = self.quantile_errors(density, _CORRIDOR).max() / density.sd
        if effect > _LARGEST_EFFECT:
            remedy = "the discount" if self.is_given else "the rate, as `rate` under [fit]"
            return [f"{assumed}, which may put a percentile {effect:.1f} standard deviations off; give {remedy}"], []
        return [], [assumed] if years >= _WORTH_STATING and not self.is_given else []
