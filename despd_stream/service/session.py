"""One connection to Kafka, from joining the consumer group to leaving it.

Any failure of Kafka ends the session and drops its state. The next session restores that from the checkpoints.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from operator import attrgetter, length_hint

from despd_stream.pipeline.engine import Pipeline
from despd_stream.service.context import Context
from despd_stream.service.dead_letters import DeadLetter, dead_letters
from despd_stream.service.jobs import BackgroundJobs
from despd_stream.service.kafka.aiokafka_internals import Topic
from despd_stream.service.kafka.consumer import Record, open_consumer
from despd_stream.service.kafka.group import GroupMember, open_group_member
from despd_stream.service.kafka.producer import Producer, open_producer
from despd_stream.service.kafka.topics import Admin, TopicChangedError, open_admin
from despd_stream.service.partitions.admission import DEFERRED, Admission, Guard
from despd_stream.service.partitions.checkpoints import CheckpointStore
from despd_stream.service.partitions.migration import Migrator
from despd_stream.service.partitions.migration_records import PartitionCounts
from despd_stream.service.partitions.ownership import Ownership
from despd_stream.service.partitions.recovery import Recovery
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
# The wait beyond the time in which the broker health monitor finds a silent broker, so that the report can name it.
_PATIENCE_SECONDS = 2.0
_SLICE_SECONDS = 0.02
_PAUSE_SHARE = 0.1
_KEYS_REMEMBERED = 10_000

_partition_and_key = attrgetter("partition", "key")


class GroupSession:
    """Connects the consumer, the pipeline and the producer, and runs the loops that keep them going."""

    def __init__(
        self,
        context: Context,
        admin: Admin,
        topics: Mapping[str, Topic],
        partition_counts: PartitionCounts,
        producer: Producer,
        ownership: Ownership,
        member: GroupMember,
    ) -> None:
        settings = context.settings
        self._context = context
        self._admin = admin
        self._topics = topics
        self._producer = producer
        self._ownership = ownership
        self._member = member
        self._publisher = Publisher(context, producer, ownership)
        self._pipeline = Pipeline(
            settings.pipeline,
            self._publisher.sink,
            fit_options=settings.fit,
            tracking=settings.tracking,
            products=context.products,
            live=True,
            observer=context.metrics,
        )
        quotes, results = topics[settings.kafka.quotes_topic], topics[settings.kafka.results_topic]
        store = CheckpointStore(context.cluster, producer, topics[settings.kafka.checkpoints_topic].partitions)
        self._admission = Admission(ownership, quotes.id, partition_counts)
        self._recovery = Recovery(context, member, self._pipeline, self._publisher, store, ownership, self._admission)
        self._migrator = Migrator(
            context, self._pipeline, self._publisher, self._recovery, store, ownership, self._admission, self._submit
        )
        self._jobs = BackgroundJobs(context, self._publisher, quotes.partitions, results.partitions)
        self.results_topic_id = results.id
        self._keys_seen: set[tuple[int, bytes | None]] = set()
        self._slice_ends = 0.0
        self._finishing = False

    async def run(self) -> None:
        """Work until something fails."""
        rulebook = self._context.rulebook
        self._pipeline.set_rules(rulebook.rules)
        rulebook.listeners.append(self._pipeline.set_rules)
        try:
            async with self._pipeline, asyncio.TaskGroup() as tasks:
                self._member.join(
                    lambda partitions: _start_unless_ended(tasks, self._on_assigned(partitions)),
                    lambda: _start_unless_ended(tasks, self._on_revoked()),
                )
                tasks.create_task(self._consume())
                tasks.create_task(self._checkpoint())
                tasks.create_task(self._watch())
                tasks.create_task(self._maintain_ownership())
                tasks.create_task(self._ownership.follow())
                tasks.create_task(self._migrator.run())
                tasks.create_task(self._jobs.run())
        finally:
            rulebook.listeners.remove(self._pipeline.set_rules)
            self._forget_assignment()

    async def finish(self) -> None:
        """Publish and checkpoint all that has been read, and let Redis catch up."""
        self._finishing = True
        self._pipeline.preview()
        await self._recovery.release()
        log.info("drained and checkpointed")
        await self._jobs.finish()

    async def _on_assigned(self, partitions: frozenset[int]) -> None:
        """Restore the partitions that the group has assigned, and start the background jobs that go with them."""
        if self._finishing:
            return
        await self._recovery.restore(partitions)
        self._context.metrics.assigned_partitions.set(len(partitions))
        self._context.metrics.halted_partitions.set(len(partitions) - len(self._recovery.offsets))
        self._context.health.clear("partitions")
        await self._jobs.assign(partitions)

    async def _on_revoked(self) -> None:
        """Checkpoint and drop every partition before a rebalance."""
        self._context.health.busy("rebalance", "giving up its partitions")
        await self._recovery.release()
        self._forget_assignment()

    def _forget_assignment(self) -> None:
        self._context.health.busy("partitions", "waiting for an assignment")
        self._context.health.clear("rebalance")
        for part in [part for part in self._context.health.problems if part.startswith("partition ")]:
            self._context.health.clear(part)
        self._context.metrics.unassigned()

    async def _consume(self) -> None:
        """Give each fetched batch to the pipeline, until cancelled."""
        offsets = self._recovery.offsets
        while True:
            async with self._checkpointing_on_change():
                batches = await self._member.fetch()
                async with self._recovery.lock:
                    await self._check_partition_count(batches)
                    # Drop books on the wrong partition first, so that their next ticks become dead letters.
                    await self._drop_strays(self._ownership.losing_partitions())
                    self._slice_ends = time.monotonic() + _SLICE_SECONDS
                    for partition in self._pipeline.nearest_first(batches):
                        records = batches[partition]
                        await self._submit(partition, records, partial(self._admission.admit, partition), is_new=True)
                        self._recovery.last_records[partition] = records[-1]
                    if batches:
                        await self._pipeline.ready()
                    for partition in offsets:
                        offsets[partition] = await self._member.position(partition)
                    self._member.throttle(
                        list(filter(self._recovery.is_backed_up, {*batches, *self._member.throttled}))
                    )

    async def _check_partition_count(self, batches: Mapping[int, list[Record]]) -> None:
        """Raise TopicChangedError if partitions were added, before a key that has moved is taken for a stray.

        The brokers are asked when a key is new to its partition, and for every batch while keys may be coming back.
        """
        partition_counts = self._admission.partition_counts
        may_return = bool(batches) and len(partition_counts.counts) > 1 and time.time() < partition_counts.settled_at
        keys = {key for records in batches.values() for key in map(_partition_and_key, records)}
        if may_return or not keys <= self._keys_seen:
            await self._admin.check_unchanged(self._topics)
            self._keys_seen = keys | (self._keys_seen if len(self._keys_seen) < _KEYS_REMEMBERED else set())

    @asynccontextmanager
    async def _checkpointing_on_change(self) -> AsyncIterator[None]:
        """Write checkpoints if a topic was recreated, truncated or given partitions, then re-raise.

        The next session then repeats no result, and can detect a gap behind a checkpoint and halt that partition.
        """
        try:
            yield
        except TopicChangedError:
            self._recovery.force_checkpoints()
            await self._recovery.release()
            raise

    async def _submit(self, partition: int, records: list[Record], guard: Guard, is_new: bool = False) -> None:
        """Give records to the pipeline in slices of 20 ms, and write dead letters for what it refuses.

        A slice can span partitions. Their fits then run in a row, and go to Kafka and Redis in few requests.

        `is_new` marks records of the main consumer, from which those of migrating maturities must be left out.
        """
        is_behind = await self._member.is_behind(partition)
        rest = iter(records)
        while length_hint(rest):
            started = time.monotonic()
            some = _until(self._slice_ends, rest)
            if is_new and self._admission.may_defer(partition):
                some = self._admission.without_deferred(partition, some, partial(self._pipeline.maturities, partition))
            rejections = self._pipeline.submit(partition, some, guard, is_behind)
            for refused in dead_letters(each for each in rejections if each.reason is not DEFERRED):
                await self._publisher.dead_letter(partition, refused)
            if (spent := time.monotonic() - started) > 2 * _SLICE_SECONDS:
                # Pause, since a heartbeat or a probe takes many rounds of the event loop and would wait in each.
                await asyncio.sleep(spent * _PAUSE_SHARE)
            if time.monotonic() > self._slice_ends:
                await self._pipeline.ready()
                self._slice_ends = time.monotonic() + _SLICE_SECONDS

    async def _checkpoint(self) -> None:
        """Checkpoint the partitions in turn, so that the stream never waits for all of them at once."""
        interval = self._context.settings.kafka.checkpoint_seconds
        while True:
            partitions = list(self._recovery.offsets) or [0]
            for partition in partitions:
                await asyncio.sleep(interval / len(partitions))
                await self._recovery.checkpoint(partition)
                if partition in self._recovery.offsets:
                    self._context.metrics.checkpoint_time.labels(partition).set_to_current_time()

    async def _watch(self) -> None:
        """Measure the lag once a second. That also notices an outage, in which the consumer merely falls silent."""
        health, cluster, loop = self._context.health, self._context.cluster, asyncio.get_running_loop()
        while True:
            self._producer.check()
            silence = loop.call_later(
                cluster.broker_health.silence_seconds + _PATIENCE_SECONDS,
                lambda: health.fail("kafka", cluster.with_causes("Kafka does not answer")),
            )
            try:
                async with self._checkpointing_on_change():
                    await self._admin.check_unchanged(self._topics)
                watermarks = await self._member.watermarks(self._recovery.offsets or [0])
            finally:
                silence.cancel()
            health.clear("kafka")
            for partition, offset in self._recovery.offsets.items():
                if partition in watermarks:
                    end = max(watermarks[partition].stop, self._member.known_end(partition))
                    self._context.metrics.lag.labels(partition).set(max(end - offset, 0))
            self._context.metrics.silent_brokers.set(len(cluster.broker_health.faults))
            await asyncio.sleep(_ROUND_SECONDS)

    async def _drop_strays(self, partitions: Iterable[int]) -> None:
        """Drop and report any book of a maturity that has turned out to belong to another partition."""
        for partition in partitions:
            for maturity in self._pipeline.maturities(partition):
                if reason := self._ownership.refusal(maturity, partition):
                    self._pipeline.forget(partition, maturity)
                    # The copy that a frozen instance kept of a book that has moved is no stray.
                    if not self._admission.has_left(maturity, partition):
                        self._ownership.note_refused(maturity, partition)
                        await self._publisher.dead_letter(partition, DeadLetter(None, "wrong_partition", reason))

    async def _maintain_ownership(self) -> None:
        """Once a second, drop stray books, update this instance's claims, and count the split maturities."""
        while True:
            async with self._recovery.lock:
                held = {partition: set(self._pipeline.maturities(partition)) for partition in self._recovery.offsets}
                await self._drop_strays(held)
            await self._ownership.maintain_claims(held)
            split = {
                maturity
                for maturities in held.values()
                for maturity in maturities
                if self._ownership.stray_partitions(maturity)
            }
            self._context.metrics.split_maturities.set(len(split))
            self._context.health.heartbeat()
            await asyncio.sleep(_ROUND_SECONDS)


def _start_unless_ended(tasks: asyncio.TaskGroup, work: Coroutine[object, object, None]) -> asyncio.Task[None]:
    """Start work in a task group, or discard it if the group has ended.

    A rebalance can come between a session's failure and its leaving the consumer group.
    """
    try:
        return tasks.create_task(work)
    except RuntimeError:
        work.close()
        return asyncio.create_task(asyncio.sleep(0))


def _until(deadline: float, records: Iterator[Record]) -> Iterator[Record]:
    """Yield at least one record, and then more until the monotonic clock has passed the deadline."""
    for record in records:
        yield record
        if time.monotonic() > deadline:
            return


@asynccontextmanager
async def open_session(context: Context) -> AsyncIterator[GroupSession]:
    """Create any missing topics, start the session's Kafka clients, and read the claims from the ledger."""
    cluster, names = context.cluster, context.settings.kafka
    async with open_admin(cluster) as admin:
        topics = await admin.ensure_all()
        async with (
            open_producer(cluster) as producer,
            open_consumer(cluster, names.ledger_topic) as ledger,
            open_group_member(cluster) as member,
        ):
            count = topics[names.quotes_topic].partitions
            ownership = Ownership(cluster, producer, ledger, count)
            await ownership.load()
            # The checkpoints topic was made as wide as the quotes topic was then.
            partition_counts = await ownership.migrations.note_partition_count(
                count, topics[names.checkpoints_topic].partitions
            )
            yield GroupSession(context, admin, topics, partition_counts, producer, ownership, member)
