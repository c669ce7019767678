"""What the views read from a published density: its smile, the volatilities of its quotes, and its measures."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.black import implied_deviation
from despd_stream.estimator.density import Density
from despd_stream.messages.results import DensityResult, HorizonResult

_TAIL = 0.005
_STRIKES = 80


class SmileVolatilities(NamedTuple):
    """Black's volatilities, in percent a year, and NaN where no volatility gives the price."""

    strike: list[float]
    fitted: list[float]
    quoted_strike: list[float]
    bid: list[float]
    ask: list[float]


def smile(message: DensityResult) -> SmileVolatilities:
    """Return the smile over the middle 99% of a density. Further out, one tick is many points of volatility."""
    density = Density.from_message(message)
    low, high = density.quantile([_TAIL, 1 - _TAIL])
    strikes = np.linspace(max(low, high / _STRIKES), high, _STRIKES)
    quoted = np.empty((3, 0))
    if quotes := message.quotes:
        quoted = np.array([quotes.strike, quotes.bid, quotes.ask])
        quoted = quoted[:, (quoted[0] >= strikes[0]) & (quoted[0] <= high)]
    strike, *prices = map(np.array, quoted)
    bid, ask = (
        100 * implied_deviation(density.forward, strike, price / density.discount) / math.sqrt(message.years)
        for price in prices
    )
    fitted = 100 * density.implied_volatility(strikes)
    return SmileVolatilities(strikes.tolist(), fitted.tolist(), strike.tolist(), bid.tolist(), ask.tolist())


def smile_for_page(message: DensityResult) -> dict[str, list[float | None]]:
    """Return the smile as the charts take it: with null for NaN, and no more digits than can be seen."""
    curves = smile(message)._asdict().items()
    return {name: [float(f"{each:.6g}") if math.isfinite(each) else None for each in curve] for name, curve in curves}


def measures_of(
    result: DensityResult | HorizonResult, names: Sequence[str]
) -> tuple[dict[str, float | None], dict[str, float]]:
    """Return the named measures of a published density, and the standard errors that were published with it.

    A server calls it in a thread, since the first call may wait for the compiler.
    """
    published = {f"p{name}": value for name, value in result.percentiles.items()} | result.measures
    errors = {f"p{name}": value for name, value in getattr(result, "percentile_se", {}).items()}
    errors |= getattr(result, "measure_se", {})
    missing = [name for name in names if name not in published]
    values = published | (Density.from_message(result).measures(missing) if missing else {})
    return (
        {name: values[name] if math.isfinite(values[name]) else None for name in names},
        {name: errors[name] for name in names if name in errors},
    )
