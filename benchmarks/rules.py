"""Rules on real quotes: anchors on a book that trickles in, half-hour corridors, and a measure through a crash."""

import asyncio
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date, time

import numpy as np

from benchmarks.real_chains import REAL_DAY, path
from benchmarks.table import Row
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import AnchorResult, DensityResult, NoFitResult, PitResult, Result
from despd_stream.messages.ticks import Ticks
from despd_stream.pipeline.replay import Replay, ReplayObserver
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes
from despd_stream.tracking.calibration import is_covered

_ORDERS, _TRICKLE_SECONDS = 50, 20
_CRASH_DAY = date(2026, 2, 5)


class _Collector(ReplayObserver):
    def __init__(self) -> None:
        self.found: list[Result] = []

    def results(self, results: list[Result]) -> None:
        self.found += results


def _read(name: str) -> Iterator[Ticks]:
    with open_quotes([path(name)], options=ReadOptions(), products=ProductTable()) as source:
        yield from source.batches()


def _replay(batches: Iterable[Ticks], rule: Rule) -> list[Result]:
    collector, tracking = _Collector(), TrackingSettings(rules=(rule,))
    settings = PipelineSettings(workers=1)
    replay = Replay(settings, collector, fit_options=FitOptions(), tracking=tracking, products=ProductTable())
    asyncio.run(replay.run(batches))
    return collector.found


def _only_btc(ticks: Ticks) -> Ticks:
    is_btc = np.array([root == "BTC.DERIBIT" for root, _ in ticks.maturities])
    return ticks[is_btc[ticks.maturity]]


def trickle_errors(orders: int = _ORDERS) -> list[float]:
    """Send the real day's first chains in random orders. Return each corridor's error in standard deviations."""
    first = next(_read(REAL_DAY))
    whole, rule = first[first.ts == first.ts[0]], Rule(name="first")
    results = _replay([whole], rule)
    truth = {each.expiry: each for each in results if isinstance(each, AnchorResult)}
    sd = {each.expiry: each.sd for each in results if isinstance(each, DensityResult)}
    errors = []
    for seed in range(orders):
        random = np.random.default_rng(seed)
        delays = np.sort(random.integers(_TRICKLE_SECONDS * NS_PER_SECOND, size=len(whole)))
        ticks = replace(whole[random.permutation(len(whole))], ts=whole.ts + delays)
        anchors = {each.expiry: each for each in _replay([ticks], rule) if isinstance(each, AnchorResult)}
        for expiry, right in truth.items():
            got = anchors.get(expiry)
            errors.append(
                max(abs(got.lower - right.lower), abs(got.upper - right.upper)) / sd[expiry] if got else np.inf
            )
    return errors


def half_hour_pits() -> list[PitResult]:
    """Return the final PITs of half-hour corridors on nine days of same-day SPY options."""
    results = _replay(_read("markets/spy_0dte_2026-07.csv.gz"), Rule(name="half-hour", horizon="30m"))
    return [each for each in results if isinstance(each, PitResult) and each.final]


def judged_in_crash() -> tuple[int, int, int]:
    """Count the crash's BTC snapshots with one to four weeks left: all, those `ok`, and those that decide a rule."""
    rule = Rule(name="tail", measure="below(-10%)", over=0.2, roots=("BTC.DERIBIT",), min_days=7, max_days=28)
    batches = map(_only_btc, _read("markets/deribit_2026-02_crash.csv.gz"))
    snapshots = [
        each
        for each in _replay(batches, rule)
        if isinstance(each, DensityResult | NoFitResult)
        and each.as_of.date() == _CRASH_DAY
        and (each.expiry - _CRASH_DAY).days in rule.days()
    ]
    densities = [each for each in snapshots if isinstance(each, DensityResult)]
    return len(snapshots), sum(each.status == "ok" for each in densities), sum(not each.unjudged for each in densities)


def measure() -> list[Row]:
    errors, pits, (snapshots, good, judged) = trickle_errors(), half_hour_pits(), judged_in_crash()
    held = float(np.mean([is_covered(pit) for pit in pits]))
    morning, midday = (
        float(np.sqrt(np.mean([pit.normal**2 for pit in pits if start <= pit.anchor_as_of.time() < end])))
        for start, end in ((time(9, 30), time(11, 30)), (time(11, 30), time(14)))
    )
    return [
        Row(
            f"Error of {len(errors)} corridors whose chain came over {_TRICKLE_SECONDS} s in random order",
            f"median {np.median(errors):.3f}, largest {max(errors):.3f} standard deviations",
            "at most 0.1",
            max(errors) <= 0.1,
        ),
        Row(
            f"Outcomes inside {len(pits)} half-hour corridors on SPY", f"{held:.1%}", "84% to 97%", 0.84 <= held <= 0.97
        ),
        Row(
            "Root mean square of their normal PITs",
            f"{morning:.2f} before 11:30, {midday:.2f} from then to 14:00",
            "ratio under 1.3",
            morning < 1.3 * midday,
        ),
        Row(
            "BTC snapshots of the crash on which below(-10%) is judged",
            f"{judged} of {snapshots}, of which {good} are ok",
            "all",
            judged == snapshots > 0,
        ),
    ]
