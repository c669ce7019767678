"""From the tick that closes a snapshot to its density in Redis, with the whole surface quoted in real time.

The clock starts before the producer is given the tick. It stops at the time that Redis puts into the id of the
density's entry in the stream of updates. Each maturity sends a record of about 42 quotes every 50 ms.
"""

import asyncio
import time
from datetime import datetime
from itertools import islice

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

Burst = tuple[int, list[tuple[bytes, bytes]]]
"""The number of its interval, and its keys and values."""


def _interval_of(stamp: str) -> int:
    return to_ns(datetime.fromisoformat(stamp)) // load.INTERVAL_NS


def _bursts(intervals: int) -> list[Burst]:
    return [
        (_interval_of(burst[0][1][0]["ts"]), [(key, msgspec.json.encode(events)) for key, events in burst])
        for bursts in islice(load.intervals(), intervals)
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


async def _latencies(deployment: Deployment, closed_at: dict[int, float]) -> list[float]:
    latencies = {}
    for entry, fields in await deployment.redis.xrange(deployment.key("updates")):
        if fields["type"] == "density":
            density = msgspec.json.decode(fields["data"])
            if (interval := _interval_of(density["as_of"])) in closed_at:
                arrived = (int(entry.partition("-")[0]) + 1) / 1000
                latencies[density["root"], density["expiry"], interval] = arrived - closed_at[interval]
    return list(latencies.values())


async def _measure(seconds: int) -> list[Row]:
    measured = seconds * NS_PER_SECOND // load.INTERVAL_NS
    bursts = _bursts(_WARM_UP_INTERVALS + measured + 1)
    async with (
        load.servers() as places,
        load.running(places, instances=1, DESPD_REDIS__UPDATES_LENGTH="1000000") as deployment,
    ):
        service = psutil.Process(deployment.instances[0].process.pid)
        cpu_before, began = sum(service.cpu_times()[:2]), time.monotonic()
        sent = await _play(deployment, bursts)
        cores = (sum(service.cpu_times()[:2]) - cpu_before) / (time.monotonic() - began)
        megabytes = service.memory_info().rss / 1e6
        await deployment.settled()
        closed_at = {interval - 1: when for interval, when in list(sent.items())[-measured:]}
        latencies = await _latencies(deployment, closed_at)
    median, p99 = 1000 * np.percentile(latencies, [50, 99])
    snapshots = measured * load.MATURITIES
    skipped = snapshots - len(latencies)
    return [
        Row("Tick to Redis at 50,000 quotes/s", f"p99 {p99:.0f} ms, median {median:.0f} ms", "p99 100 ms", p99 < 100),
        Row("Snapshots without a density", f"{skipped:,} of {snapshots:,}", "none", skipped == 0),
        Row("Memory of the service", f"{megabytes:.0f} MB", "500 MB", megabytes < 500),
        Row("CPU of the service", f"{cores:.2f} cores"),
    ]


def measure(seconds: int = 30) -> list[Row]:
    return asyncio.run(_measure(seconds))
