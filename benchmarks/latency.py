"""From the tick that closes a snapshot to its density in Redis, with the whole surface quoted in real time.

The clock starts before the producer is given the tick. It stops at the time that Redis puts into the id of the
density's entry in the stream of updates. Each maturity sends a record of about 42 quotes every 50 ms.

The headline is for quotes that rest and follow the market late, as real ones do. The other runs have prompt quotes.
"""

import asyncio
import gc
import time
from collections.abc import Collection, Sequence
from datetime import datetime
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import msgspec
import numpy as np
import psutil
from aiokafka import AIOKafkaProducer

from benchmarks import baseline, load
from benchmarks.table import Row
from despd_stream.market.calendar import NS_PER_SECOND, to_ns
from scripts.deployment import DESPD, Deployment

_BURST_SECONDS = load.INTERVAL_NS / NS_PER_SECOND / load.BURSTS_PER_INTERVAL
# The first snapshots are cold fits of every maturity and their anchors, on a broker whose code is not yet compiled.
_WARM_UP_INTERVALS = 20
_MANY = 300

Burst = tuple[int, list[tuple[bytes, bytes]]]
"""The number of its interval, and its keys and values."""


def _interval_of(stamp: str) -> int:
    return to_ns(datetime.fromisoformat(stamp)) // load.INTERVAL_NS


def _bursts(intervals: int, maturities: int, late: bool) -> list[Burst]:
    return [
        (_interval_of(burst[0][1][0]["ts"]), [(key, msgspec.json.encode(events)) for key, events in burst])
        for bursts in islice(load.intervals(maturities, late), intervals)
        for burst in bursts
    ]


def _snapshots_with_news(bursts: list[Burst], intervals: Collection[int]) -> int:
    """Count the snapshots of these intervals in which a price has changed. The others rightly give no density."""
    prices, changed = {}, set()
    for interval, records in bursts:
        for key, value in records:
            for quote in msgspec.json.decode(value):
                contract, price = (key, quote["strike"], quote["right"]), (quote["bid"], quote["ask"])
                if prices.get(contract) != price and interval in intervals:
                    changed.add((interval, key))
                prices[contract] = price
    return len(changed)


async def _play(deployment: Deployment, bursts: list[Burst]) -> dict[int, float]:
    """Return when each interval's first burst, which closes the snapshots of the interval before, was sent."""
    sent: dict[int, float] = {}
    async with AIOKafkaProducer(bootstrap_servers=deployment.kafka, max_batch_size=512 << 10) as producer:
        began = time.monotonic()
        for number, (interval, records) in enumerate(bursts):
            await asyncio.sleep(began + number * _BURST_SECONDS - time.monotonic())
            sent.setdefault(interval, time.time())
            for key, value in records:
                await producer.send(deployment.topic("quotes"), value, key)
    return sent


async def _latencies(deployment: Deployment, closed_at: dict[int, float]) -> dict[tuple[str, str, int], float]:
    """By expiry, root and interval."""
    latencies = {}
    for entry, fields in await deployment.redis.xrange(deployment.key("updates")):
        if fields["type"] == "density":
            density = msgspec.json.decode(fields["data"])
            if (interval := _interval_of(density["as_of"])) in closed_at:
                arrived = (int(entry.partition("-")[0]) + 1) / 1000
                latencies[density["expiry"], density["root"], interval] = arrived - closed_at[interval]
    return latencies


class _Run(NamedTuple):
    latencies: dict[tuple[str, str, int], float]
    snapshots: int
    seconds: int
    cores: float
    megabytes: float
    stolen: float
    """The share of the machine's time that its host withheld."""

    @property
    def milliseconds(self) -> float:
        """The service's CPU time for each density that it published, with the reading of its quotes."""
        return 1e3 * self.cores * self.seconds / len(self.latencies)

    def headroom(self, name: str) -> list[Row]:
        skipped = self.snapshots - len(self.latencies)
        cpu = f"{self.cores:.2f} cores, or {self.milliseconds:.2f} ms a density; the host stole {self.stolen:.1%}"
        return [
            Row(f"{name}: snapshots skipped", f"{skipped:,} of {self.snapshots:,}", "none", not skipped),
            Row(f"{name}: memory", f"{self.megabytes:.0f} MB", "500 MB", self.megabytes < 500),
            Row(f"{name}: CPU", cpu),
        ]


async def _run(
    places: tuple[str, str, Path], seconds: int, maturities: int, late: bool = False, program: Sequence[str] = DESPD
) -> _Run:
    measured = seconds * NS_PER_SECOND // load.INTERVAL_NS
    bursts = _bursts(_WARM_UP_INTERVALS + measured + 1, maturities, late)
    gc.freeze()  # Or the producer would pause for collections that walk these records.
    async with load.running(places, 1, program, DESPD_REDIS__UPDATES_LENGTH="1000000") as deployment:
        service = psutil.Process(deployment.instances[0].process.pid)
        cpu_before, began = sum(service.cpu_times()[:2]), time.monotonic()
        psutil.cpu_times_percent()
        sent = await _play(deployment, bursts)
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0) / 100
        cores = (sum(service.cpu_times()[:2]) - cpu_before) / (time.monotonic() - began)
        megabytes = service.memory_info().rss / 1e6
        await deployment.settled()
        closed_at = {interval - 1: when for interval, when in list(sent.items())[-measured:]}
        latencies = await _latencies(deployment, closed_at)
    return _Run(latencies, _snapshots_with_news(bursts, closed_at), seconds, cores, megabytes, stolen)


def _latency_row(name: str, latencies: list[float], target: int) -> Row:
    median, p99 = 1000 * np.percentile(latencies, [50, 99])
    return Row(name, f"p99 {p99:.0f} ms, median {median:.0f} ms", f"p99 {target} ms", p99 <= target)


async def _measure(seconds: int) -> list[Row]:
    async with load.servers() as places:
        late = await _run(places, seconds, load.MATURITIES, late=True)
        # The host's speed drifts, so the two releases take short turns, in an order that cancels a steady drift.
        turns = [
            await _run(places, seconds // 2, load.MATURITIES, program=program)
            for program in (DESPD, baseline.despd(), baseline.despd(), DESPD)
        ]
        crowded = await _run(places, seconds, _MANY)
    nearest = min(late.latencies)[:2]
    of_nearest = [latency for place, latency in late.latencies.items() if place[:2] == nearest]
    prompt = [latency for run in turns[::3] for latency in run.latencies.values()]
    now, earlier = (fmean(run.milliseconds for run in runs) for runs in (turns[::3], turns[1:3]))
    return [
        _latency_row("Tick to Redis at 50,000 late quotes/s", list(late.latencies.values()), 100),
        _latency_row("The same for the nearest expiry", of_nearest, 15),
        *late.headroom(f"{load.MATURITIES} maturities, late quotes"),
        _latency_row("Tick to Redis at 50,000 prompt quotes/s", prompt, 50),
        Row(
            f"Service CPU for a density, against {baseline.RELEASE}",
            f"{now:.2f} ms against {earlier:.2f} ms: {earlier / now:.2f} times less",
            "1.5 times less",
            earlier / now >= 1.5,
        ),
        *crowded.headroom(f"{_MANY} maturities, prompt quotes"),
    ]


def measure(seconds: int = 20) -> list[Row]:
    return asyncio.run(_measure(seconds))
