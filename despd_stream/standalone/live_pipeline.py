"""The pipeline of `despd serve`, fed with live records in this process."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from despd_stream.config.loading import Settings
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import DensityResult, Result
from despd_stream.monitoring.feed_status import routes
from despd_stream.monitoring.metrics import Metrics
from despd_stream.monitoring.rule_monitor import monitor_rules
from despd_stream.pipeline.engine import Output, Pipeline
from despd_stream.sources.live.records import Record
from despd_stream.sources.live.source import first_failure
from despd_stream.sources.live.supervisor import Outlet, Supervisor
from despd_stream.standalone.playback import Playback
from despd_stream.tracking.aggregator import Aggregator
from despd_stream.views.web.rules import RuleReviewer

_PARTITION = 0
_FLUSH_SECONDS = 1.0


class _Encoded(NamedTuple):
    value: bytes


class LivePipeline(Playback):
    def __init__(self, settings: Settings, out: Path | None) -> None:
        super().__init__(settings, out)
        self.metrics = Metrics((rule.name for rule in settings.tracking.rules), self.products)
        self._aggregator = Aggregator(settings.tracking, self.products)
        self._pipeline = Pipeline(
            settings.pipeline,
            self._sink,
            fit_options=settings.fit,
            tracking=settings.tracking,
            products=self.products,
            live=True,
            observer=self,
        )
        self.rulebook.listeners.append(self._pipeline.set_rules)

    @asynccontextmanager
    async def running(self, supervisor: Supervisor, config: Path | None) -> AsyncIterator[Outlet]:
        """Give the way in. Leaving finishes the work on all that came, even after a failure of the feed."""
        metrics = self.metrics
        async with (
            self.dashboard(routes(supervisor, metrics.registry), supervisor.problem),
            self.outputs(lambda outcome: metrics.webhook_deliveries.labels(outcome).inc()),
            self._pipeline,
        ):
            for worker in self.webhook.workers if self.webhook else ():
                metrics.undelivered_age.labels(worker.destination.name).set_function(worker.oldest_age)
            assert self.view
            reviewer = RuleReviewer(self.view, self.products, self.rulebook)
            try:
                async with asyncio.TaskGroup() as tasks:
                    overseeing = monitor_rules(config, self.rulebook, reviewer, metrics, self._say)
                    chores = tasks.create_task(overseeing), tasks.create_task(self._flush_figures())
                    yield self._submit
                    for chore in chores:
                        chore.cancel()
            except ExceptionGroup as failures:
                raise first_failure(failures) from None
            finally:
                self._pipeline.end_input()
                await self._pipeline.drain()
                self.results(self._aggregator.flush())

    def ticks(self, count: int) -> None:
        super().ticks(count)
        self.metrics.ticks(count)

    def ignored(self, reason: str, count: int) -> None:
        super().ignored(reason, count)
        self.metrics.ignored(reason, count)

    def skipped(self, key: str) -> None:
        self.metrics.skipped(key)

    def fit_retried(self, key: str, reason: str) -> None:
        super().fit_retried(key, reason)
        self.metrics.fit_retried(key, reason)

    def forgotten(self, key: str) -> None:
        self.metrics.forgotten(key)

    def results(self, results: list[Result]) -> None:
        super().results(results)
        for result in results:
            self.metrics.published(result)

    async def _submit(self, records: list[Record]) -> None:
        encoded = [_Encoded(record.as_columns()) for record in records]
        for _, code, reason, payload in self._pipeline.submit(_PARTITION, encoded):
            self.refused(Refusal(code, reason, payload))
            self.metrics.rejects.labels(code).inc()
        await self._pipeline.ready()

    async def _sink(self, output: Output) -> None:
        self.results([each for result in output.results for each in (result, *self._aggregator.add(result))])
        if any(isinstance(result, DensityResult) for result in output.results):
            self.metrics.tick_to_publish.observe(time.monotonic() - output.received)

    async def _flush_figures(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_SECONDS)
            self.results(self._aggregator.flush())

    def _say(self, text: str, is_fault: bool) -> None:
        self.console.print(f"Rules: {text}.", style="red" if is_fault else None)
