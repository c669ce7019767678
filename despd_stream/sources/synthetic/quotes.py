"""Strikes and quotes as a market maker in SPX options would show them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from despd_stream.sources.synthetic.truth import Floats, TrueDensity

RATE = 0.04

_STRIKE_STEPS = (100, 50, 25, 10, 5, 1, 0.5, 0.25, 0.125)
# Listed strikes reach this many standard deviations of the log return below and above the forward.
_REACH = (-7.0, 3.0)
_LEAST_WIDTH = 0.03
_WIDTH_PER_PRICE = 0.008


@dataclass(frozen=True, eq=False)
class SyntheticChain:
    """One maturity's quotes, calls first, with the density that they were priced from."""

    strike: Floats
    is_call: NDArray[np.bool_]
    bid: Floats
    ask: Floats
    years: float
    truth: TrueDensity


def synthetic_chain(
    years: float = 30 / 365, *, forward: float = 5000.0, volatility: float = 0.15, strikes: int = 80, seed: int = 0
) -> SyntheticChain:
    """Return a chain with a call and a put at each of `strikes` strikes."""
    truth = TrueDensity.skewed(forward, years, volatility, RATE)
    strike, is_call = list_contracts(truth, strikes)
    lean = np.random.default_rng(seed).uniform(-1, 1, strike.size)
    return SyntheticChain(strike, is_call, *quote(truth.price(strike, is_call), lean), years, truth)


def list_contracts(truth: TrueDensity, strikes: int) -> tuple[Floats, NDArray[np.bool_]]:
    """Return each contract's strike and right. The strikes are round, and reach far into both wings."""
    low, high = truth.forward * np.exp(np.array(_REACH) * truth.sd / truth.forward)
    spacing = (high - low) / (strikes - 1)
    step = next((step for step in _STRIKE_STEPS if step <= spacing), _STRIKE_STEPS[-1])
    first = max(round(low / step), 1)
    ladder = step * np.round(first + max(spacing / step, 1.0) * np.arange(strikes))
    return np.tile(ladder, 2), np.repeat([True, False], strikes)


def quote(price: Floats, lean: Floats) -> tuple[Floats, Floats]:
    """Return bids and asks that hold the true prices. `lean`, from -1 to 1, moves a quote off centre."""
    half_width = (_LEAST_WIDTH + _WIDTH_PER_PRICE * price) / 2
    bid = np.maximum(price - half_width * (1 - lean), 0.0)
    ask = price + half_width * (1 + lean)
    return _to_tick(bid, np.floor), _to_tick(ask, np.ceil)


def _to_tick(price: Floats, direction: np.ufunc) -> Floats:
    tick = np.where(price < 3, 0.05, 0.10)
    return np.asarray(np.round(direction(price / tick) * tick, 2))
