"""The time of one fit, from arrays to percentiles, beside the yardstick and the peers."""

import time
from collections.abc import Sequence
from functools import cache

import numpy as np

from benchmarks import peers
from benchmarks.real_chains import FOUR_WEEKS, REAL_DAY, chains
from benchmarks.table import Row
from benchmarks.yardstick import literal_fit
from despd_stream import Chain, fit

_PERCENTILES = np.array([1, 5, 25, 50, 75, 95, 99]) / 100


@cache
def _day() -> list[Chain]:
    return chains(REAL_DAY, FOUR_WEEKS)


@cache
def yardstick_seconds() -> float:
    """The median time of the literal fit over every tenth minute of the real day's four-week expiry."""
    seconds = []
    for chain in _day()[::10]:
        discount, began = fit(chain).discount, time.perf_counter()
        if not literal_fit(chain, discount).converged:
            raise RuntimeError("the yardstick did not converge, so its time would flatter us")
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def time_fits(snapshots: Sequence[Chain], warm: bool) -> tuple[float, float]:
    """Median seconds and iterations."""
    previous, figures = fit(snapshots[0]), []
    for quotes in snapshots[1:]:
        began = time.perf_counter()
        chain = Chain(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, quotes.years, tick=quotes.tick)
        previous = fit(chain, previous if warm else None)
        previous.quantile(_PERCENTILES)
        figures.append((time.perf_counter() - began, previous.iterations))
    seconds, iterations = np.median(figures, axis=0)
    return seconds, iterations


def _peer_row(name: str, snapshots: Sequence[Chain], cold: float) -> Row:
    fits = [fit(chain) for chain in snapshots]
    given = [
        Chain(c.strike, c.is_call, c.bid, c.ask, c.years, f.forward, f.discount)
        for c, f in zip(snapshots, fits, strict=True)
    ]
    try:
        seconds = np.median([answer.seconds for answer in peers.run(name, given, fits[0].x)])
    except peers.PeerUnavailableError as error:
        return Row(name, f"not run: {error}")
    return Row(
        f"{name}, {len(given)} of those chains", f"{1e3 * seconds:,.0f} ms, {seconds / cold:,.0f} x our cold fit"
    )


def measure() -> list[Row]:
    yardstick = yardstick_seconds()
    (warm, iterations), (cold, _) = time_fits(_day(), warm=True), time_fits(_day(), warm=False)
    return [
        Row("Yardstick: dense literal fit", f"{1e3 * yardstick:.1f} ms"),
        Row("Warm refit", f"{1e3 * warm:.3f} ms, {yardstick / warm:.0f} x faster", "300 x", yardstick / warm >= 300),
        Row("Warm refit, iterations", f"{iterations:g}", "at most 3", iterations <= 3),
        Row("Cold fit", f"{1e3 * cold:.3f} ms, {yardstick / cold:.0f} x faster", "60 x", yardstick / cold >= 60),
        _peer_row("oipd", _day()[::150], cold),
        _peer_row("svi-py", _day()[::20], cold),
    ]
