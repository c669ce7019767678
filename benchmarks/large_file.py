"""Replays a day of minute quotes, then ten times as much, both gzipped and sorted by contract rather than time.

The day is the real one if DESPD_REAL_DATA names its folder, and otherwise a synthetic day of the same size.
"""

import os
import subprocess
import sys
import tempfile
import time
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from isal import igzip

from benchmarks.real_chains import REAL_DAY
from benchmarks.table import Row
from despd_stream.sources.synthetic.truth import TrueDensity

COPIES = 10
MOST_TIME_RATIO = 12
MOST_MEGABYTES = 1000

# A process's peak memory starts at its parent's, so a small one stands in between.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Run(NamedTuple):
    seconds: float
    megabytes: float
    densities: int


def synthetic_day() -> pl.DataFrame:
    """Three expiries of 159 strikes, quoted each minute from 09:31 to 16:15."""
    strike, is_call = np.tile(2200.0 + 5 * np.arange(159), 2), np.repeat([True, False], 159)
    levels = 2730 + np.random.default_rng(0).normal(0, 0.5, 405).cumsum()
    snapshots = []
    for minute, level in enumerate(levels):
        moment = datetime(2018, 1, 5, 9, 31) + timedelta(minutes=minute)
        for days in (7, 28, 35):
            price = TrueDensity.skewed(level, days / 365, volatility=0.12, rate=0.015).price(strike, is_call)
            quotes = {
                "quote_datetime": moment,
                "root": "SPXW",
                "expiration": date(2018, 1, 5) + timedelta(days=days),
                "strike": strike,
                "option_type": np.where(is_call, "C", "P"),
                "bid": np.maximum(np.floor(20 * price - 2) / 20, 0),
                "ask": np.ceil(20 * price + 2) / 20,
                "active_underlying_price": round(level, 2),
            }
            snapshots.append(pl.DataFrame(quotes))
    return pl.concat(snapshots).sort("expiration", "strike", "option_type", "quote_datetime")


def write_copies(day: pl.DataFrame, copies: int, path: Path) -> None:
    """Write the day again for each of the next weeks, with its expiries moved along."""
    with igzip.open(path, "wb") as file:
        for index, rows in enumerate(day.iter_slices(405 * 20)):
            weeks = [
                rows.with_columns(pl.col("quote_datetime", "expiration") + timedelta(weeks=n)) for n in range(copies)
            ]
            by_contract = pl.concat(weeks).sort("strike", "option_type", "expiration", "quote_datetime")
            file.write(by_contract.write_csv(include_header=not index, datetime_format="%F %T").encode())


def replay(quotes: Path, *flags: str) -> Run:
    results = quotes.with_name("results.jsonl")
    command = [sys.executable, "-m", "despd_stream", "replay", str(quotes), "--out", str(results), *flags]
    started = time.perf_counter()
    peak = subprocess.run([sys.executable, "-c", _LAUNCHER, *command], stdout=subprocess.PIPE, check=True).stdout
    seconds = time.perf_counter() - started
    with results.open("rb") as lines:
        densities = sum(b'"type":"density"' in line for line in lines)
    return Run(seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6, densities)


def measure() -> list[Row]:
    folder = os.environ.get("DESPD_REAL_DATA")
    day = (
        pl.read_csv(Path(folder, REAL_DAY), try_parse_dates=True, infer_schema_length=None)
        if folder
        else synthetic_day()
    )
    with tempfile.TemporaryDirectory() as scratch:
        one, ten = Path(scratch, "one.csv.gz"), Path(scratch, "ten.csv.gz")
        write_copies(day, 1, one)
        write_copies(day, COPIES, ten)
        # The first run may have to compile the estimator.
        small, large = min(replay(one), replay(one)), replay(ten)
    ratio = large.seconds / small.seconds
    name = f"Replay of {COPIES} {'real' if folder else 'synthetic'} days ({COPIES * day.height:,} rows by contract)"
    return [
        Row(
            f"{name}: time",
            f"{ratio:.1f} times one day's ({large.seconds:.1f} s for {large.densities:,} densities, "
            f"{small.seconds:.1f} s for {small.densities:,})",
            f"at most {MOST_TIME_RATIO} times",
            ratio <= MOST_TIME_RATIO,
        ),
        Row(f"{name}: peak memory", f"{large.megabytes:.0f} MB", "under 1 GB", large.megabytes < MOST_MEGABYTES),
    ]
