"""`despd replay` of the real day as a whole process, imports and the results file included."""

import shutil
import tempfile
from pathlib import Path

from benchmarks import real_chains
from benchmarks.fit_speed import yardstick_seconds
from benchmarks.large_file import replay
from benchmarks.table import Row

RUNS = 5
MOST_YARDSTICKS = 40
MOST_MEGABYTES = 500


def measure() -> list[Row]:
    # The yardstick comes first, so that the estimator is compiled by the time of the first run.
    yardstick = yardstick_seconds()
    with tempfile.TemporaryDirectory() as scratch:
        quotes = Path(shutil.copy(real_chains.path(real_chains.REAL_DAY), scratch))
        runs = sorted(replay(quotes) for _ in range(RUNS))
    seconds, megabytes = runs[RUNS // 2].seconds, max(run.megabytes for run in runs)
    return [
        Row(
            f"Replay of the real day, median of {RUNS}",
            f"{seconds:.2f} s for {runs[0].densities:,} densities: {seconds / yardstick:.0f} yardstick fits",
            f"at most {MOST_YARDSTICKS}",
            seconds <= MOST_YARDSTICKS * yardstick,
        ),
        Row(
            "Replay of the real day, peak memory",
            f"{megabytes:.0f} MB",
            f"under {MOST_MEGABYTES} MB",
            megabytes < MOST_MEGABYTES,
        ),
    ]
