"""What keeping its state costs `despd live`, and whether its CPU, memory and file stay level over 200 days.

"Level" means under a tenth more on the last 30 days than on days 21 to 50. Two things are meant to grow, up to fixed
limits: the alerts and final PITs that are kept, and the backtest that reads those PITs at each settlement. A simulated
day has only six snapshots of each maturity, so these two loom large in it. Each total is judged with them in it,
and then shown in its two parts.
"""

import asyncio
import contextlib
import io
import multiprocessing
import os
import signal
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from itertools import count, cycle
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import httpx
import numpy as np
import psutil

from benchmarks.table import Row
from despd_stream.config.loading import Settings
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import CalibrationResult, PitResult
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.supervisor import Supervisor
from despd_stream.standalone.live_pipeline import LivePipeline
from despd_stream.standalone.state import open_state
from despd_stream.store.state_file import FILE_NAME
from despd_stream.tracking.calibration import calibrate
from scripts.deployment import DESPD, Instance
from scripts.stand_ins.deribit import Deribit
from scripts.stand_ins.market import Market

_ROOT, _LEVEL = "BTC.DERIBIT", 90_000.0
_FIRST_DAY = date(2025, 5, 2)
_PRODUCTS = ProductTable()
_MATURITIES, _STRIKES, _BOOKS_PER_SECOND = 12, 60, 2
_DAYS, _LISTED_DAYS, _STEPS_A_DAY = 200, 4, 6
_EARLY, _LATE = slice(20, 50), slice(_DAYS - 30, _DAYS)
_MOST_GROWTH = 1.1
_SIZES = """SELECT page_count * page_size, (
    SELECT total(length(data) + 2 * length(scope || kind || name)) FROM rows WHERE kind IN ('alerts', 'final_pits')
) FROM pragma_page_count, pragma_page_size"""


async def _state_share(folder: Path, seconds: float) -> list[Row]:
    """Run `live` with and without a state side by side on one synthetic feed, so that both meet the same machine."""
    expiries = [_FIRST_DAY + timedelta(weeks=week + 1) for week in range(_MATURITIES)]
    market, start = Market(_ROOT, _STRIKES), _PRODUCTS.settlement_ns(_ROOT, _FIRST_DAY)
    books = cycle([market.quotes(start, _LEVEL * (1 + move / 1e4), expiries) for move in (0, 1, 2, 3, 2, 1)])
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DESPD_")}
    async with Deribit() as vendor, httpx.AsyncClient(trust_env=False) as http:
        vendor.keep_alive_seconds = 5
        vendor.publish(start, next(books), {_ROOT: _LEVEL})
        options = ["--no-state"], ["--state", str(folder / "feed")]
        runs = [Instance([*DESPD, *vendor.arguments(_ROOT), *own], environment, folder, http) for own in options]
        steps, began = count(1), time.monotonic()

        async def play(length: float) -> list[float]:
            for _ in range(round(length * _BOOKS_PER_SECOND)):
                elapsed = next(steps) / _BOOKS_PER_SECOND
                vendor.publish(start + round(elapsed * NS_PER_SECOND), next(books), {_ROOT: _LEVEL})
                await asyncio.sleep(began + elapsed - time.monotonic())
            return [sum(psutil.Process(run.process.pid).cpu_times()[:2]) for run in runs]

        try:
            for run in runs:
                await run.ready()
            began = time.monotonic()
            before, after = await play(3), await play(seconds)
        finally:
            for run in runs:
                await run.stop(signal.SIGINT)
    without, kept = np.subtract(after, before)
    result = f"{kept / without - 1:+.1%} ({kept:.2f} s against {without:.2f} s in {seconds:g} s)"
    return [Row(f"CPU that the state adds to live, on {_MATURITIES} maturities", result, "10%", kept < 1.1 * without)]


class _Cost(NamedTuple):
    """One day's CPU seconds, and the bytes held at its end."""

    cpu: float
    backtest_cpu: float
    market_cpu: float
    """What making up the quotes took, which is no part of `cpu`. It is the same work every day."""
    memory: int
    file: int
    records: int
    """The part of the file that alerts and final PITs take. Their names stand in the table and in its index."""


class _SimulatedDays:
    """A source on which one maturity is listed and one settles each day. It notes what each day costs."""

    name, silence_seconds = "simulated days", 600.0

    def __init__(self, file: Path, pipeline: LivePipeline) -> None:
        self.costs: list[_Cost] = []
        self.backtest_cpu = 0.0
        self._pipeline = pipeline
        self.finished = asyncio.Event()
        self._file = file

    async def run(self, intake: Intake) -> None:
        market, chance, level = Market(_ROOT, 30), np.random.default_rng(0), _LEVEL
        for today in (_FIRST_DAY + timedelta(day) for day in range(_DAYS)):
            began, settlement = time.process_time(), _PRODUCTS.settlement_ns(_ROOT, today)
            market_cpu = 0.0
            for step in range(_STEPS_A_DAY):
                ts = settlement + (1 + 3 * step) * 3600 * NS_PER_SECOND
                level = round(level * (1 + 0.01 * chance.standard_normal()), 2)
                market_cpu -= time.thread_time()
                quotes = market.quotes(ts, level, [today + timedelta(day + 1) for day in range(_LISTED_DAYS)])
                market_cpu += time.thread_time()
                for contract, prices in quotes.items():
                    intake.quote(intake.slot(contract), ts, *prices)
                intake.level(_ROOT, ts, level)
                intake.messages += 1
                intake.digest() if intake.is_whole else intake.whole()
                for maturity in intake.due() if step == 0 else ():
                    if maturity[1] == today:
                        intake.settle(maturity, level)
                await asyncio.sleep(0.03)
            # By the wall clock, checkpoints would fall days apart whenever the machine is busy, and the file swell.
            await self._pipeline.checkpoint()
            cpu, memory = time.process_time() - began - market_cpu, psutil.Process().memory_info().rss
            with contextlib.closing(sqlite3.connect(self._file)) as database:
                sizes = database.execute(_SIZES).fetchone()
            self.costs.append(_Cost(cpu, self.backtest_cpu, market_cpu, memory, *sizes))
            self.backtest_cpu = 0.0
        self.finished.set()
        await asyncio.Event().wait()

    def timed_backtest(self, pits: Iterable[PitResult]) -> CalibrationResult:
        began, result = time.thread_time(), calibrate(pits)
        self.backtest_cpu += time.thread_time() - began
        return result


async def _follow_days(folder: Path) -> list[_Cost]:
    settings = Settings.model_validate({"web": {"port": 0}, "state": {"checkpoint_seconds": 3600}})
    with contextlib.redirect_stdout(io.StringIO()), open_state(folder, settings, print) as state:
        pipeline = LivePipeline(settings, None, state)
        source = _SimulatedDays(folder / FILE_NAME, pipeline)
        supervisor = Supervisor(source, Intake(_PRODUCTS), settings.pipeline.interval_ns)
        with patch("despd_stream.tracking.calibration.calibrate", source.timed_backtest):
            async with pipeline.running(supervisor, [_ROOT], None, None) as outlet:
                await supervisor.run(outlet, source.finished)
        if state is None or len({pit.expiry for pit in await state.store.final_pits(10**6)}) < _DAYS - 2:
            raise RuntimeError("the simulated days did not all settle")
    return source.costs


def _days(folder: Path) -> list[Row]:
    costs = asyncio.run(_follow_days(folder / "days"))
    usual = statistics.median(cost.market_cpu for cost in costs)

    def steady(seconds: float, cost: _Cost) -> float:
        """Correct a CPU time for the machine's speed on that day, which drifts by more than the growth in question."""
        return seconds * usual / cost.market_cpu

    def row(name: str, unit: str, figure: Callable[[_Cost], float], is_judged: bool = True) -> Row:
        scale = {"ms": 1e3, "MB": 1e-6}[unit]
        early, late = (scale * statistics.median(map(figure, costs[days])) for days in (_EARLY, _LATE))
        result = f"{early:.2f} {unit} on days 21 to 50, {late:.2f} {unit} on the last 30"
        verdict = ("under a tenth more", late < _MOST_GROWTH * early) if is_judged else ("", None)
        return Row(f"Live for {_DAYS} days: {name}", result, *verdict)

    return [
        row("CPU for a day", "ms", lambda cost: steady(cost.cpu, cost)),
        row("of that, the backtests", "ms", lambda cost: steady(cost.backtest_cpu, cost), is_judged=False),
        row("of that, all else", "ms", lambda cost: steady(cost.cpu - cost.backtest_cpu, cost)),
        row("memory", "MB", lambda cost: cost.memory),
        row("state file", "MB", lambda cost: cost.file),
        row("of that, alerts and final PITs", "MB", lambda cost: cost.records, is_judged=False),
        row("of that, all else", "MB", lambda cost: cost.file - cost.records),
    ]


def measure(seconds: float = 30.0) -> list[Row]:
    # The days get a new process, whose memory holds nothing of other benchmarks.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return asyncio.run(_state_share(Path(folder), seconds)) + pool.submit(_days, Path(folder)).result()
