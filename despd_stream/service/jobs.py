"""The background jobs, which read the results that all instances have published.

The instances share these jobs by the partitions of the quotes topic that they are assigned. Each writes a share of the
results to Redis. The *leader*, which has partition 0, also computes the figures that span maturities, delivers the
alerts and expires old records of the ledger.

A job goes on during a rebalance and may overlap with its successor. That does no harm, since both write idempotently.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Coroutine, Iterable
from contextlib import aclosing
from datetime import timedelta
from functools import partial
from typing import Any

from despd_stream.messages.published import result_key
from despd_stream.messages.results import Result
from despd_stream.service import projector
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Consumer, open_consumer
from despd_stream.service.ledger import read_history
from despd_stream.service.outbox import send_alerts
from despd_stream.service.publisher import Publisher
from despd_stream.tracking.aggregator import Aggregator

Partitions = frozenset[int]
_Step = Callable[[], Iterable[Result]]

_FLUSH_SECONDS = 1.0


class BackgroundJobs:
    """Starts and stops this instance's jobs as its partitions change."""

    def __init__(self, context: Context, publisher: Publisher, quote_partitions: int, result_partitions: int) -> None:
        self._context = context
        self._publisher = publisher
        self._quote_partitions = quote_partitions
        self._results = frozenset(range(result_partitions))
        self._assigned = Partitions()
        self._reassigned = asyncio.Condition()

    async def assign(self, partitions: Partitions) -> None:
        """Take on the jobs that go with these partitions of the quotes topic, and stop any others."""
        async with self._reassigned:
            self._assigned = partitions
            self._reassigned.notify_all()

    async def run(self) -> None:
        """Run the jobs until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_running(self._projected, partial(projector.project, self._context)))
            tasks.create_task(self._keep_running(self._led, self._lead))

    async def finish(self) -> None:
        """Wait until Redis holds this instance's share of the results."""
        await projector.caught_up(self._context, self._projected())

    def _projected(self) -> Partitions:
        """Return the partitions of the results topic that this instance writes to Redis."""
        return frozenset(each for each in self._results if each % self._quote_partitions in self._assigned)

    def _led(self) -> Partitions:
        """Return all partitions of the results topic on the leader, and none on any other instance."""
        return self._results if 0 in self._assigned else Partitions()

    async def _lead(self, partitions: Partitions) -> None:
        """Run the leader's three jobs, until cancelled."""
        keep = timedelta(days=self._context.settings.tracking.keep_days)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(_Figures(self._context, self._publisher).run(partitions))
                tasks.create_task(send_alerts(self._context))
                tasks.create_task(self._publisher.ledger.expire_closed(keep))
        finally:
            self._context.metrics.index.clear()

    async def _keep_running(
        self, choose: Callable[[], Partitions], job: Callable[[Partitions], Coroutine[Any, Any, None]]
    ) -> None:
        """Run a job on the chosen partitions of the results topic, and restart it when a rebalance changes them."""
        while True:
            chosen = choose()
            async with asyncio.TaskGroup() as tasks:
                task = tasks.create_task(job(chosen)) if chosen else None
                async with self._reassigned:
                    while choose() == chosen:
                        await self._reassigned.wait()
                if task:
                    task.cancel()


class _Figures:
    """The leader's job that publishes vix30, the calibration and the results of each underlying's surface.

    All computing is done in threads, so that no fit or alert waits for it.
    """

    def __init__(self, context: Context, publisher: Publisher) -> None:
        self._context = context
        self._publisher = publisher
        self._aggregator = Aggregator(context.settings.tracking, context.products, defer_surfaces=True)
        self._lock = asyncio.Lock()
        """Held while a thread uses the aggregator."""

    async def run(self, partitions: Collection[int]) -> None:
        """Follow these partitions of the results topic until cancelled."""
        cluster, topic = self._context.cluster, self._context.settings.kafka.results_topic
        # Figures come once a second, so a few large fetches serve as well as many small ones.
        async with open_consumer(cluster, topic, fetch_min_bytes=1 << 20, fetch_max_wait_ms=200) as consumer:
            await self._publish(await self._catch_up(consumer, partitions))
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._follow(consumer))
                tasks.create_task(self._publish_surfaces())

    async def _catch_up(self, consumer: Consumer, partitions: Collection[int]) -> Iterable[Result]:
        """Bring the new aggregator up to date, and return the last of each figure that it gives on the way."""
        newest: dict[str, Result] = {}
        closings: list[Result] = []
        watermarks = await consumer.watermarks(partitions)
        async with aclosing(read_history(self._context.cluster, consumer, watermarks)) as batches:
            async for batch in batches:
                # A closing must come after its maturity's densities, which the results topic gives once more.
                closings += [result for result, _, _ in batch if result.type == "closed"]
                figures = await self._add([result for result, _, _ in batch if result.type != "closed"])
                newest |= {result_key(figure): figure for figure in figures}
        figures = await self._add([], flush=True) + await self._add(closings)
        return (newest | {result_key(figure): figure for figure in figures}).values()

    async def _follow(self, consumer: Consumer) -> None:
        """Give each new result to the aggregator, and publish the figures that it gives, at least once a second."""
        flushed = time.monotonic()
        while True:
            results = [result for result, _, _ in self._context.result_cache.parse(await consumer.poll())]
            if is_due := time.monotonic() - flushed >= _FLUSH_SECONDS:
                flushed = time.monotonic()
            await self._publish(await self._add(results, flush=is_due))

    async def _publish_surfaces(self) -> None:
        """Compute and publish the surfaces that have changed, every `tracking.surface_seconds`."""
        while True:
            began = time.monotonic()
            async with self._lock:
                surfaces = self._aggregator.take_surfaces()
            await self._publish(await self._compute([surfaces]))
            # The thread shares the interpreter with the fits, so it rests at least as long as it has worked.
            spent = time.monotonic() - began
            await asyncio.sleep(max(self._context.settings.tracking.surface_seconds - spent, spent))

    async def _add(self, results: Iterable[Result], flush: bool = False) -> list[Result]:
        """Give results to the aggregator, and return the figures that are due, or with `flush` all that changed."""
        steps: list[_Step] = [partial(self._aggregator.add, result) for result in results]
        async with self._lock:
            return await self._compute([*steps, self._aggregator.flush] if flush else steps)

    async def _compute(self, steps: Collection[_Step]) -> list[Result]:
        """Take the steps in a thread, and return their figures. A step that raises is reported, and gives none.

        The same results are read after a restart, so an exception that ended the process would end it again.
        """
        figures: list[Result] = []
        errors = []

        def take_steps() -> None:
            for step in steps:
                try:
                    figures.extend(step())
                except Exception as error:
                    errors.append(error)

        if steps:
            await asyncio.to_thread(take_steps)
        for error in errors:
            self._context.metrics.failed("the results across maturities", "figures", error)
        return figures

    async def _publish(self, figures: Iterable[Result]) -> None:
        for figure in figures:
            await self._publisher.publish(figure)
