"""How a partition's state survives its owner. Start-up, a rebalance and a reconnection all come through here."""

import asyncio
import logging
from collections.abc import Collection

from despd_stream.pipeline.engine import Pipeline
from despd_stream.pipeline.state import StateError
from despd_stream.service.context import Context
from despd_stream.service.kafka.checkpoints import Checkpoint, CheckpointError, CheckpointStore
from despd_stream.service.kafka.member import Member
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)


class Recovery:
    def __init__(
        self, context: Context, member: Member, pipeline: Pipeline, publisher: Publisher, store: CheckpointStore
    ) -> None:
        self._context = context
        self._member = member
        self._pipeline = pipeline
        self._publisher = publisher
        self._store = store
        self._saved: dict[int, tuple[int, list[str]]] = {}
        self.offsets: dict[int, int] = {}
        """For each running partition, the first offset that the pipeline has not been given."""
        self.turn = asyncio.Lock()
        """Held by whoever changes `offsets` or the pipeline's state, so that the two agree whenever it is free."""

    async def checkpoint(self, partition: int) -> None:
        async with self.turn:
            if partition not in self.offsets:
                return
            # 1. Finish the fits under way, so that every result of the records read so far has been sent.
            await self._pipeline.drain(partition)
            # 2. Take the state together with the offset that it covers.
            offset, maturities = self.offsets[partition], self._pipeline.maturities(partition)
            changed = (offset, maturities) != self._saved.get(partition)
            checkpoint = Checkpoint(offset, self._pipeline.checkpoint(partition)) if changed else None
        # 3. Wait until Kafka holds those results. A crash up to here repeats them; it cannot lose them.
        await self._publisher.acknowledged(maturities)
        if checkpoint is not None:
            # 4. Write the checkpoint.
            await self._store.save(partition, checkpoint)
            self._saved[partition] = offset, maturities
            self._context.metrics.checkpoints.inc()
            # 5. Commit the offset, for tools that show lag, and as evidence that a checkpoint should exist.
            await self._member.commit(partition, offset)

    async def restore(self, partitions: Collection[int]) -> None:
        """Resume each partition from its checkpoint. One that cannot resume without loss stays paused."""
        async with self.turn:
            self._saved.clear()
            stored = await self._store.load(partitions)
            for partition, retained in (await self._member.extents(partitions)).items():
                try:
                    offset = await self._load(partition, stored.get(partition), retained)
                except (CheckpointError, StateError) as problem:
                    if not self._context.accept_data_loss:
                        self._halt(partition, problem)
                        continue
                    log.error(f"partition {partition} goes on from its oldest record, as allowed, although {problem}")
                    offset = retained.start
                self.offsets[partition] = offset
                self._member.resume(partition, offset)
                for maturity in self._pipeline.fitted_maturities(partition):
                    self._context.metrics.restored(maturity)
        log.info("restored", extra={"offsets": self.offsets})

    async def release(self) -> None:
        """Stop reading, checkpoint every partition and let go of it."""
        async with self.turn:
            self._member.pause()
        async with asyncio.TaskGroup() as checkpoints:
            for partition in self.offsets:
                checkpoints.create_task(self.checkpoint(partition))
        async with self.turn:
            while self.offsets:
                self._pipeline.drop(self.offsets.popitem()[0])

    async def _load(self, partition: int, stored: bytes | None, retained: range) -> int:
        if stored is None:
            if await self._member.committed(partition):
                raise CheckpointError("its checkpoint is missing, though the group has committed an offset")
            return retained.start
        checkpoint = Checkpoint.decode(stored)
        self._pipeline.restore(partition, checkpoint.maturities)
        if checkpoint.offset < retained.start:
            raise CheckpointError(f"offsets {checkpoint.offset} to {retained.start - 1} were lost to retention")
        if checkpoint.offset > retained.stop:
            raise CheckpointError(f"its checkpoint is at offset {checkpoint.offset}, past the end at {retained.stop}")
        return checkpoint.offset

    def _halt(self, partition: int, problem: Exception) -> None:
        self._pipeline.drop(partition)
        remedy = "put that right, or start once with --accept-data-loss"
        self._context.health.fail(f"partition {partition}", f"partition {partition} is halted: {problem}; {remedy}")
