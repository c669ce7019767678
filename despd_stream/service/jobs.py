"""Work on the results topic, shared between instances by the partitions of the quotes topic that they own.

A duty goes on during a rebalance and may overlap with its successor, which does no harm: both write idempotently.
"""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from despd_stream.service import projector
from despd_stream.service.context import Context
from despd_stream.service.leader import lead
from despd_stream.service.publisher import Publisher

Partitions = frozenset[int]


class BackgroundJobs:
    def __init__(self, context: Context, publisher: Publisher, quote_partitions: int, result_partitions: int) -> None:
        self._context = context
        self._publisher = publisher
        self._quote_partitions = quote_partitions
        self._results = frozenset(range(result_partitions))
        self._owned = Partitions()
        self._reassigned = asyncio.Condition()

    async def assign(self, owned: Partitions) -> None:
        async with self._reassigned:
            self._owned = owned
            self._reassigned.notify_all()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_up(self._projected, partial(projector.project, self._context)))
            tasks.create_task(self._keep_up(self._led, partial(lead, self._context, self._publisher)))

    async def finish(self) -> None:
        await projector.caught_up(self._context, self._projected())

    def _projected(self) -> Partitions:
        return frozenset(partition for partition in self._results if partition % self._quote_partitions in self._owned)

    def _led(self) -> Partitions:
        return self._results if 0 in self._owned else Partitions()

    async def _keep_up(
        self, choose: Callable[[], Partitions], duty: Callable[[Partitions], Coroutine[Any, Any, None]]
    ) -> None:
        """Run a duty on the chosen partitions of the results topic, afresh whenever a rebalance changes them."""
        while True:
            chosen = choose()
            async with asyncio.TaskGroup() as tasks:
                task = tasks.create_task(duty(chosen)) if chosen else None
                async with self._reassigned:
                    while choose() == chosen:
                        await self._reassigned.wait()
                if task:
                    task.cancel()
