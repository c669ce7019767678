"""What the pipeline makes of real books that arrive quote by quote, and of a real feed that is dead."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks import real_chains
from benchmarks.table import Row
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import AnchorResult, DensityResult, Result
from despd_stream.messages.ticks import Ticks
from despd_stream.pipeline.replay import Replay, ReplayObserver
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes

DEAD_FEED = "spxw_2025-05-16_frozen.csv.gz"
ORDERS, FILL_SECONDS, MOST_ERROR = 50, 20, 0.1

_FIRST = TrackingSettings(rules=(Rule(name="first", anchor="first"),))


class _ResultList(ReplayObserver):
    """Keeps a replay's results."""

    def __init__(self) -> None:
        self.kept: list[Result] = []

    def results(self, results: list[Result]) -> None:
        self.kept += results


def replayed(batches: Iterable[Ticks], tracking: TrackingSettings = _FIRST) -> list[Result]:
    """Return the results of a replay in this process. The default rule anchors as soon as it may."""
    observer = _ResultList()
    replay = Replay(PipelineSettings(), observer, fit_options=FitOptions(), tracking=tracking, products=ProductTable())
    asyncio.run(replay.run(batches))
    return observer.kept


def corridor_errors(orders: int = ORDERS) -> list[float]:
    """Send the real day's first chains in random orders, and compare each corridor with that of the whole chain.

    Return the larger error of the two bounds, in standard deviations, for each order and expiry.
    """
    day = real_batches(real_chains.REAL_DAY)[0]
    chains = day[day.ts == day.ts[0]]
    whole = replayed([chains])
    bounds = {each.expiry: (each.lower, each.upper) for each in whole if isinstance(each, AnchorResult)}
    sd = {each.expiry: each.sd for each in whole if isinstance(each, DensityResult)}
    errors = []
    for seed in range(orders):
        random = np.random.default_rng(seed)
        delays = np.sort(random.integers(FILL_SECONDS * NS_PER_SECOND, size=len(chains)))
        results = replayed([replace(chains[random.permutation(len(chains))], ts=chains.ts + delays)])
        found = {each.expiry: (each.lower, each.upper) for each in results if isinstance(each, AnchorResult)}
        errors += [np.abs(np.subtract(found.get(each, np.inf), bounds[each])).max() / sd[each] for each in bounds]
    return errors


def real_batches(name: str) -> list[Ticks]:
    """Return the ticks of one of the real quote files."""
    with open_quotes([real_chains.path(name)], options=ReadOptions(), products=ProductTable()) as source:
        return list(source.batches())


def measure() -> list[Row]:
    errors = corridor_errors()
    dead = [each for each in replayed(real_batches(DEAD_FEED)) if isinstance(each, DensityResult)]
    frozen = sum("frozen" in each.doubts for each in dead)
    return [
        Row(
            f"Corridors from chains sent over {FILL_SECONDS} s, in {ORDERS} random orders",
            f"{len(errors)} corridors, off by at most {max(errors):.3f} SD, median {np.median(errors):.3f}",
            f"within {MOST_ERROR} SD",
            max(errors) < MOST_ERROR,
        ),
        Row("A dead feed: densities marked frozen", f"{frozen} of {len(dead)}", "most", frozen > len(dead) / 2),
    ]
