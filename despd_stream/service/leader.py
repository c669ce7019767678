"""The work that spans all maturities, done by whichever instance owns partition 0 of the quotes topic."""

import asyncio
import time
from collections.abc import Collection
from contextlib import aclosing

from despd_stream.messages.keys import result_key
from despd_stream.messages.results import ClosedResult, Result
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Consumer, open_consumer
from despd_stream.service.ledger import recall
from despd_stream.service.outbox import send_alerts
from despd_stream.service.publisher import Publisher
from despd_stream.tracking.aggregator import Aggregator

_FLUSH_SECONDS = 1.0


async def lead(context: Context, publisher: Publisher, partitions: Collection[int]) -> None:
    """Follow all partitions of the results topic for ever."""
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_publish_figures(context, publisher, partitions))
            tasks.create_task(send_alerts(context))
    finally:
        context.metrics.index.clear()


async def _publish_figures(context: Context, publisher: Publisher, partitions: Collection[int]) -> None:
    """Compute vix30, the term structure and calibration from the results of all instances."""
    aggregator = Aggregator(context.settings.tracking, context.products)
    topic = context.settings.kafka.results_topic
    # Figures come once a second, so a few large fetches serve as well as many small ones.
    async with open_consumer(context.cluster, topic, fetch_min_bytes=1 << 20, fetch_max_wait_ms=200) as reader:
        figures = await _catch_up(context, aggregator, reader, partitions)
        flushed = time.monotonic()
        while True:
            for figure in figures:
                await publisher.publish(figure)
            results = context.result_cache.parse(await reader.poll())
            figures = [figure for result, _, _ in results for figure in aggregator.add(result)]
            if time.monotonic() - flushed >= _FLUSH_SECONDS:
                figures += aggregator.flush()
                flushed = time.monotonic()


async def _catch_up(
    context: Context, aggregator: Aggregator, reader: Consumer, partitions: Collection[int]
) -> list[Result]:
    """Bring a new aggregator up to date. Of the figures that it gives on the way, only the last are news."""
    newest: dict[str, Result] = {}
    closings = []
    async with aclosing(recall(context.cluster, reader, await reader.watermarks(partitions))) as batches:
        async for batch in batches:
            for result, _, _ in batch:
                # In their own places, years of closings would each have calibration computed once more.
                if isinstance(result, ClosedResult):
                    closings.append(result)
                else:
                    newest |= {result_key(figure): figure for figure in aggregator.add(result)}
    figures = [*aggregator.flush(), *(figure for closing in closings for figure in aggregator.add(closing))]
    return list((newest | {result_key(figure): figure for figure in figures}).values())
