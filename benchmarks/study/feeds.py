"""Replays simulated feeds through the whole pipeline, and judges each published density against the truth."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.books import replayed
from benchmarks.study import coverage
from despd_stream.sources.synthetic.scenario import Freeze, Scenario
from despd_stream.sources.synthetic.stream import simulate

COLUMNS = ("Feed", "Densities judged", "Error of the ok", "Worst ok", *coverage.COLUMNS, "Worst anchor")
LATE = Scenario(maturities=8, strikes=150, steps=300, step_seconds=1, resting=True, shocks=2)
SEEDS = (3, 4, 5)

_PLAIN = replace(LATE, maturities=4, strikes=80, steps=180, shocks=0)
_AFTER_GAP_SECONDS = 30


class Judged(NamedTuple):
    """The verdict on each density with its second of the day, and each anchor's error in standard deviations."""

    densities: list[tuple[float, coverage.Verdict]]
    anchors: list[float]


def replay(scenario: Scenario) -> Judged:
    """Replay one day with the default settings, and a corridor that is anchored as soon as it may be."""
    steps = [step for step in simulate(scenario) if step.truths]
    judged, starts = Judged([], []), [step.ts / 1e9 for step in steps]
    for result in replayed(step.ticks for step in steps):
        if result.type not in ("density", "no_fit", "anchor"):
            continue
        time = result.as_of.timestamp()
        truth = steps[bisect_right(starts, time + 1e-6) - 1].truths[result.root, result.expiry]
        if result.type == "anchor":
            misses = np.array([result.lower, result.upper]) - coverage.true_percentiles(truth)[[0, 2]]
            judged.anchors.append(np.abs(misses).max() / truth.sd)
            continue
        verdict = coverage.Verdict(False, np.zeros(3, np.bool_), np.inf)
        if result.type == "density":
            levels, errors = (
                [each[p] for p in ("5", "50", "95")] for each in (result.percentiles, result.percentile_se)
            )
            verdict = coverage.judge_percentiles(result.status, np.array(levels), np.array(errors), truth)
        judged.densities.append((time - starts[0], verdict))
    return judged


def rows() -> Iterator[Sequence[object]]:
    """Yield a row for each fault, which judges the densities of the seconds that the fault affects."""
    gap_ends, frozen = _PLAIN.steps // 3 + 30, (_PLAIN.steps // 2, _PLAIN.steps)
    faults = {
        "no fault": (_PLAIN, (0, _PLAIN.steps)),
        "books fill over 20 s": (replace(_PLAIN, fill_seconds=20), (0, 20)),
        "a gap of 30 s, then they fill again": (
            replace(_PLAIN, gap_seconds=30, fill_seconds=20),
            (gap_ends, gap_ends + _AFTER_GAP_SECONDS),
        ),
        **{f"frozen: {kind}": (replace(_PLAIN, freeze=kind), frozen) for kind in Freeze},
    }
    for name, (scenario, (start, end)) in faults.items():
        days = [replay(replace(scenario, seed=seed)) for seed in SEEDS]
        verdicts = [verdict for day in days for second, verdict in day.densities if start <= second < end]
        errors = [verdict.error for verdict in verdicts if verdict.is_ok]
        sizes = (f"{np.median(errors):.1%}", f"{max(errors):.1%}") if errors else ("", "")
        anchors = [error for day in days for error in day.anchors]
        yield name, len(verdicts), *sizes, *coverage.summary(verdicts), f"{max(anchors):.1%}" if anchors else "none"
