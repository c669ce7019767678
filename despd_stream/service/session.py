"""One connection to Kafka, from joining the group to leaving it. Any failure ends the session and all its state."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from operator import attrgetter, length_hint

from despd_stream.pipeline.engine import Pipeline
from despd_stream.service.context import Context
from despd_stream.service.dead_letters import Letter, letters
from despd_stream.service.jobs import Duties
from despd_stream.service.kafka.consumer import Record, open_reader
from despd_stream.service.kafka.group import Member, open_member
from despd_stream.service.kafka.layout import Layout, TopicChangedError
from despd_stream.service.kafka.producer import Sender, open_sender
from despd_stream.service.kafka.topics import open_admin
from despd_stream.service.partitions.admission import PASSED_OVER, Arrivals, Guard
from despd_stream.service.partitions.checkpoints import CheckpointStore, Mark
from despd_stream.service.partitions.migration import Moves
from despd_stream.service.partitions.migration_records import Widths
from despd_stream.service.partitions.ownership import Homes
from despd_stream.service.partitions.recovery import Recovery
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
# Beyond the time in which the lookout finds a silent broker, so that the report can name it.
_PATIENCE_SECONDS = 2.0
_SLICE_SECONDS = 0.02
_PAUSE_SHARE = 0.1
_KEYS_REMEMBERED = 10_000

_place = attrgetter("partition", "key")


class Session:
    def __init__(
        self, context: Context, layout: Layout, widths: Widths, sender: Sender, homes: Homes, member: Member
    ) -> None:
        settings = context.settings
        self._context = context
        self._layout = layout
        self._sender = sender
        self._homes = homes
        self._member = member
        self._publisher = Publisher(context, sender, homes)
        self._pipeline = Pipeline(
            settings.pipeline,
            self._publisher.sink,
            fit_options=settings.fit,
            tracking=settings.tracking,
            products=context.products,
            live=True,
            observer=context.metrics,
        )
        quotes, results = layout.topics[settings.kafka.quotes_topic], layout.topics[settings.kafka.results_topic]
        store = CheckpointStore(context.cluster, sender, layout.topics[settings.kafka.checkpoints_topic].partitions)
        self._arrivals = Arrivals(homes, quotes.id, widths)
        self._recovery = Recovery(context, member, self._pipeline, self._publisher, store, self._arrivals)
        self._moves = Moves(
            context, self._pipeline, self._publisher, self._recovery, store, homes, self._arrivals, self._submit
        )
        self._duties = Duties(context, self._publisher, quotes.partitions, results.partitions)
        self.results_topic_id = results.id
        self._places_seen: set[tuple[int, bytes | None]] = set()
        self._finishing = False

    async def run(self) -> None:
        """Work until something fails."""
        rulebook = self._context.rulebook
        self._pipeline.set_rules(rulebook.rules)
        rulebook.listeners.append(self._pipeline.set_rules)
        try:
            async with self._pipeline, asyncio.TaskGroup() as tasks:
                self._member.join(
                    lambda partitions: _start_unless_ended(tasks, self._take(partitions)),
                    lambda: _start_unless_ended(tasks, self._give_up()),
                )
                tasks.create_task(self._consume())
                tasks.create_task(self._checkpoint())
                tasks.create_task(self._watch())
                tasks.create_task(self._tend_homes())
                tasks.create_task(self._homes.follow())
                tasks.create_task(self._moves.run())
                tasks.create_task(self._duties.run())
        finally:
            rulebook.listeners.remove(self._pipeline.set_rules)
            self._forget_assignment()

    async def finish(self) -> None:
        """Publish and checkpoint all that has been read, and let Redis catch up."""
        self._finishing = True
        self._pipeline.preview()
        await self._recovery.release()
        log.info("drained and checkpointed")
        await self._duties.finish()

    async def _take(self, partitions: frozenset[int]) -> None:
        if self._finishing:
            return
        await self._recovery.restore(partitions)
        self._context.metrics.assigned_partitions.set(len(partitions))
        self._context.metrics.halted_partitions.set(len(partitions) - len(self._recovery.offsets))
        self._context.health.clear("partitions")
        await self._duties.assign(partitions)

    async def _give_up(self) -> None:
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
        offsets = self._recovery.offsets
        while True:
            async with self._checkpointing_on_change():
                batches = await self._member.fetch()
                async with self._recovery.turn:
                    await self._check_layout_for(batches)
                    # Or such a book would swallow more ticks, which would then be in no dead letter.
                    await self._drop_strays({partition for _, partition in self._homes.proved_strays()})
                    for partition in self._pipeline.nearest_first(batches):
                        records = batches[partition]
                        await self._submit(partition, records, partial(self._arrivals.admit, partition), is_new=True)
                        self._recovery.marks[partition] = Mark.of(records[-1])
                    for partition in offsets:
                        offsets[partition] = await self._member.position(partition)

    async def _check_layout_for(self, batches: Mapping[int, list[Record]]) -> None:
        """A key that is new to a partition may be the first sign that partitions were added, and no stray.

        While moves may be under way, so may a key that the partition knows.
        """
        widths = self._arrivals.widths
        may_return = bool(batches) and len(widths.counts) > 1 and time.time() < widths.settled_at
        places = {place for records in batches.values() for place in map(_place, records)}
        if may_return or not places <= self._places_seen:
            await self._layout.check()
            self._places_seen = places | (self._places_seen if len(self._places_seen) < _KEYS_REMEMBERED else set())

    @asynccontextmanager
    async def _checkpointing_on_change(self) -> AsyncIterator[None]:
        """The next session then repeats nothing, and halts a partition that has a gap behind its checkpoint."""
        try:
            yield
        except TopicChangedError:
            self._recovery.distrust_saved()
            await self._recovery.release()
            raise

    async def _submit(self, partition: int, records: list[Record], guard: Guard, is_new: bool = False) -> None:
        is_behind = await self._member.is_behind(partition)
        rest = iter(records)
        while length_hint(rest):
            started = time.monotonic()
            some = _until(started + _SLICE_SECONDS, rest)
            if is_new and self._arrivals.may_sift(partition):
                some = self._arrivals.sift(partition, some, partial(self._pipeline.maturities, partition))
            rejections = self._pipeline.submit(partition, some, guard, is_behind)
            for letter in letters(each for each in rejections if each.reason is not PASSED_OVER):
                await self._publisher.dead_letter(partition, letter)
            if (spent := time.monotonic() - started) > 2 * _SLICE_SECONDS:
                # A heartbeat or a probe takes many rounds of the event loop, and must not wait for a slice in each.
                await asyncio.sleep(spent * _PAUSE_SHARE)
            await self._pipeline.ready()

    async def _checkpoint(self) -> None:
        """Take the partitions in turn, so that the stream never waits for all their checkpoints at once."""
        interval = self._context.settings.kafka.checkpoint_seconds
        while True:
            partitions = list(self._recovery.offsets) or [0]
            for partition in partitions:
                await asyncio.sleep(interval / len(partitions))
                await self._recovery.checkpoint(partition)
                if partition in self._recovery.offsets:
                    self._context.metrics.checkpoint_time.labels(partition).set_to_current_time()

    async def _watch(self) -> None:
        """Measure the lag. That also notices an outage, in which the consumer merely falls silent."""
        health, cluster, loop = self._context.health, self._context.cluster, asyncio.get_running_loop()
        while True:
            self._sender.check()
            silence = loop.call_later(
                cluster.lookout.silence_seconds + _PATIENCE_SECONDS,
                lambda: health.fail("kafka", cluster.with_causes("Kafka does not answer")),
            )
            try:
                async with self._checkpointing_on_change():
                    await self._layout.check()
                extents = await self._member.extents(self._recovery.offsets or [0])
            finally:
                silence.cancel()
            health.clear("kafka")
            for partition, offset in self._recovery.offsets.items():
                if partition in extents:
                    end = max(extents[partition].stop, self._member.known_end(partition))
                    self._context.metrics.lag.labels(partition).set(max(end - offset, 0))
            self._context.metrics.silent_brokers.set(len(cluster.lookout.faults))
            await asyncio.sleep(_ROUND_SECONDS)

    async def _drop_strays(self, partitions: Iterable[int]) -> None:
        """Throw away, and report, any book of a maturity whose home has turned out to be another partition."""
        for partition in partitions:
            for maturity in self._pipeline.maturities(partition):
                if reason := self._homes.refusal(maturity, partition):
                    self._pipeline.forget(partition, maturity)
                    # The copy that a frozen instance kept of a book that has moved is no stray.
                    if self._arrivals.has_left(maturity, partition):
                        self._homes.let_go(maturity, partition)
                    else:
                        await self._publisher.dead_letter(partition, Letter(None, "wrong_partition", reason))

    async def _tend_homes(self) -> None:
        while True:
            async with self._recovery.turn:
                held = {partition: set(self._pipeline.maturities(partition)) for partition in self._recovery.offsets}
                await self._drop_strays(held)
            await self._homes.tend(held)
            split = {
                maturity for maturities in held.values() for maturity in maturities if self._homes.rivals(maturity)
            }
            self._context.metrics.split_maturities.set(len(split))
            self._context.health.beat()
            await asyncio.sleep(_ROUND_SECONDS)


def _start_unless_ended(tasks: asyncio.TaskGroup, work: Coroutine[object, object, None]) -> asyncio.Task[None]:
    """A rebalance can come between a session's failure and its leaving the group."""
    try:
        return tasks.create_task(work)
    except RuntimeError:
        work.close()
        return asyncio.create_task(asyncio.sleep(0))


def _until(deadline: float, records: Iterator[Record]) -> Iterator[Record]:
    """At least one record, and more for as long as the caller is through with them before the deadline."""
    for record in records:
        yield record
        if time.monotonic() > deadline:
            return


@asynccontextmanager
async def open_session(context: Context) -> AsyncIterator[Session]:
    cluster, topics = context.cluster, context.settings.kafka
    async with open_admin(cluster) as admin:
        layout = Layout(admin, await admin.ensure_all())
        async with (
            open_sender(cluster) as sender,
            open_reader(cluster, topics.ledger_topic) as ledger,
            open_member(cluster) as member,
        ):
            width = layout.topics[topics.quotes_topic].partitions
            homes = Homes(cluster, sender, ledger, width)
            await homes.load()
            # The checkpoints topic was made as wide as the quotes topic was then.
            widths = await homes.handovers.note_width(width, layout.topics[topics.checkpoints_topic].partitions)
            yield Session(context, layout, widths, sender, homes, member)
