"""`despd replay` of the real day as a whole process, imports and the results file included."""

import shutil
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import real_chains
from benchmarks.fit_speed import yardstick_seconds
from benchmarks.large_file import replay
from benchmarks.table import Row

RUNS = 5
MOST_YARDSTICKS = 25
MOST_MEGABYTES = 500


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        quotes = Path(shutil.copy(real_chains.path(real_chains.REAL_DAY), scratch))
        # The yardstick comes first, so that the estimator is compiled by the time of the first run.
        pairs = [(yardstick_seconds(number), replay(quotes)) for number in range(RUNS)]
    seconds, megabytes = median(run.seconds for _, run in pairs), max(run.megabytes for _, run in pairs)
    yardsticks = median(run.seconds / yardstick for yardstick, run in pairs)
    return [
        Row(
            f"Replay of the real day, median of {RUNS}",
            f"{seconds:.2f} s for {pairs[0][1].densities:,} densities: {yardsticks:.0f} yardstick fits",
            f"at most {MOST_YARDSTICKS}",
            yardsticks <= MOST_YARDSTICKS,
        ),
        Row(
            "Replay of the real day, peak memory",
            f"{megabytes:.0f} MB",
            f"under {MOST_MEGABYTES} MB",
            megabytes < MOST_MEGABYTES,
        ),
    ]
