"""The first ever `despd fit` of one chain on a machine, against a later one and against the previous release."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks import baseline
from benchmarks.table import Row
from scripts.deployment import DESPD

ROUNDS = 5
MOST_TIME_RATIO = 3

_CHAIN = [Path(__file__).parents[1] / "replay_data" / "synthetic.jsonl.gz", "--expiry", "2025-05-30"]


def _seconds(despd: Sequence[str], *arguments: object, cache: str) -> float:
    began = time.perf_counter()
    command = [*despd, *map(str, arguments)]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)
    return time.perf_counter() - began


def _first_seconds(despd: Sequence[str]) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return _seconds(despd, "fit", *_CHAIN, cache=empty)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as cache:
        compiling = _seconds(DESPD, "compile", cache=cache)
        rounds = [(_first_seconds(DESPD), _seconds(DESPD, "fit", *_CHAIN, cache=cache)) for _ in range(ROUNDS)]
    first, later = map(median, zip(*rounds, strict=True))
    before = _first_seconds(baseline.despd())
    return [
        Row(
            "First ever fit of one chain, against a later one",
            f"{first / later:.1f} times ({first:.2f} s and {later:.2f} s; {before:.0f} s in {baseline.RELEASE})",
            f"at most {MOST_TIME_RATIO} times",
            first <= MOST_TIME_RATIO * later,
        ),
        Row("despd compile", f"{compiling:.0f} s"),
    ]
