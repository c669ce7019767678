"""Writes each partition's checkpoints, and restores the partition from them.

Start-up, a rebalance and a reconnection all restore state in the same way. A partition that cannot resume without loss
is halted: it stays assigned but paused, until the operator mends the cause or accepts the loss.
"""

import asyncio
import logging
from collections.abc import Collection
from contextlib import aclosing
from dataclasses import replace
from typing import Any

import msgspec

from despd_stream.pipeline.engine import Pipeline
from despd_stream.pipeline.state import StateError
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Consumer, Record, open_consumer
from despd_stream.service.kafka.group import GroupMember
from despd_stream.service.partitions.admission import Admission
from despd_stream.service.partitions.checkpoints import Checkpoint, CheckpointError, CheckpointStore, Fingerprint
from despd_stream.service.partitions.ownership import Ownership
from despd_stream.service.partitions.partitioners import find_round_trips
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)

REMEDY = "Fix the cause, or start once with --accept-data-loss to go on without the lost data"

_BACKLOG_BYTES = 4 << 20
_WAKING_SECONDS = 1.0
# No record has this checksum, so a checkpoint that carries it stays halted however the topic grows.
_NO_CHECKSUM = -1


class Recovery:
    """Keeps the pipeline's state and the consumer's offsets together, in memory and in checkpoints."""

    def __init__(
        self,
        context: Context,
        member: GroupMember,
        pipeline: Pipeline,
        publisher: Publisher,
        store: CheckpointStore,
        ownership: Ownership,
        admission: Admission,
    ) -> None:
        self._context = context
        self._member = member
        self._pipeline = pipeline
        self._publisher = publisher
        self._store = store
        self._ownership = ownership
        self._admission = admission
        self._saved: dict[int, object] = {}
        self.offsets: dict[int, int] = {}
        """For each running partition, the first offset that the pipeline has not been given."""
        self.last_records: dict[int, Record | Fingerprint | None] = {}
        """For each running partition, the last record that the pipeline has been given.

        Its checksum waits for the checkpoint, because computing one lets the fitting threads take the interpreter.
        """
        self.lock = asyncio.Lock()
        """Held by whoever changes `offsets` or the pipeline's state, so that the two agree whenever it is free."""

    async def checkpoint(self, partition: int) -> None:
        """Write a checkpoint of the partition, unless it is halted or nothing has changed."""
        async with self.lock:
            if partition not in self.offsets:
                return
            # 1. Finish the fits under way, so that every result of the records read so far has been sent.
            await self._pipeline.drain(partition)
            # 2. Take the state together with the offset that it covers.
            offset, maturities = self.offsets[partition], self._pipeline.maturities(partition)
            awaited, checkpoint = dict(self._admission.awaited[partition]), None
            if (offset, maturities, awaited) != self._saved.get(partition):
                states, last = self._states(partition), self.last_records[partition]
                fingerprint = last if last is None or isinstance(last, Fingerprint) else Fingerprint.of(last)
                checkpoint = Checkpoint(offset, states, self._admission.topic_id, fingerprint, awaited)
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
        """Resume each partition from its checkpoint, or halt it if that would lose something."""
        cluster, topic = self._context.cluster, self._context.settings.kafka.quotes_topic
        async with self.lock, open_consumer(cluster, topic, fetch_max_wait_ms=10) as quotes:
            self._saved.clear()
            # The search comes before the ledger is read, so a migration that ends meanwhile shows in one or the other.
            counts, heartbeat = self._admission.partition_counts, self._context.health.heartbeat
            if partitions:
                self._admission.round_trips = await find_round_trips(counts, quotes, self._member, heartbeat)
            await self._ownership.catch_up()
            stored = await self._store.load(partitions)
            for partition, retained in (await quotes.watermarks(partitions)).items():
                self.last_records[partition] = None
                try:
                    offset = await self._load(partition, stored.get(partition), retained, quotes)
                except (CheckpointError, StateError) as problem:
                    if not self._may_lose(partition, str(problem), "its oldest record"):
                        continue
                    offset = self._start_over(partition, retained)
                disorder = self._admission.round_trips.unordered.get(partition)
                if disorder and not self._may_lose(partition, disorder, "its checkpoint"):
                    continue
                self.offsets[partition] = offset
                self._member.resume(partition, offset)
                for maturity in self._pipeline.fitted_maturities(partition):
                    self._context.metrics.restored(maturity)
        log.info("restored", extra={"offsets": self.offsets})

    async def release(self) -> None:
        """Stop reading, write a checkpoint of every partition, and drop their state."""
        async with self.lock:
            self._member.pause()
        async with asyncio.TaskGroup() as checkpoints:
            for partition in self.offsets:
                checkpoints.create_task(self.checkpoint(partition))
        async with self.lock:
            while self.offsets:
                self._drop(self.offsets.popitem()[0])

    def is_backed_up(self, partition: int) -> bool:
        """Tell whether a partition has so many fits waiting that it should be given no more records for now.

        A checkpoint holds the lock until those fits are done, and no other partition is read meanwhile.
        """
        return self._pipeline.backlog(partition) > _BACKLOG_BYTES

    def force_checkpoints(self) -> None:
        """Have each partition's next checkpoint written, even if nothing has changed."""
        self._saved.clear()

    def _states(self, partition: int) -> dict[str, dict[str, Any]]:
        """Return the state of each maturity. One that is catching up after a migration has its state from before."""
        before = {key: each.state_before for key, each in self._admission.catching_up[partition].items()}
        return {key: state for key, state in (self._pipeline.checkpoint(partition) | before).items() if state}

    async def _load(self, partition: int, stored: bytes | None, retained: range, quotes: Consumer) -> int:
        """Give a checkpoint's state to the pipeline, and return the offset to read from. Raise if anything is lost."""
        if stored is None:
            if await self._member.committed(partition):
                raise CheckpointError("its checkpoint is missing, although the consumer group has committed an offset")
            return retained.start
        checkpoint = Checkpoint.decode(stored)
        # A maturity that is both held and awaited has been read only up to its request.
        reached = dict.fromkeys(checkpoint.maturities, checkpoint.offset)
        reached |= {key: request.offset for key, request in checkpoint.awaited.items()}
        gone = self._admission.sent_away(partition, reached)
        self._pipeline.restore(partition, {key: each for key, each in checkpoint.maturities.items() if key not in gone})
        gone = self._admission.sent_away(partition, dict.fromkeys(checkpoint.awaited, checkpoint.offset))
        self._admission.awaited[partition] = {key: each for key, each in checkpoint.awaited.items() if key not in gone}
        if gap := await _find_gap(checkpoint, self._admission.topic_id, quotes, partition, retained):
            if checkpoint.last is None and checkpoint.offset > retained.stop:
                # With nothing but its offset to go by, the next start might find the topic grown and all in order.
                last = Fingerprint(checkpoint.offset - 1, 0, _NO_CHECKSUM)
                await self._store.save(partition, replace(checkpoint, last=last))
            raise CheckpointError(gap)
        self.last_records[partition] = checkpoint.last
        return checkpoint.offset

    def _may_lose(self, partition: int, problem: str, start: str) -> bool:
        """Return True if the operator has accepted data loss. Otherwise halt the partition."""
        if self._context.accept_data_loss:
            log.error(f"partition {partition} goes on from {start} because of --accept-data-loss, although {problem}")
        else:
            self._drop(partition)
            self._context.health.fail(f"partition {partition}", f"partition {partition} is halted: {problem}. {REMEDY}")
        return self._context.accept_data_loss

    def _start_over(self, partition: int, retained: range) -> int:
        """Return the partition's oldest offset, and point there any request whose own record is gone."""
        awaited, topic_id = self._admission.awaited[partition], self._admission.topic_id
        for maturity, request in awaited.items():
            if request.topic_id != topic_id or request.offset not in retained:
                awaited[maturity] = msgspec.structs.replace(request, topic_id=topic_id, offset=retained.start)
        return retained.start

    def _drop(self, partition: int) -> None:
        self._pipeline.drop(partition)
        self._admission.awaited.pop(partition, None)
        self._admission.catching_up.pop(partition, None)


async def _find_gap(
    checkpoint: Checkpoint, topic_id: str | None, quotes: Consumer, partition: int, retained: range
) -> str | None:
    """Say which records are lost between a checkpoint and its partition, or return None if none are.

    Offsets alone cannot tell, since a topic that was truncated or recreated grows again.
    """
    if topic_id and checkpoint.topic_id and topic_id != checkpoint.topic_id:
        return "the quotes topic has been deleted and created again since its checkpoint"
    if checkpoint.first_needed < retained.start:
        return f"offsets {checkpoint.first_needed} to {retained.start - 1} were lost to retention"
    if checkpoint.offset > retained.stop:
        # A broker that has just woken may still answer as the leader, with an old end offset.
        await asyncio.sleep(_WAKING_SECONDS)
        retained = (await quotes.watermarks([partition]))[partition]
    if checkpoint.offset > retained.stop:
        return f"its checkpoint is at offset {checkpoint.offset}, past the end at {retained.stop}"
    if (last := checkpoint.last) and await _has_changed(last, quotes, partition, retained):
        return f"offset {last.offset} no longer holds the record that was read: the topic was truncated or recreated"
    return None


async def _has_changed(last: Fingerprint, quotes: Consumer, partition: int, retained: range) -> bool:
    """Tell whether the offset of a record that was read now holds another record."""
    if last.checksum == _NO_CHECKSUM:
        return True
    if last.offset not in retained:
        return False
    async with aclosing(quotes.read({partition: range(last.offset, last.offset + 1)})) as batches:
        async for batch in batches:
            if batch:
                return Fingerprint.of(batch[0]) != last
    return True
