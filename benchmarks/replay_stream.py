"""`despd replay` of a moving market as a whole process: against the previous release, and on two cores against one.

The quotes are synthetic. They rest between updates and follow the index late, as on a real stream.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import psutil

from benchmarks import baseline
from benchmarks.table import Row
from scripts.deployment import DESPD

MATURITIES = 60
SHORT_STEPS, LONG_STEPS = 120, 900
LEAST_GAIN, LEAST_GAIN_OF_TWO_JOBS, MOST_MEGABYTES = 6, 1.6, 1000
_SECONDS_A_YEAR = 252 * 6.5 * 3600


class Timing(NamedTuple):
    """The time on the clock of one command, and the peak memory of all its processes together."""

    seconds: float
    megabytes: float


def timed(*command: object) -> Timing:
    """Run a command to its end, looking at the memory of its processes four times a second."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.returncode is None:
        with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Timing(time.perf_counter() - began, peak / 1e6)


def simulate(folder: str, steps: int) -> Path:
    path = Path(folder, f"quotes-{steps}.jsonl")
    flags = f"--resting --maturities {MATURITIES} --strikes 150 --steps {steps} --step-seconds 1".split()
    timed(*DESPD, "simulate", *flags, "--out", path)
    return path


def _replay(despd: Sequence[str], quotes: Path, *flags: str) -> Timing:
    return timed(*despd, "replay", quotes, "--out", quotes.with_name("results.jsonl"), *flags)


def _by_turns(first: Callable[[], Timing], second: Callable[[], Timing]) -> tuple[Timing, Timing]:
    """Return the mean time and the peak memory of two commands.

    They run in the order first, second, second, first, so that a drift in the machine's speed favours neither.
    """
    turns = [command() for command in (first, second, second, first)]
    of_first, of_second = (
        Timing(mean(turn.seconds for turn in own), max(turn.megabytes for turn in own))
        for own in (turns[::3], turns[1:3])
    )
    return of_first, of_second


def _against_the_previous_release(folder: str) -> list[Row]:
    quotes, tiny = simulate(folder, SHORT_STEPS), simulate(folder, 2)
    for despd in (DESPD, baseline.despd()):
        _replay(despd, tiny)  # Each release compiles its kernels now, if it has not before.
    now, before = _by_turns(partial(_replay, DESPD, quotes), partial(_replay, baseline.despd(), quotes))
    gain = before.seconds / now.seconds
    return [
        Row(
            f"Replay of {MATURITIES} maturities for {SHORT_STEPS} s, against {baseline.RELEASE}",
            f"{gain:.1f} times faster ({now.seconds:.1f} s and {before.seconds:.1f} s)",
            f"{LEAST_GAIN} times",
            gain >= LEAST_GAIN,
        )
    ]


def _two_jobs_against_one(folder: str) -> list[Row]:
    quotes = simulate(folder, LONG_STEPS)
    two, one = _by_turns(*(partial(_replay, DESPD, quotes, "--jobs", jobs) for jobs in "21"))
    gain, hours = one.seconds / two.seconds, two.seconds / LONG_STEPS * _SECONDS_A_YEAR / 3600
    return [
        Row(
            f"The same for {LONG_STEPS} s, --jobs 2 against --jobs 1",
            f"{gain:.2f} times faster ({two.seconds:.0f} s and {one.seconds:.0f} s)",
            f"{LEAST_GAIN_OF_TWO_JOBS} times",
            gain >= LEAST_GAIN_OF_TWO_JOBS,
        ),
        Row("The memory of --jobs 2", f"{two.megabytes:.0f} MB", "under 1 GB", two.megabytes < MOST_MEGABYTES),
        Row("A year at that rate", f"{hours:.0f} hours at a snapshot a second, {hours:.0f} minutes at one a minute"),
    ]


def measure() -> list[Row]:
    timed(*DESPD, "compile")
    with tempfile.TemporaryDirectory() as folder:
        return _against_the_previous_release(folder) + _two_jobs_against_one(folder)
