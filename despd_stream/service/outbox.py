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

_REREAD_RECORDS = 5000
_REMEMBERED_ALERTS = 2000


async def send_alerts(context: Context) -> None:
    """Deliver the ledger's alerts to every configured destination, until cancelled."""
    async with asyncio.TaskGroup() as tasks:
        for destination in destinations(context.settings.webhook):
            tasks.create_task(_serve(context, destination))


async def _serve(context: Context, destination: Destination) -> None:
    """Run one destination's delivery worker, with its metrics, until cancelled."""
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
    """Give each new alert of the ledger to one destination's worker, and commit its offset once that is done."""
    kafka = context.settings.kafka
    group = f"{kafka.group}-{worker.destination.name}"
    async with open_consumer(context.cluster, kafka.ledger_topic, group_id=group) as consumer:
        retained, committed = (await consumer.watermarks([0]))[0], await consumer.committed(0)
        resume = committed if committed and retained.start <= committed <= retained.stop else retained.start
        is_new = resume != committed
        consumer.seek({0: max(resume - _REREAD_RECORDS, retained.start)})
        # After a crash, the alerts since the last checkpoint come again. Nobody should be paged twice for that.
        delivered: deque[bytes] = deque(maxlen=_REMEMBERED_ALERTS)
        while True:
            for record in await consumer.poll():
                key, raised_at = record.key or b"", record.timestamp / 1000
                if not key.startswith(ALERT_PREFIX.encode()):
                    continue
                if record.offset < resume:
                    delivered.append(key)
                    continue
                if is_new:
                    # A destination that is newly configured has not failed to get the alerts of past years.
                    if worker.time_left(raised_at) <= 0:
                        continue
                    await consumer.commit(0, record.offset)
                    is_new = False
                for alert, _, _ in parse_results([record]):
                    if isinstance(alert, AlertResult) and key not in delivered:
                        await worker.deliver(alert, raised_at)
                delivered.append(key)
                await consumer.commit(0, record.offset + 1)
