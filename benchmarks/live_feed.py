"""How many quotes a second `despd live --kafka` carries from a stand-in vendor into Kafka, and in how much memory."""

import asyncio
import signal
import time
from collections.abc import Callable
from datetime import date, timedelta
from itertools import cycle

import httpx
import psutil

from benchmarks import load
from benchmarks.table import Row
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from scripts.deployment import DESPD, Deployment, Instance, deploy
from scripts.stand_ins.databento import Databento
from scripts.stand_ins.deribit import Deribit
from scripts.stand_ins.market import Market
from scripts.stand_ins.vendor import Quotes, Vendor

# The vendor, its root and level, maturities, strikes, and the target in quotes a second.
_CASES = ((Databento, "SPXW", 5000.0, 60, 250, 100_000), (Deribit, "BTC.DERIBIT", 90_000.0, 12, 60, 10_000))
_OFFERED_SHARE = 1.5
_MOST_MEGABYTES = 300
_BURSTS_PER_SECOND = 50
_WARM_UP_SECONDS = 2.0
_FRIDAY = date(2025, 5, 2)
_START = ProductTable().last_trading_ns("SPXW", _FRIDAY) - 4 * 3600 * NS_PER_SECOND


def _burst(vendor: Vendor, quotes: Quotes) -> Callable[[int], bytes]:
    """Encode once and change only the time, or the stand-in would take more of the machine than what is measured."""

    def stamp(ts: int) -> bytes:
        return ts.to_bytes(8, "little") if isinstance(vendor, Databento) else b"%d" % (ts // 10**6)

    mark = _START + NS_PER_SECOND
    encoded = vendor.encode(vendor.clients[0], mark, quotes, {})
    return lambda ts: encoded.replace(stamp(mark), stamp(ts))


async def _offer(vendor: Vendor, bursts: list[Callable[[int], bytes]]) -> None:
    began = time.monotonic()
    for number, burst in enumerate(cycle(bursts), start=1):
        vendor.now = _START + number * NS_PER_SECOND // _BURSTS_PER_SECOND
        vendor.send(burst(vendor.now))
        await asyncio.sleep(began + number / _BURSTS_PER_SECOND - time.monotonic())


async def _carry(deployment: Deployment, case: tuple, options: list[str], seconds: float) -> list[Row]:
    kind, root, level, maturities, strikes, target = case
    market, expiries = Market(root, strikes), [_FRIDAY + timedelta(weeks=week + 1) for week in range(maturities)]
    async with kind() as vendor, httpx.AsyncClient(trust_env=False) as http:
        vendor.keep_alive_seconds = 5
        vendor.publish(_START, market.quotes(_START, level, expiries))
        command = [*DESPD, *vendor.arguments(root), *options]
        feed = Instance(command, deployment.environment | vendor.environment, deployment.folder, http)
        process, offered = psutil.Process(feed.process.pid), round(_OFFERED_SHARE * target)
        try:
            await feed.ready()
            # Each burst has its share of every maturity, and each contract's prices go to and fro.
            books = [list(market.quotes(_START, level * move, expiries).items()) for move in (1.001, 1.0)]
            parts = max(len(books[0]) * _BURSTS_PER_SECOND // offered, 1)
            bursts = [_burst(vendor, dict(book[part::parts])) for book in books for part in range(parts)]
            offering = asyncio.create_task(_offer(vendor, bursts))
            await asyncio.sleep(_WARM_UP_SECONDS)

            async def look() -> list[float]:
                counts = [await feed.metric(f"despd_live_{name}_total") for name in ("sent_events", "merged_quotes")]
                return [*counts, time.monotonic(), sum(process.cpu_times()[:2])]

            before, megabytes = await look(), 0.0
            while time.monotonic() < before[2] + seconds:
                await asyncio.sleep(0.1)
                megabytes = max(megabytes, process.memory_info().rss / 1e6)
            sent, merged, elapsed, cpu = (now - then for now, then in zip(await look(), before, strict=True))
            offering.cancel()
        finally:
            await feed.stop(signal.SIGINT)
    name, rate = f"Live from {kind.__name__} into Kafka" + " as columns" * bool(options), sent / elapsed
    result = f"{rate:,.0f} quotes/s, {merged:,.0f} merged ({1e6 * cpu / sent:.1f} µs of CPU a quote)"
    return [
        Row(
            f"{name}, {len(books[0]) * _BURSTS_PER_SECOND // parts:,} offered",
            result,
            f"{target:,} quotes/s",
            rate >= target,
        ),
        Row(f"{name}, memory", f"{megabytes:.0f} MB", f"{_MOST_MEGABYTES} MB", megabytes < _MOST_MEGABYTES),
    ]


async def _measure(seconds: float) -> list[Row]:
    async with load.servers() as places, deploy(*places, partitions=12) as deployment:
        runs = (_CASES[0], []), (_CASES[0], ["--columnar"]), (_CASES[1], [])
        return [row for run in runs for row in await _carry(deployment, *run, seconds)]


def measure(seconds: float = 15.0) -> list[Row]:
    return asyncio.run(_measure(seconds))
