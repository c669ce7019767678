"""Rules on real quotes: half-hour corridors, and a measure through a crash."""

from collections.abc import Iterable
from datetime import date, time

import numpy as np

from benchmarks.books import real_batches, replayed
from benchmarks.table import Row
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.messages.results import DensityResult, NoFitResult, PitResult, Result
from despd_stream.messages.ticks import Ticks
from despd_stream.tracking.calibration import is_covered

_CRASH_DAY = date(2026, 2, 5)


def _replay(batches: Iterable[Ticks], rule: Rule) -> list[Result]:
    return replayed(batches, TrackingSettings(rules=(rule,)))


def _only_btc(ticks: Ticks) -> Ticks:
    is_btc = np.array([root == "BTC.DERIBIT" for root, _ in ticks.maturities])
    return ticks[is_btc[ticks.maturity]]


def half_hour_pits() -> list[PitResult]:
    """Return the final PITs of half-hour corridors on nine days of same-day SPY options."""
    results = _replay(real_batches("markets/spy_0dte_2026-07.csv.gz"), Rule(name="half-hour", horizon="30m"))
    return [each for each in results if isinstance(each, PitResult) and each.final]


def judged_in_crash() -> tuple[int, int, int]:
    """Count the crash's BTC snapshots with one to four weeks left: all, those `ok`, and those that decide a rule."""
    rule = Rule(name="tail", measure="below(-10%)", over=0.2, roots=("BTC.DERIBIT",), min_days=7, max_days=28)
    batches = map(_only_btc, real_batches("markets/deribit_2026-02_crash.csv.gz"))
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
    pits, (snapshots, good, judged) = half_hour_pits(), judged_in_crash()
    held = float(np.mean([is_covered(pit) for pit in pits]))
    morning, midday = (
        float(np.sqrt(np.mean([pit.normal**2 for pit in pits if start <= pit.anchor_as_of.time() < end])))
        for start, end in ((time(9, 30), time(11, 30)), (time(11, 30), time(14)))
    )
    return [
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
