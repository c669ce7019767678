"""What early exercise adds to a fit: real SPY chains as they are, against the same quotes taken as European."""

import time

import numpy as np

from benchmarks import real_chains
from benchmarks.table import Row
from despd_stream import Chain, fit

_FILE = "markets/spy_2026-07-28.csv.gz"
_ROUNDS = 9


def _seconds(quotes: Chain, exercise: str, warm: bool) -> float:
    chain = Chain(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, quotes.years, exercise=exercise)
    previous, seconds = fit(chain), []
    for _ in range(_ROUNDS):
        began = time.perf_counter()
        fit(chain, previous if warm else None).quantile(0.05)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def measure() -> list[Row]:
    chains, rows = real_chains.chains(_FILE), []
    for name, warm, most in (("Warm", True, 2), ("Cold", False, 10)):
        ratios = [_seconds(chain, "american", warm) / _seconds(chain, "european", warm) for chain in chains]
        result = f"median {np.median(ratios):.1f} x a European one, and {max(ratios):.1f} at worst"
        rows.append(Row(f"{name} American fit, {len(chains)} expiries", result, f"{most} x", np.median(ratios) <= most))
    return rows
