"""How a partition's state survives its owner. Start-up, a rebalance and a reconnection all come through here."""

import asyncio
import logging
from collections.abc import Collection
from dataclasses import replace

import msgspec

from despd_stream.pipeline.engine import Pipeline
from despd_stream.pipeline.state import StateError
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Consumer, open_consumer
from despd_stream.service.kafka.group import GroupMember
from despd_stream.service.partitions.admission import Admission
from despd_stream.service.partitions.checkpoints import Checkpoint, CheckpointError, CheckpointStore, Fingerprint
from despd_stream.service.partitions.continuity import GONE, find_gap
from despd_stream.service.partitions.detours import find_detours
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)


class Recovery:
    def __init__(
        self,
        context: Context,
        member: GroupMember,
        pipeline: Pipeline,
        publisher: Publisher,
        store: CheckpointStore,
        admission: Admission,
    ) -> None:
        self._context = context
        self._member = member
        self._pipeline = pipeline
        self._publisher = publisher
        self._store = store
        self._admission = admission
        self._saved: dict[int, object] = {}
        self.offsets: dict[int, int] = {}
        """For each running partition, the first offset that the pipeline has not been given."""
        self.marks: dict[int, Fingerprint | None] = {}
        """And the last record that it has been given."""
        self.lock = asyncio.Lock()
        """Held by whoever changes `offsets` or the pipeline's state, so that the two agree whenever it is free."""

    async def checkpoint(self, partition: int) -> None:
        async with self.lock:
            if partition not in self.offsets:
                return
            # 1. Finish the fits under way, so that every result of the records read so far has been sent.
            await self._pipeline.drain(partition)
            # 2. Take the state together with the offset that it covers.
            offset, maturities = self.offsets[partition], self._pipeline.maturities(partition)
            awaited, checkpoint = dict(self._admission.awaited[partition]), None
            if (offset, maturities, awaited) != self._saved.get(partition):
                states = self._pipeline.checkpoint(partition)
                checkpoint = Checkpoint(offset, states, self._admission.topic_id, self.marks[partition], awaited)
        # 3. Wait until Kafka holds those results. A crash up to here repeats them; it cannot lose them.
        await self._publisher.acknowledged(maturities)
        if checkpoint is not None:
            # 4. Write the checkpoint.
            await self._store.save(partition, checkpoint)
            self._saved[partition] = offset, maturities, awaited
            self._context.metrics.checkpoints.inc()
            # 5. Commit the offset, for tools that show lag, and as evidence that a checkpoint should exist.
            await self._member.commit(partition, checkpoint.first_needed)

    async def restore(self, partitions: Collection[int]) -> None:
        """Resume each partition from its checkpoint. One that cannot resume without loss stays paused."""
        cluster, topic = self._context.cluster, self._context.settings.kafka.quotes_topic
        async with self.lock, open_consumer(cluster, topic, fetch_max_wait_ms=10) as quotes:
            self._saved.clear()
            # Before the ledger is read, so that a move which ends meanwhile is seen in one or the other.
            widths, beat = self._admission.widths, self._context.health.beat
            self._admission.detours = await find_detours(partitions, widths, quotes, self._member, beat)
            await self._admission.catch_up()
            stored = await self._store.load(partitions)
            for partition, retained in (await quotes.watermarks(partitions)).items():
                self.marks[partition] = None
                try:
                    offset = await self._load(partition, stored.get(partition), retained, quotes)
                except (CheckpointError, StateError) as problem:
                    if not self._context.accept_data_loss:
                        self._halt(partition, problem)
                        continue
                    log.error(f"partition {partition} goes on from its oldest record, as allowed, although {problem}")
                    offset = self._start_over(partition, retained)
                self.offsets[partition] = offset
                self._member.resume(partition, offset)
                for maturity in self._pipeline.fitted_maturities(partition):
                    self._context.metrics.restored(maturity)
        log.info("restored", extra={"offsets": self.offsets})

    async def release(self) -> None:
        """Stop reading, checkpoint every partition and let go of it."""
        async with self.lock:
            self._member.pause()
        async with asyncio.TaskGroup() as checkpoints:
            for partition in self.offsets:
                checkpoints.create_task(self.checkpoint(partition))
        async with self.lock:
            while self.offsets:
                self._drop(self.offsets.popitem()[0])

    def distrust_saved(self) -> None:
        """Have each partition's next checkpoint written, even if nothing has changed."""
        self._saved.clear()

    async def _load(self, partition: int, stored: bytes | None, retained: range, quotes: Consumer) -> int:
        if stored is None:
            if await self._member.committed(partition):
                raise CheckpointError("its checkpoint is missing, though the group has committed an offset")
            return retained.start
        checkpoint = Checkpoint.decode(stored)
        # A maturity that is both held and awaited has been read only up to its ask.
        reached = dict.fromkeys(checkpoint.maturities, checkpoint.offset)
        gone = self._admission.given_away(
            partition, reached | {key: ask.offset for key, ask in checkpoint.awaited.items()}
        )
        self._pipeline.restore(partition, {key: each for key, each in checkpoint.maturities.items() if key not in gone})
        gone = self._admission.given_away(partition, dict.fromkeys(checkpoint.awaited, checkpoint.offset))
        self._admission.awaited[partition] = {key: ask for key, ask in checkpoint.awaited.items() if key not in gone}
        if gap := await find_gap(checkpoint, self._admission.topic_id, quotes, partition, retained):
            if checkpoint.last is None and checkpoint.offset > retained.stop:
                # With nothing but its offset to go by, the next start might find the topic grown and all in order.
                await self._store.save(partition, replace(checkpoint, last=GONE._replace(offset=checkpoint.offset - 1)))
            raise CheckpointError(gap)
        self.marks[partition] = checkpoint.last
        return checkpoint.offset

    def _start_over(self, partition: int, retained: range) -> int:
        awaited, topic_id = self._admission.awaited[partition], self._admission.topic_id
        for maturity, ask in awaited.items():
            if ask.topic_id != topic_id or ask.offset not in retained:
                awaited[maturity] = msgspec.structs.replace(ask, topic_id=topic_id, offset=retained.start)
        return retained.start

    def _halt(self, partition: int, problem: Exception) -> None:
        self._drop(partition)
        remedy = "put that right, or start once with --accept-data-loss"
        self._context.health.fail(f"partition {partition}", f"partition {partition} is halted: {problem}; {remedy}")

    def _drop(self, partition: int) -> None:
        self._pipeline.drop(partition)
        self._admission.awaited.pop(partition, None)
