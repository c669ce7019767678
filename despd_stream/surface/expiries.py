"""The density of one expiry as the surface takes it, from a published message or from a fit."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from despd_stream.market.calendar import NS_PER_YEAR, to_ns
from despd_stream.market.products import Product, ProductTable
from despd_stream.measures.common import bid_range
from despd_stream.measures.curve import Floats
from despd_stream.surface.shapes import Shape, lorenz_curve

if TYPE_CHECKING:
    from despd_stream.estimator.result import Fit
    from despd_stream.messages.results import DensityResult

# A density with only these doubts is right where it has quotes.
_DOUBTS_OF_THE_WINGS = frozenset({"beyond_strikes", "uncertain", "few_quotes", "assumed_rate"})
_MOST_QUOTES_OF_A_THIN_EXPIRY = 12
_LEAST_PROBABILITY_AMONG_STRIKES = 0.5
_USUAL_TICK = 0.01
# An unknown tick is taken as a cent, but as no more than this share of the forward.
_LARGEST_UNKNOWN_TICK = 1e-4


@dataclass(eq=False)
class ExpiryDensity:
    """One maturity's density, and what the surface needs to know of how far to trust it.

    Attributes:
        shape: The density of the settlement over the forward.
        bid_range: The lowest and the highest strike with a bid out of the money, if known.
        doubts: The kinds of reason for which the density is degraded. It is empty for one that is `ok`.
        quote_count: The number of quotes behind the density, if known.
    """

    product: Product
    expiry: date
    as_of: int
    settles: int
    shape: Shape
    forward: float
    discount: float
    spot: float | None
    bid_range: tuple[float, float] | None
    doubts: Collection[str]
    quote_count: int | None

    @staticmethod
    def from_result(result: "DensityResult", products: ProductTable) -> "ExpiryDensity":
        x, pdf = (np.fromiter(values, np.float64, len(values)) for values in (result.x, result.pdf))
        return ExpiryDensity(
            products.get(result.root),
            result.expiry,
            to_ns(result.as_of),
            products.settlement_ns(result.root, result.expiry),
            Shape.of(x, pdf),
            result.forward,
            result.discount,
            result.underlying,
            result.bid_range,
            () if result.status == "ok" else result.doubts or ("unknown",),
            result.fit.quotes.get("used"),
        )

    @staticmethod
    def from_fit(root: str, expiry: date, fit: "Fit", products: ProductTable) -> "ExpiryDensity":
        settles, chain = products.settlement_ns(root, expiry), fit.chain
        return ExpiryDensity(
            products.get(root),
            expiry,
            settles - round(chain.years * NS_PER_YEAR / 1e6) * 10**6,
            settles,
            Shape.of(fit.x, fit.values),
            fit.forward,
            fit.discount,
            chain.spot,
            bid_range(chain.strike, chain.is_call, chain.bid, chain.ask, fit.forward),
            fit.doubts,
            fit.counts["used"],
        )

    @property
    def name(self) -> str:
        return f"{self.product.root} {self.expiry}"

    @property
    def tick(self) -> float:
        """The smallest step of an undiscounted price, as a share of the forward."""
        if self.product.tick is None:
            return min(_USUAL_TICK / self.forward, _LARGEST_UNKNOWN_TICK)
        return self.product.tick if self.product.premium == "coin" else self.product.tick / self.forward

    @property
    def is_suspect(self) -> bool:
        """Whether the density may be wrong even among its strikes."""
        return not _DOUBTS_OF_THE_WINGS.issuperset(self.doubts)

    @property
    def is_thin(self) -> bool:
        """Whether the quotes give the density's level, but are too few or too close together to give its shape."""
        low, high = self.quoted_probabilities
        is_few = (self.quote_count or math.inf) <= _MOST_QUOTES_OF_A_THIN_EXPIRY
        return is_few or high - low < _LEAST_PROBABILITY_AMONG_STRIKES

    @cached_property
    def quoted_probabilities(self) -> tuple[float, float]:
        """The probabilities of settling below the lowest bid's strike, and below the highest's."""
        if self.bid_range is None:
            return 0.001, 0.999
        low, high = np.interp(np.divide(self.bid_range, self.forward), self.shape.x, self.shape.cumulative).tolist()
        return low, high

    @cached_property
    def table(self) -> tuple[Floats, Floats]:
        return self.shape.table()

    @cached_property
    def lorenz(self) -> Floats:
        return lorenz_curve(*self.table)
