"""From the tick that closes a snapshot to its density in Redis, with the whole surface quoted in real time.

The clock starts before the producer is given the tick. It stops at the time that Redis puts into the id of the
density's entry in the stream of updates. Each maturity sends a record of about 42 quotes every 50 ms.
"""

import asyncio
import gc
import time
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import psutil
from aiokafka import AIOKafkaProducer

from benchmarks import load
from benchmarks.table import Row
from despd_stream.market.calendar import NS_PER_SECOND, to_ns
from scripts.deployment import Deployment

_BURST_SECONDS = load.INTERVAL_NS / NS_PER_SECOND / load.BURSTS_PER_INTERVAL
# The first snapshots are cold fits of every maturity and their anchors, on a broker whose code is not yet compiled.
_WARM_UP_INTERVALS = 20
_MANY = 300

Burst = tuple[int, list[tuple[bytes, bytes]]]
"""The number of its interval, and its keys and values."""


def _interval_of(stamp: str) -> int:
    return to_ns(datetime.fromisoformat(stamp)) // load.INTERVAL_NS


def _bursts(intervals: int, maturities: int) -> list[Burst]:
    return [
        (_interval_of(burst[0][1][0]["ts"]), [(key, msgspec.json.encode(events)) for key, events in burst])
        for bursts in islice(load.intervals(maturities), intervals)
        for burst in bursts
    ]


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
    cores: float
    megabytes: float
    stolen: float
    """The share of the machine's time that its host withheld."""

    def headroom(self, maturities: int) -> list[Row]:
        skipped, densities_a_second = (
            self.snapshots - len(self.latencies),
            maturities * NS_PER_SECOND / load.INTERVAL_NS,
        )
        cpu = f"{self.cores:.2f} cores, or {1e3 * self.cores / densities_a_second:.2f} ms a density with its quotes"
        return [
            Row(
                f"{maturities} maturities: snapshots skipped", f"{skipped:,} of {self.snapshots:,}", "none", not skipped
            ),
            Row(f"{maturities} maturities: memory", f"{self.megabytes:.0f} MB", "500 MB", self.megabytes < 500),
            Row(f"{maturities} maturities: CPU", f"{cpu}; the host stole {self.stolen:.1%}"),
        ]


async def _run(places: tuple[str, str, Path], seconds: int, maturities: int) -> _Run:
    measured = seconds * NS_PER_SECOND // load.INTERVAL_NS
    bursts = _bursts(_WARM_UP_INTERVALS + measured + 1, maturities)
    gc.freeze()  # Or the producer would pause for collections that walk these records.
    async with load.running(places, instances=1, DESPD_REDIS__UPDATES_LENGTH="1000000") as deployment:
        service = psutil.Process(deployment.instances[0].process.pid)
        cpu_before, began = sum(service.cpu_times()[:2]), time.monotonic()
        psutil.cpu_times_percent()
        sent = await _play(deployment, bursts)
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0) / 100
        cores = (sum(service.cpu_times()[:2]) - cpu_before) / (time.monotonic() - began)
        megabytes = service.memory_info().rss / 1e6
        await deployment.settled()
        closed_at = {interval - 1: when for interval, when in list(sent.items())[-measured:]}
        return _Run(await _latencies(deployment, closed_at), measured * maturities, cores, megabytes, stolen)


def _latency_row(name: str, latencies: list[float], target: int) -> Row:
    median, p99 = 1000 * np.percentile(latencies, [50, 99])
    return Row(name, f"p99 {p99:.0f} ms, median {median:.0f} ms", f"p99 {target} ms", p99 <= target)


async def _measure(seconds: int) -> list[Row]:
    async with load.servers() as places:
        usual, crowded = [await _run(places, seconds, maturities) for maturities in (load.MATURITIES, _MANY)]
    nearest = min(usual.latencies)[:2]
    of_nearest = [latency for place, latency in usual.latencies.items() if place[:2] == nearest]
    return [
        _latency_row("Tick to Redis at 50,000 quotes/s", list(usual.latencies.values()), 50),
        _latency_row("The same for the nearest expiry", of_nearest, 15),
        *usual.headroom(load.MATURITIES),
        *crowded.headroom(_MANY),
    ]


def measure(seconds: int = 30) -> list[Row]:
    return asyncio.run(_measure(seconds))
