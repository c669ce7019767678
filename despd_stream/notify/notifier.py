"""Sends alerts from queues in memory, for the commands that run without Kafka."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from despd_stream.config.webhook import WebhookSettings
from despd_stream.messages.results import AlertResult
from despd_stream.notify.delivery import DeliveryWorker, Outcome
from despd_stream.notify.destinations import destinations

log = logging.getLogger(__name__)

_Queue = asyncio.Queue[tuple[AlertResult, float]]


class Notifier:
    """Delivers alerts within an `async with` block. A destination holds up neither the others nor the alerts' source.

    `on_finished` gets a destination's name and an alert once that alert has been delivered or given up. A caller that
    passes it keeps the other alerts for its next run, so those that still wait at the end are not counted as dropped.
    """

    def __init__(
        self,
        settings: WebhookSettings,
        on_outcome: Callable[[Outcome], None] | None = None,
        on_finished: Callable[[str, AlertResult], None] | None = None,
    ) -> None:
        self._on_finished = on_finished
        self.outcomes: Counter[Outcome] = Counter()
        self._on_outcome = on_outcome
        self._drain_seconds = settings.drain_seconds
        self._queues: dict[DeliveryWorker, _Queue] = {
            DeliveryWorker(each, settings, self._count): asyncio.Queue(settings.queue_size)
            for each in destinations(settings)
        }

    async def __aenter__(self) -> Self:
        self._senders = [asyncio.create_task(self._send_queued(*each)) for each in self._queues.items()]
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            # A destination that is only slow is waited for.
            delivered = -1
            while delivered < self.outcomes["delivered"]:
                delivered = self.outcomes["delivered"]
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._drain_seconds):
                        for queue in self._queues.values():
                            await queue.join()
        finally:
            for sender in self._senders:
                sender.cancel()
            await asyncio.gather(*self._senders, return_exceptions=True)
            for worker in self._queues:
                await worker.destination.aclose()

    def send(self, alert: AlertResult, raised_at: float | None = None, destination: str | None = None) -> None:
        """Queue an alert for one destination or for all, and return at once. By default it was raised just now."""
        for worker, queue in self._queues.items():
            if destination not in (None, worker.destination.name):
                continue
            if queue.full():
                oldest, _ = queue.get_nowait()
                queue.task_done()
                self._count("dropped")
                self._finish(worker, oldest)
                log.error(
                    f"{worker.destination.address}: dropped the oldest alert, {oldest.id}, because the queue is full "
                    "(webhook.queue_size)"
                )
            queue.put_nowait((alert, raised_at or time.time()))

    @property
    def workers(self) -> list[DeliveryWorker]:
        return list(self._queues)

    async def _send_queued(self, worker: DeliveryWorker, queue: _Queue) -> None:
        while True:
            alert, raised_at = await queue.get()
            try:
                await worker.deliver(alert, raised_at)
            except asyncio.CancelledError:
                unsent = 1 + queue.qsize()
                if self._on_finished:
                    log.warning(
                        f"{worker.destination.address}: undelivered alerts ({unsent}) are kept, and will be sent at "
                        "the next start"
                    )
                    raise
                self.outcomes["dropped"] += unsent
                log.error(
                    f"{worker.destination.address}: undelivered alerts ({unsent}) were dropped at exit, beginning "
                    f"with {alert.id}"
                )
                raise
            self._finish(worker, alert)
            queue.task_done()

    def _finish(self, worker: DeliveryWorker, alert: AlertResult) -> None:
        if self._on_finished:
            self._on_finished(worker.destination.name, alert)

    def _count(self, outcome: Outcome) -> None:
        self.outcomes[outcome] += 1
        if self._on_outcome:
            self._on_outcome(outcome)
