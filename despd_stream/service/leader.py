"""The work that spans all maturities, done by whichever instance owns partition 0 of the quotes topic."""

import asyncio
import time
from collections.abc import Collection
from contextlib import aclosing

from despd_stream.messages.keys import result_key
from despd_stream.messages.results import AlertResult, ClosedResult, Result
from despd_stream.service.context import Context
from despd_stream.service.kafka.ledger import ALERT_PREFIX, parse_results, recall
from despd_stream.service.kafka.reader import Reader, Record, open_reader
from despd_stream.service.notifications.webhook import Webhook
from despd_stream.service.publisher import Publisher
from despd_stream.tracking.aggregator import Aggregator

_FLUSH_SECONDS = 1.0
_OLDEST_ALERT_SECONDS = 86_400


async def lead(context: Context, publisher: Publisher, partitions: Collection[int]) -> None:
    """Follow all partitions of the results topic for ever."""
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_publish_figures(context, publisher, partitions))
            if context.settings.webhook.url is not None:
                tasks.create_task(_post_alerts(context))
    finally:
        context.metrics.index.clear()


async def _publish_figures(context: Context, publisher: Publisher, partitions: Collection[int]) -> None:
    """Compute vix30, the term structure and calibration from the results of all instances."""
    aggregator = Aggregator(context.settings.tracking, context.products)
    topic = context.settings.kafka.results_topic
    # Figures come once a second, so a few large fetches serve as well as many small ones.
    async with open_reader(context.cluster, topic, fetch_min_bytes=1 << 20, fetch_max_wait_ms=200) as reader:
        figures = await _catch_up(context, aggregator, reader, partitions)
        flushed = time.monotonic()
        while True:
            for figure in figures:
                await publisher.publish(figure)
            results = context.echoes.parse(await reader.poll())
            figures = [figure for result, _, _ in results for figure in aggregator.add(result)]
            if time.monotonic() - flushed >= _FLUSH_SECONDS:
                figures += aggregator.flush()
                flushed = time.monotonic()


async def _catch_up(
    context: Context, aggregator: Aggregator, reader: Reader, partitions: Collection[int]
) -> list[Result]:
    """Bring a new aggregator up to date. Of the figures that it gives on the way, only the last are news."""
    newest: dict[str, Result] = {}
    closings = []
    async with aclosing(recall(context.cluster, reader, await reader.extents(partitions))) as batches:
        async for batch in batches:
            for result, _, _ in batch:
                # In their own places, years of closings would each have calibration computed once more.
                if isinstance(result, ClosedResult):
                    closings.append(result)
                else:
                    newest |= {result_key(figure): figure for figure in aggregator.add(result)}
    figures = [*aggregator.flush(), *(figure for closing in closings for figure in aggregator.add(closing))]
    return list((newest | {result_key(figure): figure for figure in figures}).values())


async def _post_alerts(context: Context) -> None:
    """Follow the ledger with an offset of its own: a crash then skips no alert, and a dead webhook delays nothing."""
    kafka, deliveries = context.settings.kafka, context.metrics.webhook_deliveries
    async with (
        open_reader(context.cluster, kafka.ledger_topic, group_id=f"{kafka.group}-webhook") as reader,
        Webhook(context.settings.webhook, lambda outcome: deliveries.labels(outcome).inc()) as webhook,
    ):
        retained, committed = (await reader.extents([0]))[0], await reader.committed(0)
        reader.seek({0: committed if committed and retained.start <= committed <= retained.stop else retained.start})
        while True:
            for record in filter(_is_recent_alert, await reader.poll()):
                for alert, _, _ in parse_results([record]):
                    if isinstance(alert, AlertResult):
                        await webhook.deliver(alert)
                await reader.commit(0, record.offset + 1)


def _is_recent_alert(record: Record) -> bool:
    """A webhook that is newly configured should not be sent the alerts of past years."""
    is_recent = time.time() - record.timestamp / 1000 < _OLDEST_ALERT_SECONDS
    return is_recent and (record.key or b"").startswith(ALERT_PREFIX.encode())
