"""The paper's Table 1, the noisy puts drawn from it, and the measures of an estimate's error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from despd_stream import Chain, Density
from despd_stream.estimator.arrays import Floats
from despd_stream.sources.synthetic.truth import TrueDensity

YEARS = 21 / 365
TRUTH = TrueDensity(
    weights=np.array([0.1194, 0.8505, 0.0301]),
    means=np.array([475.59, 498.17, 524.91]),
    log_sds=np.array([0.0550, 0.0206, 0.0146]),
    discount=1.0,
)
GRID = np.linspace(300, 700, 1601)
TRUE_CURVE = Density(GRID, TRUTH.pdf(GRID), TRUTH.forward, 1.0)
_TRUE_VALUES = TRUTH.pdf(GRID)
PROBABILITIES = np.array([0.05, 0.5, 0.95])


@dataclass(frozen=True)
class Design:
    """One cell of the paper's study. `noise` is 1 for errors uniform over the whole spread, or 0.5 for half of it."""

    strikes: int
    spreads: str
    noise: float
    hide_tails: bool = False

    @cached_property
    def strike(self) -> Floats:
        strike = np.linspace(430, 540, self.strikes)
        return strike[(strike > 460) & (strike < 525)] if self.hide_tails else strike

    @cached_property
    def true_price(self) -> Floats:
        return TRUTH.price(self.strike, False)

    @cached_property
    def spread(self) -> Floats:
        """The paper takes its spreads from Bondarenko (2003) without stating them, so these two stand in."""
        put = self.true_price
        if self.spreads == "wide":
            return np.array([0.25, 0.375, 0.5, 0.75, 1.0])[np.searchsorted([2, 5, 10, 20], put, side="right")]
        return tight_spread(TRUTH, self.strike)

    def draw(self, draws: int) -> Floats:
        """Noisy put prices, one row a draw. Every method sees the same rows."""
        noise = np.random.default_rng(2003).uniform(-0.5, 0.5, (draws, len(self.strike)))
        return self.true_price + self.noise * self.spread * noise

    def quoted(self, price: Floats) -> Chain:
        """As a market would show the prices: half a spread on either side, and no bid below zero."""
        return self._chain(np.maximum(price - self.spread / 2, 0), price + self.spread / 2)

    def bare(self, price: Floats) -> Chain:
        """As the paper sees the prices: with no spread, and positive."""
        return self._chain(np.maximum(price, 1e-4), np.maximum(price, 1e-4))

    def _chain(self, bid: Floats, ask: Floats) -> Chain:
        return Chain(self.strike, np.zeros(len(bid), bool), bid, ask, YEARS, forward=TRUTH.forward, discount=1.0)


def tight_spread(truth: TrueDensity, strike: Floats) -> Floats:
    """By the price of the cheaper of the call and the put."""
    cheaper = truth.price(strike, strike > truth.forward)
    return np.interp(cheaper, [0, 2, 5, 10, 20, 50], [1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1])


def rise(estimate: Density, truth: TrueDensity = TRUTH) -> float:
    """The root integrated squared error, relative to the norm of the true density."""
    true_values = _TRUE_VALUES if truth is TRUTH else truth.pdf(GRID)
    return float(np.linalg.norm(estimate.pdf(GRID) - true_values) / np.linalg.norm(true_values))


def errors(estimate: Density, design: Design) -> list[float]:
    """RISE, the RMSE of the puts, and the absolute errors of the four moments."""
    price_error = np.sqrt(np.mean((estimate.price(design.strike, False) - design.true_price) ** 2))
    moments = ("mean", "sd", "skewness", "kurtosis")
    return [rise(estimate), price_error, *(abs(getattr(estimate, m) - getattr(TRUE_CURVE, m)) for m in moments)]
