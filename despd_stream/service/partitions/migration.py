"""Moves a maturity's state to the partition on which its ticks arrive after partitions have been added.

The *target* is the partition that now gets the ticks, and a *source* is one that may have had them before. They can be
on different instances, so they talk through the ledger (`migration_records.py`).

1. The target skips the maturity's records (`admission.py`), and writes a request that names the possible sources.
2. Each source in turn reads to its own end, and replies. The one that holds the maturity first finishes its fits, waits
   for their results to be acknowledged, and writes a state snapshot. It forgets the maturity only after its reply.
3. The target loads the snapshot, and claims the maturity in place of the source.
4. The target catches up: a second consumer reads the skipped records, a batch at a time between the main consumer's
   batches. When it has reached the main consumer, the maturity's records are no longer skipped.
5. Three days later the target deletes the request, the replies and the snapshot.

A key can come back to a partition that it has left (`partitioners.py`). That partition stops reading the maturity at
the gap, is a source with the state as it stood there, and is a target again from the first record after the gap.

No partition ever waits for another, so maturities can cross. Until step 5, a crash at any point, or a late checkpoint
from a partition's former owner, only causes the same steps to be taken again.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from despd_stream.pipeline.engine import Pipeline
from despd_stream.pipeline.state import StateError
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Record, open_consumer
from despd_stream.service.partitions.admission import Admission, CatchUp, Guard, maturity_in
from despd_stream.service.partitions.checkpoints import Checkpoint, CheckpointError, CheckpointStore
from despd_stream.service.partitions.migration_records import StateReply, StateRequest
from despd_stream.service.partitions.ownership import Ownership
from despd_stream.service.partitions.recovery import REMEDY, Recovery
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)

Submit = Callable[[int, list[Record], Guard], Awaitable[None]]
"""Gives records of a partition to the pipeline."""

_HEALTH_PART = "moves"
_ROUND_SECONDS = 0.25
_BACKED_UP_SECONDS = 0.02
# The wait for records that a producer sent to the source before it switched, and that are still on their way.
_GRACE_SECONDS = 2.0
_OVERDUE_SECONDS = 30
_KEPT_SECONDS = 3 * 86_400


class Migrator:
    """Takes the steps of migration for each of the instance's partitions, as a target and as a source."""

    def __init__(
        self,
        context: Context,
        pipeline: Pipeline,
        publisher: Publisher,
        recovery: Recovery,
        store: CheckpointStore,
        ownership: Ownership,
        admission: Admission,
        submit: Submit,
    ) -> None:
        self._context = context
        self._pipeline = pipeline
        self._publisher = publisher
        self._recovery = recovery
        self._store = store
        self._ownership = ownership
        self._migrations = ownership.migrations
        self._admission = admission
        self._submit = submit
        self._topic = context.settings.kafka.quotes_topic
        self._source_ends: dict[tuple[str, int, int, int], int] = {}
        """By maturity, target, request offset and source: the offset that the source must reach before it replies."""
        self._unusable: dict[tuple[str, int], str] = {}
        """By maturity and target: why the state snapshot cannot be used."""

    async def run(self) -> None:
        """Take whichever steps are due, four times a second, until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._find_source_ends())
                while True:
                    for partition in list(self._recovery.offsets):
                        await self._request(partition)  # Step 1
                        await self._reply(partition)  # Step 2
                        if adopted := await self._adopt(partition):  # Step 3
                            tasks.create_task(self._catch_up(partition, adopted))  # Step 4
                        await self._clean_up(partition)  # Step 5
                    self._report()
                    await asyncio.sleep(_ROUND_SECONDS)
        finally:
            self._context.health.clear(_HEALTH_PART)

    async def _request(self, target: int) -> None:
        """Write the target's requests that the ledger does not hold yet."""
        self._admission.forget_outdated(target)
        new = {
            maturity: request
            for maturity, request in self._admission.awaited[target].items()
            if self._migrations.requests.get((maturity, target)) != request
        }
        if not new:
            return
        # A request replaces the maturity's last one on this target, which an older checkpoint may still need.
        await self._recovery.checkpoint(target)
        receipts = [await self._migrations.write_request(maturity, target, each) for maturity, each in new.items()]
        await self._ownership.read_back(receipts[-1])

    async def _find_source_ends(self) -> None:
        """For each open request, note the end offset of each of its sources on this instance. Runs until cancelled."""
        while True:
            wanted = {
                (maturity, target, request.offset, source)
                for (maturity, target), request in self._admission.requests().items()
                if self._admission.next_to_reply(maturity, target, request) is not None
                for source in self._recovery.offsets.keys() & request.sources
            }
            self._source_ends = {key: end for key, end in self._source_ends.items() if key in wanted}
            if new := wanted - self._source_ends.keys():
                sources = {source for *_, source in new}
                # Unlike the group's consumer, this one also counts the records behind an open transaction.
                async with open_consumer(self._context.cluster, self._topic) as consumer:
                    # The grace begins once the partitions have leaders that can take the late records.
                    await consumer.watermarks(sources)
                    await asyncio.sleep(_GRACE_SECONDS)
                    watermarks = await consumer.watermarks(sources)
                self._source_ends |= {key: watermarks[key[-1]].stop for key in new}
            await asyncio.sleep(_ROUND_SECONDS)

    def _due_replies(self, source: int) -> dict[tuple[str, int], StateRequest]:
        """Return the requests that a source can reply to now, by maturity and target."""
        offset = self._recovery.offsets.get(source, -1)
        return {
            (maturity, target): request
            for (maturity, target), request in (self._admission.requests() if self._source_ends else {}).items()
            if offset >= self._source_ends.get((maturity, target, request.offset, source), offset + 1)
            and self._admission.next_to_reply(maturity, target, request) == source
            and not self._must_wait(source, maturity, target, request)
        }

    def _must_wait(self, source: int, maturity: str, target: int, request: StateRequest) -> bool:
        """Tell whether a source has to put off its reply, because it awaits the same maturity itself."""
        own = self._admission.awaited[source].get(maturity)
        return maturity in self._admission.catching_up[source] or (
            own is not None
            and (
                # The partition whose first record is the earlier gets the state first.
                (own.timestamp, source) < (request.timestamp, target)
                # A reply cancels the request in the source's last checkpoint. Until its new request is in a checkpoint
                # too, which the ledger shows, a crash would leave no trace of the records that it has skipped.
                or self._migrations.requests.get((maturity, source)) != own
            )
        )

    async def _reply(self, source: int) -> None:
        """Reply to the requests that are due, with a state snapshot of each maturity that the source holds."""
        if not self._due_replies(source):
            return
        async with self._recovery.lock:
            if not (due := self._due_replies(source)):
                return
            await self._pipeline.drain(source)
            states, offset = self._pipeline.checkpoint(source), self._recovery.offsets[source]
            await self._publisher.acknowledged(states)
            sent = []
            for (maturity, target), request in due.items():
                state = None if self._ownership.refusal(maturity, source) else states.pop(maturity, None)
                own = self._admission.awaited[source].get(maturity)
                until = own.offset if own else offset
                if state is not None:
                    name = _snapshot_name(maturity, target, request)
                    await self._store.save_snapshot(target, name, Checkpoint(until, {maturity: state}))
                    sent.append(maturity)
                reply = StateReply(request.topic_id, request.offset, None if state is None else until)
                receipt = await self._migrations.write_reply(maturity, target, source, reply)
            for maturity in sent:
                self._pipeline.forget(source, maturity)
            await self._ownership.read_back(receipt)

    def _replied(self, target: int) -> dict[str, StateRequest]:
        """Return the target's requests that have had their last reply and have not been acted on."""
        return {
            maturity: request
            for maturity, request in self._admission.awaited[target].items()
            if self._admission.next_to_reply(maturity, target, request) is None
            and maturity not in self._admission.catching_up[target]
            and (maturity, target) not in self._unusable
        }

    async def _adopt(self, target: int) -> dict[str, CatchUp]:
        """Load the state snapshots that have been sent to the target, and return the maturities that may catch up."""
        if not (requests := self._replied(target)):
            return {}
        names = {
            maturity: _snapshot_name(maturity, target, request)
            for maturity, request in requests.items()
            if self._admission.has_snapshot(maturity, target, request)
        }
        snapshots = await self._store.load_snapshots(target, names.values())
        async with self._recovery.lock:
            await self._pipeline.drain(target)
            # If this instance was frozen, another may have received a maturity here and sent it on.
            await self._ownership.catch_up()
            self._admission.forget_outdated(target)
            adopted, receipts, states = {}, [], self._pipeline.checkpoint(target)
            for maturity, request in self._replied(target).items():
                if requests.get(maturity) != request:
                    continue
                if maturity in names and not self._load(target, maturity, snapshots[names[maturity]]):
                    continue
                adopted[maturity] = CatchUp(request, states.get(maturity))
                self._admission.catching_up[target][maturity] = adopted[maturity]
                if maturity in names or self._ownership.owning_partition(maturity) in request.sources:
                    receipts.append(await self._ownership.transfer(maturity, target))
            if receipts:
                await self._ownership.read_back(receipts[-1])
            for maturity in adopted.keys() & self._pipeline.fitted_maturities(target):
                self._context.metrics.restored(maturity)
        for maturity in adopted.keys() & names.keys():
            log.info("a maturity has moved here with its state", extra={"maturity": maturity, "partition": target})
        return adopted

    def _load(self, target: int, maturity: str, snapshot: bytes | None) -> bool:
        """Give a state snapshot to the pipeline. Return False if it is unusable and the maturity must wait."""
        try:
            if snapshot is None:
                raise CheckpointError("it is missing")
            self._pipeline.adopt(target, maturity, Checkpoint.decode(snapshot).maturities.get(maturity))
        except (CheckpointError, StateError) as problem:
            cause = f"the state of {maturity} that was sent to partition {target} cannot be used: {problem}"
            if not self._context.accept_data_loss:
                self._unusable[maturity, target] = f"{cause}. {REMEDY}"
                return False
            log.error(f"{cause}. The maturity starts afresh, because --accept-data-loss was given")
        return True

    async def _catch_up(self, target: int, adopted: Mapping[str, CatchUp]) -> None:
        """Read the records that the target has skipped. The lock is held for one batch at a time."""
        if not (requests := self._still_catching_up(target, adopted)):
            return
        position = min(request.offset for request in requests.values())
        batch: list[Record] = []
        async with open_consumer(self._context.cluster, self._topic, isolation_level="read_committed") as consumer:
            consumer.seek({target: position})
            while True:
                async with self._recovery.lock:
                    if not (requests := self._still_catching_up(target, adopted)):
                        return
                    # The main consumer stands still while the lock is held, and takes the records from `end` on.
                    end = self._recovery.offsets[target]
                    await self._submit_skipped(target, requests, [each for each in batch if each.offset < end])
                    if position >= end:
                        for maturity in requests:
                            del self._admission.catching_up[target][maturity]
                            self._admission.awaited[target].pop(maturity, None)
                        return
                while self._recovery.is_backed_up(target):  # noqa: ASYNC110
                    await asyncio.sleep(_BACKED_UP_SECONDS)
                batch = await consumer.poll()
                position = await consumer.position(target)

    def _still_catching_up(self, target: int, adopted: Mapping[str, CatchUp]) -> dict[str, StateRequest]:
        """Return the requests of the adopted maturities whose catch-up has not ended.

        A rebalance ends it. So does another instance that took over the target while this one was frozen.
        """
        self._admission.forget_outdated(target)
        awaited, catching_up = self._admission.awaited[target], self._admission.catching_up[target]
        requests = {}
        for maturity, mark in adopted.items():
            if catching_up.get(maturity) is not mark:
                continue
            if awaited.get(maturity) == mark.request:
                requests[maturity] = mark.request
            else:
                del catching_up[maturity]
                self._pipeline.forget(target, maturity)
        return requests

    async def _submit_skipped(self, target: int, requests: dict[str, StateRequest], batch: list[Record]) -> None:
        """Submit the requested maturities' records, each maturity only up to where it is back from another partition.

        Such a maturity is taken out of `requests`, and is awaited again from there.
        """
        records, returned = [], {}
        for record in batch:
            maturity = maturity_in(record)
            if maturity in requests and record.offset >= requests[maturity].offset:
                if again := self._admission.request_on_return(target, record, requests[maturity]):
                    returned[maturity] = again
                    del requests[maturity]
                else:
                    records.append(record)
        await self._submit(target, records, partial(self._admission.admit_skipped, target))
        for maturity, again in returned.items():
            del self._admission.catching_up[target][maturity]
            self._admission.awaited[target][maturity] = again

    async def _clean_up(self, target: int) -> None:
        """Delete the requests, replies and state snapshots of migrations that ended long ago."""
        old = {
            maturity: request
            for (maturity, partition), request in self._migrations.requests.items()
            if partition == target
            and time.time() - request.requested_at > _KEPT_SECONDS
            and maturity not in self._admission.awaited[target]
        }
        if not old:
            return
        # A migration that took all that time to end must be in a checkpoint before its snapshot goes.
        await self._recovery.checkpoint(target)
        await self._store.delete_snapshots(target, [_snapshot_name(key, target, each) for key, each in old.items()])
        for maturity, request in old.items():
            for source in request.sources:
                await self._migrations.write_reply(maturity, target, source, None)
            receipt = await self._migrations.write_request(maturity, target, None)
        await self._ownership.read_back(receipt)

    def _report(self) -> None:
        """Show the migrations under way in the metrics, and any that is stuck in `/readyz`."""
        waiting = {
            (maturity, target): request
            for target in self._recovery.offsets
            for maturity, request in self._admission.awaited[target].items()
        }
        self._context.metrics.moving_maturities.set(len(waiting))
        self._unusable = {key: problem for key, problem in self._unusable.items() if key in waiting}
        overdue = [
            f"{maturity} is moving to partition {target}, and waits for partition {source} to be read to its end"
            for (maturity, target), request in waiting.items()
            if time.time() - request.requested_at > _OVERDUE_SECONDS
            and (source := self._admission.next_to_reply(maturity, target, request)) is not None
        ]
        if problems := [*self._unusable.values(), *overdue]:
            self._context.health.fail(_HEALTH_PART, problems[0])
        else:
            self._context.health.clear(_HEALTH_PART)


def _snapshot_name(maturity: str, target: int, request: StateRequest) -> str:
    return f"{maturity}/{request.topic_id}-{target}-{request.offset}"
