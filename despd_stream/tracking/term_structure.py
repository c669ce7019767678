"""Figures across the maturities of one underlying, from densities taken at about the same time."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.curve import expected_payoffs
from despd_stream.messages.results import DensityResult

# Strikes at which prices are compared, in standard deviations of the nearer maturity.
_MONEYNESS = np.linspace(-2.0, 2.0, 9)
_CALLS = np.ones_like(_MONEYNESS)
# A shortfall within about a bid/ask spread cannot be traded. Shares of the at-the-money price and of the forward:
_PRICE_TOLERANCE = 0.02
_FORWARD_TOLERANCE = 5e-5


def constant_horizons(densities: Sequence[DensityResult], horizon_days: Iterable[int]) -> dict[str, dict[str, float]]:
    """Return percentiles at each horizon that lies between two of the densities, which are in order of settlement."""
    years = [density.years for density in densities]
    horizons = {}
    for days in horizon_days:
        later = bisect_left(years, days / 365)
        if days / 365 in years:
            horizons[str(days)] = densities[later].percentiles
        elif 0 < later < len(years):
            horizons[str(days)] = _interpolate(densities[later - 1], densities[later], days / 365)
    return horizons


def _interpolate(near: DensityResult, far: DensityResult, years: float) -> dict[str, float]:
    """Take the log forward, the total variance and the standardised log percentiles as linear in time."""
    weight = (years - near.years) / (far.years - near.years)
    scale = math.sqrt((1 - weight) * _scale(near) ** 2 + weight * _scale(far) ** 2)
    forward = near.forward * math.pow(far.forward / near.forward, weight)
    return {
        name: forward * math.exp(scale * ((1 - weight) * _score(near, name) + weight * _score(far, name) - scale / 2))
        for name in near.percentiles
        if min(near.percentiles[name], far.percentiles.get(name, 0)) > 0
    }


def _scale(density: DensityResult) -> float:
    """Return the log standard deviation of the lognormal with this density's mean and variance."""
    return math.sqrt(math.log1p((density.sd / density.forward) ** 2))


def _score(density: DensityResult, percentile: str) -> float:
    scale = _scale(density)
    return math.log(density.percentiles[percentile] / density.forward) / scale + scale / 2


def calendar_arbitrage(densities: Sequence[DensityResult]) -> list[str]:
    """Describe each neighbouring pair in which the later call is cheaper, per unit of forward at equal moneyness."""
    findings = []
    for (near, near_curve), (far, far_curve) in pairwise((each, _per_unit_of_forward(each)) for each in densities):
        moneyness = 1 + _MONEYNESS * (near.sd / near.forward)
        near_calls, far_calls = (expected_payoffs(*curve, moneyness, _CALLS) for curve in (near_curve, far_curve))
        shortfall = near_calls - far_calls
        worst = int(shortfall.argmax())
        if shortfall[worst] > _PRICE_TOLERANCE * near_calls[len(_MONEYNESS) // 2] + _FORWARD_TOLERANCE:
            findings.append(
                f"calendar arbitrage: {far.root} {far.expiry} is {shortfall[worst] * near.forward:.2f} cheaper than "
                f"{near.root} {near.expiry} near strike {moneyness[worst] * near.forward:.0f}"
            )
    return findings


def _per_unit_of_forward(density: DensityResult) -> tuple[Floats, Floats]:
    x, pdf = (np.fromiter(values, np.float64, len(values)) for values in (density.x, density.pdf))
    return x / density.forward, pdf * density.forward
