"""The first ever `despd fit` on a machine, which has to compile the estimator."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.fit_speed import yardstick_seconds
from benchmarks.table import Row
from scripts.deployment import DESPD

MOST_YARDSTICKS = 100

_QUOTES = Path(__file__).parents[1] / "replay_data" / "synthetic.jsonl.gz"


def measure() -> list[Row]:
    before = yardstick_seconds(0)
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([*DESPD, "fit", _QUOTES], env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - began
    yardsticks = 2 * seconds / (before + yardstick_seconds(1))
    result = f"{seconds:.1f} s: {yardsticks:.0f} yardstick fits"
    return [Row("First ever fit, with no cache", result, f"at most {MOST_YARDSTICKS}", yardsticks <= MOST_YARDSTICKS)]
