"""Synthetic chains in which a fifth of the quotes are left over from a level half a standard deviation away."""

from collections.abc import Callable

import numpy as np

from despd_stream import Chain, fit
from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.sources.synthetic.quotes import RATE, SyntheticChain, quote, synthetic_chain
from despd_stream.sources.synthetic.truth import TrueDensity

Pattern = Callable[[SyntheticChain, np.random.Generator], Flags]


def _run(chain: SyntheticChain, random: np.random.Generator, share: float) -> Flags:
    strikes = np.unique(chain.strike)
    length = round(share * len(strikes))
    start = random.integers(len(strikes) - length + 1)
    return np.isin(chain.strike, strikes[start : start + length])


def _nearest(chain: SyntheticChain, share: float) -> Flags:
    distance = np.abs(chain.strike - chain.truth.forward)
    return distance <= np.quantile(distance, share)


def _in_the_money(chain: SyntheticChain) -> Flags:
    return chain.is_call == (chain.strike < chain.truth.forward)


PATTERNS: dict[str, Pattern] = {
    "scattered": lambda chain, random: random.random(len(chain.strike)) < 0.2,
    "a run of strikes": lambda chain, random: _run(chain, random, 0.2),
    "the strikes at the money": lambda chain, _: _nearest(chain, 0.2),
    "a run of calls or of puts": lambda chain, random: _run(chain, random, 0.4) & (chain.is_call == random.integers(2)),
    "the nearest in the money": lambda chain, _: _in_the_money(chain) & _nearest(chain, 0.4),
    "all in the money (half the chain)": lambda chain, _: _in_the_money(chain),
}


def percentile_moves(pattern: Pattern, draws: int, with_ages: bool = False) -> Floats:
    """For each draw, the larger move of the 5th and 95th percentiles, in standard deviations."""
    moves = np.empty(draws)
    for seed in range(draws):
        random, fresh = np.random.default_rng(seed), synthetic_chain(volatility=0.15, seed=seed)
        level = fresh.truth.forward + random.choice([-0.5, 0.5]) * fresh.truth.sd
        earlier = TrueDensity.skewed(level, fresh.years, 0.15, RATE).price(fresh.strike, fresh.is_call)
        old_bid, old_ask = quote(earlier, random.uniform(-1, 1, len(earlier)))
        stale = pattern(fresh, random)
        bid, ask = np.where(stale, old_bid, fresh.bid), np.where(stale, old_ask, fresh.ask)
        clean = fit(Chain(fresh.strike, fresh.is_call, fresh.bid, fresh.ask, fresh.years))
        dirty = fit(Chain(fresh.strike, fresh.is_call, bid, ask, fresh.years, age=100.0 * stale if with_ages else None))
        moves[seed] = np.abs(dirty.quantile([0.05, 0.95]) - clean.quantile([0.05, 0.95])).max() / clean.sd
    return moves
