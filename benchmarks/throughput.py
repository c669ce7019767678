"""How fast one instance drains a loaded topic, beside a bare aiokafka loop that only parses the JSON."""

import asyncio
import gc
import json
import time

from aiokafka import AIOKafkaConsumer

from benchmarks import load
from benchmarks.table import Row
from scripts.deployment import Deployment


async def _bare_seconds(deployment: Deployment, records: int) -> float:
    topic = deployment.topic("quotes")
    async with AIOKafkaConsumer(topic, bootstrap_servers=deployment.kafka, auto_offset_reset="earliest") as consumer:
        began = time.monotonic()
        while records:
            for batch in (await consumer.getmany(timeout_ms=1000)).values():
                records -= len(batch)
                for record in batch:
                    json.loads(record.value)
        return time.monotonic() - began


async def _measure(single_quotes: int, batched_quotes: int) -> list[Row]:
    rows = []
    cases = (
        ("one quote a record", single_quotes, False, False, 100_000),
        ("42 quotes a record, as JSON", batched_quotes, True, False, 600_000),
        ("42 quotes a record, in columns", 2 * batched_quotes, True, True, 2_000_000),
    )
    async with load.servers() as places:
        for name, wanted, batched, columnar, target in cases:
            records, quotes = load.records(wanted, batched, columnar)
            gc.freeze()  # Or the bare loop would pay for collections that walk these records.
            async with load.running(places, instances=1) as deployment:
                seconds, (cpu,) = await load.drain(deployment, records, quotes)
                rate = quotes / seconds
                result = f"{rate:,.0f} quotes/s ({1e6 * cpu / quotes:.1f} µs of CPU a quote)"
                rows.append(Row(f"Drain, {name}", result, f"{target:,} quotes/s", rate >= target))
                await deployment.instances[0].stop()
                if not batched:
                    bare = quotes / await _bare_seconds(deployment, len(records))
                    result = f"{rate / bare:.2f} of its {bare:,.0f} quotes/s"
                    rows.append(Row("The same, against a bare aiokafka loop", result, "0.5", rate >= bare / 2))
    return rows


def measure(single_quotes: int = 1_500_000, batched_quotes: int = 4_000_000) -> list[Row]:
    return asyncio.run(_measure(single_quotes, batched_quotes))
