"""Sends the service's alerts from the ledger, where they outlast any crash.

Each destination follows the ledger with an offset of its own, so one that is down delays nothing else.
"""

import asyncio
from collections import deque
from contextlib import aclosing

from despd_stream.messages.results import AlertResult
from despd_stream.notify.delivery import DeliveryWorker, Destination
from despd_stream.notify.destinations import destinations
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import open_consumer
from despd_stream.service.ledger import ALERT_PREFIX, parse_results

_RECALLED_RECORDS = 5000
_RECALLED_ALERTS = 2000


async def send_alerts(context: Context) -> None:
    async with asyncio.TaskGroup() as tasks:
        for destination in destinations(context.settings.webhook):
            tasks.create_task(_serve(context, destination))


async def _serve(context: Context, destination: Destination) -> None:
    metrics = context.metrics
    worker = DeliveryWorker(
        destination, context.settings.webhook, lambda end: metrics.webhook_deliveries.labels(end).inc()
    )
    metrics.undelivered_age.labels(destination.name).set_function(worker.oldest_age)
    try:
        async with aclosing(destination):
            await _follow_ledger(context, worker)
    finally:
        metrics.undelivered_age.remove(destination.name)


async def _follow_ledger(context: Context, worker: DeliveryWorker) -> None:
    kafka = context.settings.kafka
    group = f"{kafka.group}-{worker.destination.name}"
    async with open_consumer(context.cluster, kafka.ledger_topic, group_id=group) as reader:
        retained, committed = (await reader.watermarks([0]))[0], await reader.committed(0)
        resume = committed if committed and retained.start <= committed <= retained.stop else retained.start
        is_new = resume != committed
        reader.seek({0: max(resume - _RECALLED_RECORDS, retained.start)})
        # After a crash, the alerts since the last checkpoint come again. Nobody should be paged twice for that.
        told: deque[bytes] = deque(maxlen=_RECALLED_ALERTS)
        while True:
            for record in await reader.poll():
                key, raised_at = record.key or b"", record.timestamp / 1000
                if not key.startswith(ALERT_PREFIX.encode()):
                    continue
                if record.offset < resume:
                    told.append(key)
                    continue
                if is_new:
                    # A destination that is newly configured has not failed to get the alerts of past years.
                    if worker.time_left(raised_at) <= 0:
                        continue
                    await reader.commit(0, record.offset)
                    is_new = False
                for alert, _, _ in parse_results([record]):
                    if isinstance(alert, AlertResult) and key not in told:
                        await worker.deliver(alert, raised_at)
                told.append(key)
                await reader.commit(0, record.offset + 1)
