"""The time of one fit, from arrays to percentiles, beside the yardstick and the peers.

A shared host changes speed from one second to the next, so each time is compared with a yardstick taken just before it.
"""

import pickle
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import cache

import numpy as np

from benchmarks import baseline, peers
from benchmarks.real_chains import FOUR_WEEKS, REAL_DAY, chains
from benchmarks.table import Row
from benchmarks.yardstick import literal_fit
from despd_stream import Chain, fit

ROUNDS = 9
LEAST_GAIN = 1.4

# Either release runs this. It prints the median processor time of a refit, in the second pass through the day.
_REFITS = """
import pickle, statistics, sys, time
from despd_stream import Chain, fit
last, seconds, day = None, [], pickle.load(sys.stdin.buffer)
for columns in 2 * day:
    began = time.thread_time()
    last = fit(Chain(*columns, tick=0.05), last, memory=last)
    last.quantile([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
    seconds.append(time.thread_time() - began)
print(statistics.median(seconds[len(day):]))
"""

_PERCENTILES = np.array([1, 5, 25, 50, 75, 95, 99]) / 100


@cache
def _day() -> list[Chain]:
    return chains(REAL_DAY, FOUR_WEEKS)


def yardstick_seconds(round_: int) -> float:
    """The median time of the literal fit over ten minutes spread through the real day's four-week expiry."""
    seconds = []
    for chain in _day()[4 * round_ :: 41]:
        discount, began = fit(chain).discount, time.perf_counter()
        if not literal_fit(chain, discount).converged:
            raise RuntimeError("the yardstick did not converge, so its time would flatter us")
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def time_fits(snapshots: Sequence[Chain], warm: bool, remember: bool = False) -> tuple[float, float]:
    """Median seconds and iterations. To `remember` makes every snapshot a keyframe."""
    previous, figures = fit(snapshots[0]), []
    for quotes in snapshots[1:]:
        began = time.perf_counter()
        chain = Chain(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, quotes.years, tick=quotes.tick)
        previous = fit(chain, previous if warm else None, memory=previous if remember else None)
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


def _refit_seconds(python: list[str]) -> float:
    day = pickle.dumps([(chain.strike, chain.is_call, chain.bid, chain.ask, chain.years) for chain in _day()])
    return float(subprocess.run([*python, "-c", _REFITS], input=day, capture_output=True, check=True).stdout)


def _release_row() -> Row:
    turns = [[_refit_seconds(python) for python in ([sys.executable], baseline.python())] for _ in range(3)]
    now, before = np.min(turns, axis=0)
    return Row(
        f"Warm refit with memory, against {baseline.RELEASE}",
        f"{before / now:.2f} times faster ({1e3 * now:.3f} ms and {1e3 * before:.3f} ms)",
        f"{LEAST_GAIN} times",
        before >= LEAST_GAIN * now,
    )


def _round(number: int) -> tuple[float, ...]:
    yardstick = yardstick_seconds(number)
    (warm, iterations), (cold, _) = time_fits(_day(), warm=True, remember=True), time_fits(_day(), warm=False)
    alone = time_fits(_day(), warm=True)[0]
    return yardstick, warm, yardstick / warm, iterations, cold, yardstick / cold, alone, yardstick / alone


def measure() -> list[Row]:
    rounds = [_round(number) for number in range(ROUNDS)]
    yardstick, warm, warm_gain, iterations, cold, cold_gain, alone, alone_gain = np.median(rounds, axis=0)
    lowest, highest = np.min(rounds, axis=0)[0], np.max(rounds, axis=0)[0]
    return [
        Row("Yardstick: dense literal fit", f"{1e3 * yardstick:.0f} ms ({1e3 * lowest:.0f} to {1e3 * highest:.0f})"),
        Row("Warm refit with memory", f"{1e3 * warm:.3f} ms, {warm_gain:.0f} x faster", "600 x", warm_gain >= 600),
        _release_row(),
        Row("Warm refit without", f"{1e3 * alone:.3f} ms, {alone_gain:.0f} x faster"),
        Row("Warm refit, iterations", f"{iterations:g}", "at most 3", iterations <= 3),
        Row("Cold fit", f"{1e3 * cold:.3f} ms, {cold_gain:.0f} x faster", "150 x", cold_gain >= 150),
        _peer_row("oipd", _day()[::150], cold),
        _peer_row("svi-py", _day()[::20], cold),
    ]
