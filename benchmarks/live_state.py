"""What keeping its state costs `despd live`, and whether its CPU, memory and file stay level over 200 days."""

import asyncio
import contextlib
import io
import multiprocessing
import os
import signal
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from itertools import count, cycle
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.table import Row
from despd_stream.config.loading import Settings
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.supervisor import Supervisor
from despd_stream.standalone.live_pipeline import LivePipeline
from despd_stream.standalone.state import open_state
from despd_stream.store.state_file import FILE_NAME
from scripts.deployment import DESPD, Instance
from scripts.stand_ins.deribit import Deribit
from scripts.stand_ins.market import Market

_ROOT, _LEVEL = "BTC.DERIBIT", 90_000.0
_FIRST_DAY = date(2025, 5, 2)
_PRODUCTS = ProductTable()
_MATURITIES, _STRIKES, _BOOKS_PER_SECOND = 12, 60, 2
_DAYS, _LISTED_DAYS, _STEPS_A_DAY = 200, 4, 6
_EARLY, _LATE = slice(20, 50), slice(_DAYS - 30, _DAYS)
_MOST_GROWTH = 1.25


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


class _SimulatedDays:
    """A source on which one maturity is listed and one settles each day. It notes what each day costs."""

    name, silence_seconds = "simulated days", 600.0

    def __init__(self, file: Path) -> None:
        self.costs: list[tuple[float, int, int]] = []
        self.finished = asyncio.Event()
        self._file = file

    async def run(self, intake: Intake) -> None:
        market, chance, level = Market(_ROOT, 30), np.random.default_rng(0), _LEVEL
        for today in (_FIRST_DAY + timedelta(day) for day in range(_DAYS)):
            began, settlement = time.process_time(), _PRODUCTS.settlement_ns(_ROOT, today)
            for step in range(_STEPS_A_DAY):
                ts = settlement + (1 + 3 * step) * 3600 * NS_PER_SECOND
                level = round(level * (1 + 0.01 * chance.standard_normal()), 2)
                quotes = market.quotes(ts, level, [today + timedelta(day + 1) for day in range(_LISTED_DAYS)])
                for contract, prices in quotes.items():
                    intake.quote(intake.slot(contract), ts, *prices)
                intake.level(_ROOT, ts, level)
                intake.messages += 1
                intake.digest() if intake.is_whole else intake.whole()
                for maturity in intake.due() if step == 0 else ():
                    if maturity[1] == today:
                        intake.settle(maturity, level)
                await asyncio.sleep(0.03)
            size = self._file.stat().st_size
            self.costs.append((time.process_time() - began, psutil.Process().memory_info().rss, size))
        self.finished.set()
        await asyncio.Event().wait()


async def _follow_days(folder: Path) -> list[tuple[float, int, int]]:
    settings = Settings.model_validate({"web": {"port": 0}, "state": {"checkpoint_seconds": 0.2}})
    source = _SimulatedDays(folder / FILE_NAME)
    supervisor = Supervisor(source, Intake(_PRODUCTS), settings.pipeline.interval_ns)
    with contextlib.redirect_stdout(io.StringIO()), open_state(folder, settings, print) as state:
        async with LivePipeline(settings, None, state).running(supervisor, [_ROOT], None, None) as outlet:
            await supervisor.run(outlet, source.finished)
        if state is None or len({pit.expiry for pit in await state.store.final_pits(10**6)}) < _DAYS - 2:
            raise RuntimeError("the simulated days did not all settle")
    return source.costs


def _days(folder: Path) -> list[Row]:
    rows, costs = [], zip(*asyncio.run(_follow_days(folder / "days")), strict=True)
    units = ("CPU for a day", 1e3, "ms"), ("memory", 1e-6, "MB"), ("state file", 1e-6, "MB")
    for (name, scale, unit), series in zip(units, costs, strict=True):
        early, late = (scale * statistics.median(series[days]) for days in (_EARLY, _LATE))
        result = f"{early:.1f} {unit} on days 21 to 50, {late:.1f} {unit} on the last 30"
        rows.append(Row(f"Live for {_DAYS} days: {name}", result, "under a quarter more", late < _MOST_GROWTH * early))
    return rows


def measure(seconds: float = 30.0) -> list[Row]:
    # The days get a new process, whose memory holds nothing of other benchmarks.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return asyncio.run(_state_share(Path(folder), seconds)) + pool.submit(_days, Path(folder)).result()
