"""What a second instance in the group gains, on a loaded topic of one quote a record."""

import asyncio
import os

from benchmarks import load
from benchmarks.table import Row


async def _measure(wanted: int) -> list[Row]:
    records, quotes = load.records(wanted, batched=False)
    async with load.servers() as places:
        async with load.running(places, instances=1) as deployment:
            alone, _ = await load.drain(deployment, records, quotes)
        async with load.running(places, instances=2) as deployment:
            together, cpu = await load.drain(deployment, records, quotes)
            shares = [await instance.metric("despd_ticks_total") / quotes for instance in deployment.instances]
    return [
        Row("Two instances: share of the quotes", " and ".join(f"{s:.0%}" for s in shares), "both", all(shares)),
        Row("Two instances: gain over one", f"{alone / together:.2f} times, {quotes / together:,.0f} quotes/s"),
        Row("Two instances: cores used", f"{sum(cpu) / together:.2f} of {os.cpu_count()}, which the broker shares"),
    ]


def measure(quotes: int = 1_500_000) -> list[Row]:
    return asyncio.run(_measure(quotes))
