"""Memory over a long run: synthetic maturities list, trade and settle while a live pipeline reads their records.

Checkpoints are taken and restored along the way, as in a service that runs for years.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import msgspec
import psutil

from benchmarks.table import Row
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.products import ProductTable
from despd_stream.messages.encoding import events
from despd_stream.pipeline.engine import Output, Pipeline
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate

TICKS = 20_000_000
SCENARIO = Scenario(maturities=8, strikes=200, steps=6, days=3000, sell_off=0)
STEPS_BETWEEN_CHECKPOINTS = 200
MOST_GROWTH = 0.05


class Record(NamedTuple):
    value: bytes


def steps() -> Iterator[tuple[int, list[Record]]]:
    """Yield the number of ticks in each step, and its records: one for each maturity."""
    for step in simulate(SCENARIO):
        batches = defaultdict(list)
        for event in events(step.ticks):
            batches[event["root"], event["expiry"]].append(event)
        yield len(step.ticks), [Record(msgspec.json.encode(batch)) for batch in batches.values()]


async def soak(ticks: int) -> tuple[list[float], Counter[str]]:
    """Return the resident megabytes after each step, and counts of what went in and came out."""
    counts: Counter[str] = Counter()
    megabytes, process = [], psutil.Process()

    async def sink(output: Output) -> None:
        for result in output.results:
            counts[result.type] += 1
            counts["bytes"] += len(result.model_dump_json())

    async with Pipeline(
        PipelineSettings(),
        sink,
        fit_options=FitOptions(),
        tracking=TrackingSettings(),
        products=ProductTable(),
        live=True,
    ) as pipeline:
        for number, (size, records) in enumerate(steps(), 1):
            counts["refused"] += len(pipeline.submit(0, records))
            counts["ticks"] += size
            await pipeline.ready()
            if number % STEPS_BETWEEN_CHECKPOINTS == 0:
                await pipeline.drain()
                pipeline.restore(0, pipeline.checkpoint(0))
            megabytes.append(process.memory_info().rss / 1e6)
            if counts["ticks"] >= ticks:
                break
        await pipeline.drain()
        counts["held"] = len(pipeline.maturities(0))
    return megabytes, counts


def measure(ticks: int = TICKS) -> list[Row]:
    began = time.monotonic()
    megabytes, counts = asyncio.run(soak(ticks))
    # The first quarter fills the window of settled maturities that stay open to corrections.
    quarter = len(megabytes) // 4
    second, third, last = (median(megabytes[quarter * part : quarter * (part + 1)]) for part in (1, 2, 3))
    return [
        Row(
            "Soak: input",
            f"{counts['ticks']:,} ticks in {time.monotonic() - began:.0f} s, {counts['refused']} refused",
            f"{TICKS:,} ticks",
            counts["ticks"] >= TICKS and not counts["refused"],
        ),
        Row(
            "Soak: output",
            f"{counts['density']:,} densities, {counts['closed']:,} maturities settled, {counts['held']} still held",
        ),
        Row(
            "Soak: memory in the 2nd, 3rd and 4th quarter",
            f"{second:.0f}, {third:.0f} and {last:.0f} MB; peak {max(megabytes):.0f} MB",
            f"grows under {MOST_GROWTH:.0%}",
            last < second * (1 + MOST_GROWTH),
        ),
    ]
