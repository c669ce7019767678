"""Figures across the maturities of one underlying, from densities taken at about the same time."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from despd_stream.estimator.density import Density
from despd_stream.messages.results import DensityResult

# Strikes at which prices are compared, in standard deviations of the nearer maturity.
_MONEYNESS = np.linspace(-2.0, 2.0, 9)
# A shortfall within about a bid/ask spread cannot be traded: a share of the at-the-money price, plus one of the forward.
_PRICE_TOLERANCE = 0.02
_FORWARD_TOLERANCE = 5e-5


def constant_horizons(densities: Sequence[DensityResult], horizon_days: Iterable[int]) -> dict[str, dict[str, float]]:
    """Return percentiles at each horizon that lies between two of the densities, which are in order of settlement."""
    years = [density.years for density in densities]
    horizons = {}
    for days in horizon_days:
        later = bisect_left(years, days / 365)
        if 0 < later < len(years):
            horizons[str(days)] = _interpolate(densities[later - 1], densities[later], days / 365)
        elif later == 0 and years and math.isclose(years[0], days / 365):
            horizons[str(days)] = densities[0].percentiles
    return horizons


def _interpolate(near: DensityResult, far: DensityResult, years: float) -> dict[str, float]:
    """Take the log forward, the total variance and the standardised log percentiles as linear in time."""
    weight = (years - near.years) / (far.years - near.years)
    near_scale, far_scale = near.sd / near.forward, far.sd / far.forward
    scale = math.sqrt((1 - weight) * near_scale**2 + weight * far_scale**2)
    forward = near.forward * math.pow(far.forward / near.forward, weight)
    return {
        name: forward
        * math.pow(level / near.forward, (1 - weight) * scale / near_scale)
        * math.pow(far.percentiles[name] / far.forward, weight * scale / far_scale)
        for name, level in near.percentiles.items()
        if name in far.percentiles
    }


def calendar_arbitrage(densities: Sequence[DensityResult]) -> list[str]:
    """Describe each neighbouring pair in which the later call is cheaper, per unit of forward at equal moneyness."""
    findings = []
    for (near, near_density), (far, far_density) in pairwise((each, Density.from_message(each)) for each in densities):
        moneyness = np.maximum(1 + _MONEYNESS * near.sd / near.forward, 0.0)
        near_calls, far_calls = (
            np.asarray(density.price(moneyness * density.forward, True)) / (density.discount * density.forward)
            for density in (near_density, far_density)
        )
        shortfall = near_calls - far_calls
        worst = int(shortfall.argmax())
        if shortfall[worst] > _PRICE_TOLERANCE * near_calls[len(_MONEYNESS) // 2] + _FORWARD_TOLERANCE:
            findings.append(
                f"calendar arbitrage: {far.root} {far.expiry} is {shortfall[worst] * near.forward:.2f} cheaper than "
                f"{near.root} {near.expiry} near strike {moneyness[worst] * near.forward:.0f}"
            )
    return findings
