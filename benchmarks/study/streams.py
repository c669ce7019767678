"""Synthetic streams of one maturity, as the chain and the true density of each snapshot."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.study.design import TRUTH, YEARS, tight_spread
from despd_stream import Chain
from despd_stream.market.products import ProductTable
from despd_stream.messages.ticks import Kind
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from despd_stream.sources.synthetic.truth import TrueDensity

SECONDS, SESSION_SECONDS = 15, 23_400
SETTLED, FALL, LENGTH = 40, 80, 90
# The forward falls by 2%, the crash doubles in weight, and the body widens by a fifth.
FALLEN = replace(
    TRUTH,
    weights=np.array([0.24, 0.75, 0.01]),
    means=0.987 * TRUTH.means,
    log_sds=TRUTH.log_sds * np.array([1.0, 1.2, 1.0]),
)
_SECONDS_PER_YEAR = 365 * 86_400


class Moment(NamedTuple):
    """`seconds` count from the start of the stream."""

    seconds: float
    chain: Chain
    truth: TrueDensity


def mixture(seed: int) -> Iterator[Moment]:
    """The paper's mixture as calls and puts with tight spreads and fresh noise. It is `FALLEN` from snapshot `FALL`."""
    random = np.random.default_rng(seed)
    strike, is_call = np.tile(np.linspace(430, 540, 23), 2), np.repeat([True, False], 23)
    for count in range(LENGTH):
        seconds, truth = float(count * SECONDS), TRUTH if count < FALL else FALLEN
        spread = tight_spread(truth, strike)
        mid = truth.price(strike, is_call) + spread * random.uniform(-0.5, 0.5, len(strike))
        bid, ask = np.maximum(mid - spread / 2, 0), mid + spread / 2
        chain = Chain(strike, is_call, bid, ask, YEARS - seconds / _SECONDS_PER_YEAR)
        yield Moment(seconds, chain, truth)


def same_day(seed: int, shocks: int = 0, step_seconds: int = SECONDS) -> Iterator[Moment]:
    """The simulator's same-day expiry from the open to the close, with quotes that rest, lag and round to ticks."""
    scenario = Scenario(
        maturities=1,
        steps=SESSION_SECONDS // step_seconds,
        step_seconds=step_seconds,
        sell_off=0,
        seed=seed,
        resting=True,
        shocks=shocks,
    )
    products, book = ProductTable(), {}
    for count, step in enumerate(simulate(scenario)):
        seconds, quotes = float(count * step_seconds), step.ticks[step.ticks.kind == Kind.QUOTE]
        for strike, is_call, bid, ask in zip(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, strict=True):
            book[strike, is_call] = strike, is_call, bid, ask, seconds
        for maturity, truth in step.truths.items():
            strike, is_call, bid, ask, changed = np.transpose(list(book.values()))
            chain = Chain(
                strike, is_call, bid, ask, products.years(*maturity, step.ts), tick=0.05, age=seconds - changed
            )
            yield Moment(seconds, chain, truth)
