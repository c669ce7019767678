"""The pipeline of `despd serve`, fed with live ticks in this process. `state.py` says how it survives a restart."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager, closing
from datetime import date, datetime
from pathlib import Path

from pydantic import ValidationError

from despd_stream.config.loading import Settings
from despd_stream.market.calendar import NS_PER_DAY
from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import AlertResult, AnchorResult, Result
from despd_stream.monitoring.feed_status import routes
from despd_stream.monitoring.metrics import Metrics
from despd_stream.monitoring.rule_monitor import monitor_rules
from despd_stream.pipeline.engine import Output, Pipeline
from despd_stream.pipeline.state import StateError
from despd_stream.sources.live.recording import Recording
from despd_stream.sources.live.records import Record
from despd_stream.sources.live.source import first_failure
from despd_stream.sources.live.supervisor import Outlet, Supervisor
from despd_stream.standalone.journal import Batch, batch_of, records_of_batch
from despd_stream.standalone.playback import Playback
from despd_stream.standalone.state import LiveState, SavedRun, Undelivered
from despd_stream.store.memory import MemoryStore
from despd_stream.tracking.aggregator import Aggregator
from despd_stream.tracking.wording import count_of
from despd_stream.views.web.rules import RuleReviewer

_PARTITION = 0
_ROUND_SECONDS = 1.0
# Ticks wait in memory between checkpoints, so a very fast feed gets checkpoints sooner. This many take 48 MB.
_MOST_TICKS_BETWEEN_CHECKPOINTS = 1_000_000
_ALL = 1_000_000


class LivePipeline(Playback):
    """Fits live ticks, and keeps the results in `state` if there is one. Without `is_live` it reads no clock."""

    def __init__(
        self,
        settings: Settings,
        out: Path | None,
        state: LiveState | None,
        is_live: bool = True,
        products: ProductTable | None = None,
    ) -> None:
        super().__init__(settings, out, is_live=True, products=products)
        self.metrics = Metrics((rule.name for rule in settings.tracking.rules), self.products)
        self._state = state
        self._store = state.store if state else MemoryStore(settings.tracking.keep_days)
        self._aggregator = Aggregator(settings.tracking, self.products, defer_surfaces=True)
        self._pipeline = Pipeline(
            settings.pipeline,
            self._sink,
            fit_options=settings.fit,
            tracking=settings.tracking,
            products=self.products,
            live=is_live,
            observer=self,
        )
        self._rules_in_force = settings.tracking.rules
        self._destinations: list[str] = []
        self._recording: Recording | None = None
        # Held while ticks go in, and from a checkpoint's drain until it has read the maturities.
        self._input_lock = asyncio.Lock()
        self._checkpointed_at = time.monotonic()
        self._ticks_since_checkpoint = self._newest_tick = 0

    @asynccontextmanager
    async def running(
        self, supervisor: Supervisor, roots: Collection[str], record: Path | None, config: Path | None
    ) -> AsyncIterator[Outlet]:
        """Run the pipeline and the dashboard during the block, and yield the function that takes the feed's records.

        When the block ends, all records that have come in are processed and the state is saved.
        """
        async with AsyncExitStack() as stack:
            feed_routes = routes(supervisor, self.metrics.registry)
            await stack.enter_async_context(self.dashboard(feed_routes, supervisor.problem, self._store))
            await stack.enter_async_context(
                self.outputs(self._count_delivery, self._state.delivered if self._state else None)
            )
            if record:
                self._recording = stack.enter_context(closing(Recording(record)))
            for warning in self.settings.tracking.warnings:
                self.console.print(warning)
            await self.compile()
            self.notice = "Loading the estimator."
            await stack.enter_async_context(self._pipeline)
            self._connect_destinations()
            if self._state:
                self.notice = "Resuming from the saved state."
                await self._resume(self._state)
                await self._await_settlements(supervisor, roots)
            self.notice = None
            await self.checkpoint()
            stack.push_async_callback(self._finish)
            reviewer = RuleReviewer(self._store, self.products, self.rulebook)
            try:
                async with asyncio.TaskGroup() as tasks:
                    monitoring = monitor_rules(config, self.rulebook, reviewer, self.metrics, self._say_of_rules)
                    jobs = [tasks.create_task(job) for job in (monitoring, self._keep_up(), self._publish_surfaces())]
                    yield self._take_records
                    for job in jobs:
                        job.cancel()
            except ExceptionGroup as failures:
                raise first_failure(failures) from None

    async def settle(self, state: LiveState) -> None:
        """Apply the settlements in the inbox of a state that no `despd live` is using.

        No checkpoint is made. They stay in the journal, so the next run adds them to its recording and its `--out`.
        """
        self._destinations = state.run.destinations if state.run else []
        async with self._pipeline:
            await self._restore(state)
            await self._take_inbox(state)
            self._publish(self._aggregator.flush())
            await state.save(None)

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

    def failed(self, key: str, stage: str, error: BaseException) -> None:
        super().failed(key, stage, error)
        self.metrics.failed(key, stage, error)

    def forgotten(self, key: str) -> None:
        self.metrics.forgotten(key)

    async def _take_records(self, records: list[Record]) -> None:
        if self._recording and not self._state:
            self._recording.write(records)
        self._newest_tick = int(records[0].events["ts"][0])
        await self._take(batch_of(records))

    async def _take(self, batch: Batch) -> None:
        async with self._input_lock:
            if self._state:
                self._state.note_ticks(batch)
            self._submit(batch)
        await self._pipeline.ready()

    def _submit(self, batch: Batch) -> None:
        for maturity, ticks in batch:
            self._ticks_since_checkpoint += len(ticks)
            for refusal in self._pipeline.submit_packed(_PARTITION, maturity, ticks):
                self.refused(refusal)
                self.metrics.rejects.labels(refusal.code).inc()

    async def _sink(self, output: Output) -> None:
        """Store one maturity's results, show them, and announce the new alerts.

        Results that a restart must not contradict are stored only after the journal has been written.
        """
        state = self._state if any(map(_is_lasting, output.results)) else None
        if state:
            await state.save()  # Before the store has them, because the API streams from the store.
        results = [each for result in output.results for each in (result, *self._aggregator.add(result))]
        # Playing the journal after a restart repeats alerts, which were announced and put in the outbox before.
        alerts = [each for each in results if isinstance(each, AlertResult) and not self._store.has_alert(each)]
        self._store.add(results)
        waiting = [Undelivered(name, alert, time.time()) for alert in alerts for name in self._destinations]
        saved = state.save([maturity_key(*output.maturity)], waiting) if state else None
        # The alerts go first, so that they are sent even if `--out` cannot be written.
        for alert in alerts:
            self.announce(alert)
        self._show(results)
        if any(result.type == "density" for result in output.results):
            self.metrics.tick_to_publish.observe(time.monotonic() - output.received)
        if saved:
            await saved

    def _publish(self, figures: list[Result]) -> None:
        self._store.add(figures)
        self._show(figures)

    def _show(self, results: list[Result]) -> None:
        self.record_results(results)
        for result in results:
            self.metrics.published(result)

    async def _keep_up(self) -> None:
        """Do the periodic work until cancelled.

        Each round publishes the figures across maturities, applies edited rules and waiting settlements, and saves
        whatever is due.
        """
        state, interval = self._state, self.settings.state.checkpoint_seconds
        while True:
            await asyncio.sleep(min(_ROUND_SECONDS, interval))
            self._publish(self._aggregator.flush())
            is_due = time.monotonic() - self._checkpointed_at >= interval
            is_full = self._ticks_since_checkpoint > _MOST_TICKS_BETWEEN_CHECKPOINTS
            if (state and (is_due or is_full)) or self.rulebook.rules is not self._rules_in_force:
                await self.checkpoint()
            if state:
                await self._take_inbox(state)
                if state.recording:
                    await state.save()
                self.notice = state.problem

    async def _publish_surfaces(self) -> None:
        """Build and publish the surfaces that have changed, at intervals, until cancelled.

        The surfaces are built on a thread, so that no fit or alert waits for them.
        """
        interval = self.settings.tracking.surface_seconds
        while True:
            self._publish(results := await asyncio.to_thread(self._aggregator.take_surfaces()))
            await asyncio.sleep(interval if results else min(interval, _ROUND_SECONDS))

    async def checkpoint(self) -> None:
        """Write a checkpoint of every maturity, and then put any edited rules in force.

        In this order, each journal is written under a single set of rules.
        """
        async with self._input_lock:
            await self._pipeline.drain()
            await self._forget_old_maturities()
            rules, written = self.rulebook.rules, None
            if self._state:
                tracking = self.settings.tracking.model_copy(update={"rules": rules})
                run = SavedRun.of(self.settings.model_copy(update={"tracking": tracking}), self._destinations)
                written = self._state.checkpoint(self._pipeline.checkpoint(_PARTITION), run)
            if rules is not self._rules_in_force:
                self._pipeline.set_rules(rules)
            self._rules_in_force, self._checkpointed_at, self._ticks_since_checkpoint = rules, time.monotonic(), 0
        if written:
            await written

    async def _forget_old_maturities(self) -> None:
        """Remove from the pipeline the old maturities that the store has already dropped.

        The pipeline would keep them too long by itself, because it counts only the days on which it was running.
        """
        oldest = self._newest_tick - round(self.settings.tracking.keep_days * NS_PER_DAY)
        for key in set(self._pipeline.maturities(_PARTITION)) - (await self._store.versions()).keys():
            root, _, expiry = key.rpartition(":")
            if self.products.settlement_ns(root, date.fromisoformat(expiry)) < oldest:
                self._pipeline.forget(_PARTITION, key)

    async def _take_inbox(self, state: LiveState) -> None:
        last, settlements = await state.inbox()
        if last:
            await self._take(settlements)
            async with self._input_lock:
                await self._pipeline.drain()
            await state.save(inbox_taken=last)

    async def _finish(self) -> None:
        self._pipeline.end_input()
        await self._pipeline.drain()
        self._publish([*self._aggregator.flush(), *self._aggregator.take_surfaces()()])
        await self.checkpoint()

    def _connect_destinations(self) -> None:
        for worker in self.webhook.workers if self.webhook else ():
            self._destinations.append(worker.destination.name)
            self.metrics.undelivered_age.labels(worker.destination.name).set_function(worker.oldest_age)

    async def _resume(self, state: LiveState) -> None:
        """Queue the undelivered alerts, restore the maturities, and say what was found."""
        for destination, alert, raised_at in state.outbox:
            if self.webhook and destination in self._destinations:
                self.webhook.send(alert, raised_at, destination)
            elif time.time() - raised_at > self.settings.webhook.retry_hours * 3600:
                state.delivered(destination, alert)
        state.recording = self._recording
        if self._recording:
            self._recording.write(records_of_batch(state.journal))
        # Otherwise the summary at the end would say that these rules had anchored nothing.
        for anchor in await self._watched_anchors():
            self.summary.add(anchor)
        await self._restore(state)
        maturities = await self._store.maturities()
        if not (state.run and maturities):
            self.console.print(f"The state is kept in {state.folder}. There was nothing to resume.")
            return
        counts = (
            count_of(len(maturities), "maturity"),
            count_of(len(await self._watched_anchors()), "corridor"),
            count_of(len(await self._store.breaches()), "standing breach"),
        )
        undelivered = count_of(len({each.alert.id for each in state.outbox}), "undelivered alert")
        saved = f"{datetime.fromtimestamp(state.run.saved_at).astimezone():%F %T}"
        self.console.print(f"Resumed {', '.join(counts)} and {undelivered} from {state.folder}, saved at {saved}.")

    async def _watched_anchors(self) -> list[AnchorResult]:
        unclosed = [each for each in await self._store.maturities() if not each.closed]
        anchors = [anchor for each in unclosed for anchor in await self._store.anchors(each.root, each.expiry)]
        return [anchor for anchor in anchors if not anchor.withdrawn]

    async def _restore(self, state: LiveState) -> None:
        """Restore the checkpoints, and play the journal under the rules that were in force when it was written."""
        for pit in reversed(await self._store.final_pits(_ALL)):
            self._aggregator.add(pit)
        self._aggregator.flush()
        try:
            self._rules_in_force = (state.run.applied_to(self.settings) if state.run else self.settings).tracking.rules
        except ValidationError:
            self.console.print("The saved settings are not valid in this release, so the present rules apply at once.")
        self._pipeline.set_rules(self._rules_in_force)
        for key, checkpoint in state.checkpoints.items():
            try:
                self._pipeline.adopt(_PARTITION, key, checkpoint)
            except StateError as error:
                self.failed(key, "restore", error)
        for entry in state.journal:
            self._submit([entry])
            await self._pipeline.ready()
        await self._pipeline.drain()
        state.checkpoints, state.journal = {}, []

    async def _await_settlements(self, supervisor: Supervisor, roots: Collection[str]) -> None:
        """Tell the intake to ask the vendor for the settlements of restored maturities that have none yet.

        The vendor may no longer list these maturities. For each that has already expired, a hint on `despd settle` is
        printed.
        """
        held, followed = self._pipeline.maturities(_PARTITION), {root.upper().partition(".")[0] for root in roots}
        for each in await self._store.maturities(held):
            if each.closed and each.closed.reason == "settled":
                continue
            if each.root.partition(".")[0] in followed:
                supervisor.intake.await_settlement((each.root, each.expiry))
            if self.products.settlement_ns(each.root, each.expiry) < time.time_ns():
                self.console.print(
                    f"{each.root} {each.expiry} has expired with no settlement yet. If the vendor gives none, "
                    f"run: despd settle {each.root} {each.expiry} PRICE"
                    + (f" --state {self.settings.state.folder}" if self.settings.state.folder else "")
                )

    def _count_delivery(self, outcome: str) -> None:
        self.metrics.webhook_deliveries.labels(outcome).inc()

    def _say_of_rules(self, text: str, is_fault: bool) -> None:
        self.console.print(f"Rules: {text}.", style="red" if is_fault else None)


def _is_lasting(result: Result) -> bool:
    return result.type in ("anchor", "alert", "closed") or getattr(result, "final", False)
