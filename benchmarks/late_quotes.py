"""Accuracy and speed on a synthetic stream whose quotes follow the index about a second late."""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import baseline
from benchmarks.study import feeds
from benchmarks.table import Row

LEAST_OK, MOST_ERROR, LEAST_COVERAGE, MOST_TIME = 0.98, 0.004, 0.9, 0.15

_DESPD = [sys.executable, "-m", "despd_stream"]
_SIMULATE = "simulate --resting --shocks 2 --maturities 8 --strikes 150 --steps 300 --step-seconds 1 --seed 3"


def accuracy(seed: int, index: bool) -> Row:
    verdicts = [verdict for _, verdict in feeds.replay(replace(feeds.LATE, seed=seed, index=index)).densities]
    ok, error = np.mean([each.is_ok for each in verdicts]), np.median([each.error for each in verdicts])
    covered = np.mean([each.covered for each in verdicts if each.is_ok], axis=0)
    return Row(
        f"Late quotes, seed {seed}, {'with' if index else 'without'} the index",
        f"{ok:.1%} ok, error {error:.2%} of SD, bands cover {'/'.join(f'{each:.0%}' for each in covered)}",
        f"{LEAST_OK:.0%}, {MOST_ERROR:.1%}, {LEAST_COVERAGE:.0%}",
        ok >= LEAST_OK and error <= MOST_ERROR and covered.min() >= LEAST_COVERAGE,
    )


def speed() -> Row:
    """Compare the mean time of a fit with the previous release's. The first of two turns also compiles."""
    with tempfile.TemporaryDirectory() as scratch:
        ticks = Path(scratch, "ticks.jsonl")
        subprocess.run([*_DESPD, *_SIMULATE.split(), "--out", ticks], check=True, capture_output=True)
        programs = [*_DESPD, "replay", "--jobs", "1"], [*baseline.despd(), "replay"]
        now, before = np.min([[_mean_seconds(program, ticks) for program in programs] for _ in range(2)], axis=0)
    return Row(
        "Late quotes, mean time of a fit",
        f"{1e3 * now:.2f} ms, {now / before:.2f} of the {1e3 * before:.2f} ms of {baseline.RELEASE}",
        f"at most {MOST_TIME}",
        now <= MOST_TIME * before,
    )


def _mean_seconds(replay: list[str], ticks: Path) -> float:
    results = ticks.with_name("results.jsonl")
    results.unlink(missing_ok=True)
    subprocess.run([*replay, ticks, "--out", results], check=True, capture_output=True)
    with results.open() as lines:
        return float(np.mean([each["fit"]["seconds"] for each in map(json.loads, lines) if each["type"] == "density"]))


def measure() -> list[Row]:
    return [*(accuracy(seed, index) for seed, index in ((3, True), (3, False), (4, True), (5, False))), speed()]
