"""Moving a maturity's state to the partition on which its ticks arrive after partitions have been added.

1. The *receiver* passes over the maturity's records, and asks the partitions on which its key used to be.
2. Each of those in turn reads to its own end. One that holds the maturity, the *giver*, finishes its fits, waits for
   their results to be acknowledged, writes its state as a parcel, answers, and only then forgets it.
3. The receiver takes the parcel, becomes the home, and reads the records that it passed over.

When partitions are added twice, a maturity can be back before it has left. Its partition then stops reading it at the
gap (`kafka/detours.py`), gives it as it stood there, and asks for it again.

No partition ever waits for another, so maturities can cross. Asks, answers and parcels stay for days, so a crash at any
point, or a former owner's late checkpoint, only has the same steps taken again.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping

from despd_stream.pipeline.engine import Pipeline
from despd_stream.pipeline.state import StateError
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Record, open_consumer
from despd_stream.service.partitions.admission import Admission, Guard, maturity_in
from despd_stream.service.partitions.checkpoints import Checkpoint, CheckpointError, CheckpointStore
from despd_stream.service.partitions.migration_records import StateReply, StateRequest
from despd_stream.service.partitions.ownership import Ownership
from despd_stream.service.partitions.placement import goes_to_and_fro
from despd_stream.service.partitions.recovery import Recovery
from despd_stream.service.publisher import Publisher

log = logging.getLogger(__name__)

Submit = Callable[[int, list[Record], Guard], Awaitable[None]]

_PART = "moves"
_ROUND_SECONDS = 0.25
# For records that a producer sent to the old partition before it switched, and that are still on their way.
_GRACE_SECONDS = 2.0
_OVERDUE_SECONDS = 30
_KEPT_SECONDS = 3 * 86_400


class Migrator:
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
        self._ends: dict[tuple[str, int, int, int], int] = {}
        """For a maturity, its receiver, the offset there and a former partition: the end that this one must reach."""
        self._unusable: dict[tuple[str, int], str] = {}

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._find_ends())
                while True:
                    for partition in list(self._recovery.offsets):
                        await self._ask(partition)
                        await self._give(partition)
                        await self._receive(partition)
                        await self._tidy(partition)
                    self._report()
                    await asyncio.sleep(_ROUND_SECONDS)
        finally:
            self._context.health.clear(_PART)

    async def _ask(self, partition: int) -> None:
        self._admission.forget_outdated(partition)
        new = {
            maturity: ask
            for maturity, ask in self._admission.awaited[partition].items()
            if self._migrations.asks.get((maturity, partition)) != ask
        }
        if not new:
            return
        # An ask replaces the maturity's last one here, which an older checkpoint may still need.
        await self._recovery.checkpoint(partition)
        receipts = [await self._migrations.write_ask(maturity, partition, ask) for maturity, ask in new.items()]
        await self._ownership.written(receipts[-1])

    async def _find_ends(self) -> None:
        while True:
            wanted = {
                (maturity, receiver, ask.offset, former)
                for (maturity, receiver), ask in self._admission.asks().items()
                if self._admission.next_to_answer(maturity, receiver, ask) is not None
                for former in self._recovery.offsets.keys() & ask.formers
            }
            self._ends = {move: end for move, end in self._ends.items() if move in wanted}
            if new := wanted - self._ends.keys():
                formers = {former for *_, former in new}
                # Unlike the member, this reader's ends include the records behind an open transaction.
                async with open_consumer(self._context.cluster, self._topic) as reader:
                    # The grace begins once the partitions have leaders that can take those records.
                    await reader.watermarks(formers)
                    await asyncio.sleep(_GRACE_SECONDS)
                    watermarks = await reader.watermarks(formers)
                self._ends |= {move: watermarks[move[-1]].stop for move in new}
            await asyncio.sleep(_ROUND_SECONDS)

    def _due(self, giver: int) -> dict[tuple[str, int], StateRequest]:
        """The asks that the partition can answer now. Of two that wait for one maturity, the earlier gets it first."""
        offset, own = self._recovery.offsets.get(giver, -1), self._admission.awaited[giver]
        return {
            (maturity, receiver): ask
            for (maturity, receiver), ask in (self._admission.asks() if self._ends else {}).items()
            if offset >= self._ends.get((maturity, receiver, ask.offset, giver), offset + 1)
            and self._admission.next_to_answer(maturity, receiver, ask) == giver
            and not (maturity in own and (own[maturity].timestamp, giver) < (ask.timestamp, receiver))
        }

    async def _give(self, giver: int) -> None:
        if not self._due(giver):
            return
        async with self._recovery.lock:
            if not (due := self._due(giver)):
                return
            await self._pipeline.drain(giver)
            states, offset = self._pipeline.checkpoint(giver), self._recovery.offsets[giver]
            await self._publisher.acknowledged(states)
            given = []
            for (maturity, receiver), ask in due.items():
                state = None if self._ownership.refusal(maturity, giver) else states.pop(maturity, None)
                own = self._admission.awaited[giver].get(maturity)
                until = own.offset if own else offset
                if state is not None:
                    parcel = Checkpoint(until, {maturity: state})
                    await self._store.save_parcel(receiver, _parcel_name(maturity, receiver, ask), parcel)
                    given.append(maturity)
                    if goes_to_and_fro(maturity.encode(), giver, receiver, self._admission.widths.counts):
                        log.warning(
                            f"{maturity} has moved between partitions {giver} and {receiver} three times: "
                            "if its ticks of all three moves were waiting together, alerts may be lost"
                        )
                answer = StateReply(ask.topic_id, ask.offset, None if state is None else until)
                receipt = await self._migrations.write_answer(maturity, receiver, giver, answer)
            for maturity in given:
                self._pipeline.forget(giver, maturity)
                self._ownership.let_go(maturity, giver)
            await self._ownership.written(receipt)

    def _answered(self, receiver: int) -> dict[str, StateRequest]:
        return {
            maturity: ask
            for maturity, ask in self._admission.awaited[receiver].items()
            if self._admission.next_to_answer(maturity, receiver, ask) is None
            and (maturity, receiver) not in self._unusable
        }

    async def _receive(self, receiver: int) -> None:
        if not (asks := self._answered(receiver)):
            return
        names = {
            maturity: _parcel_name(maturity, receiver, ask)
            for maturity, ask in asks.items()
            if self._admission.has_parcel(maturity, receiver, ask)
        }
        parcels = await self._store.load_parcels(receiver, names.values())
        async with self._recovery.lock:
            await self._pipeline.drain(receiver)
            # If this instance was frozen, another may have received a maturity here and sent it on.
            await self._admission.catch_up()
            self._admission.forget_outdated(receiver)
            asks = {maturity: ask for maturity, ask in self._answered(receiver).items() if asks.get(maturity) == ask}
            if not asks:
                return
            for maturity in asks.keys() & names.keys():
                if not self._unpack(receiver, maturity, parcels[names[maturity]]):
                    del asks[maturity]
            for maturity in self._pipeline.fitted_maturities(receiver):
                self._context.metrics.restored(maturity)
            receipts = [
                await self._ownership.transfer(maturity, receiver)
                for maturity, ask in asks.items()
                if maturity in names or self._ownership.home(maturity) in ask.formers
            ]
            if receipts:
                await self._ownership.written(receipts[-1])
            returned = await self._read_again(receiver, asks)
            for maturity in asks:
                del self._admission.awaited[receiver][maturity]
            self._admission.awaited[receiver] |= returned
        for maturity in asks.keys() & names.keys():
            log.info("a maturity has moved here with its state", extra={"maturity": maturity, "partition": receiver})

    def _unpack(self, receiver: int, maturity: str, parcel: bytes | None) -> bool:
        try:
            if parcel is None:
                raise CheckpointError("it is missing")
            self._pipeline.restore(receiver, self._pipeline.checkpoint(receiver) | Checkpoint.decode(parcel).maturities)
        except (CheckpointError, StateError) as problem:
            cause = f"the state of {maturity} that was sent to partition {receiver} cannot be used: {problem}"
            if not self._context.accept_data_loss:
                self._unusable[maturity, receiver] = f"{cause}; put that right, or start once with --accept-data-loss"
                return False
            log.error(f"{cause}; it begins afresh, as allowed")
        return True

    async def _read_again(self, receiver: int, asks: Mapping[str, StateRequest]) -> dict[str, StateRequest]:
        """Return new asks for the maturities that could be read only up to a detour."""
        returned: dict[str, StateRequest] = {}
        if not asks:
            return returned
        extent = range(min(ask.offset for ask in asks.values()), self._recovery.offsets[receiver])

        def is_due(record: Record) -> bool:
            maturity = maturity_in(record)
            if maturity in returned or maturity not in asks or not asks[maturity].offset <= record.offset < extent.stop:
                return False
            if again := self._admission.ask_after_detour(receiver, record, asks[maturity]):
                returned[maturity] = again
            return again is None

        def guard(maturity: str, _: Record) -> str | None:
            return self._ownership.admit(maturity, receiver)

        cluster = self._context.cluster
        async with open_consumer(cluster, self._topic, isolation_level="read_committed") as reader:
            async for batch in reader.read({receiver: extent}):
                await self._submit(receiver, list(filter(is_due, batch)), guard)
                self._context.health.beat()
        return returned

    async def _tidy(self, receiver: int) -> None:
        old = {
            maturity: ask
            for (maturity, partition), ask in self._migrations.asks.items()
            if partition == receiver
            and time.time() - ask.asked_at > _KEPT_SECONDS
            and maturity not in self._admission.awaited[receiver]
        }
        if not old:
            return
        # A move that took all that time to end must be in a checkpoint before its parcel goes.
        await self._recovery.checkpoint(receiver)
        await self._store.delete_parcels(receiver, [_parcel_name(each, receiver, ask) for each, ask in old.items()])
        for maturity, ask in old.items():
            for former in ask.formers:
                await self._migrations.write_answer(maturity, receiver, former, None)
            receipt = await self._migrations.write_ask(maturity, receiver, None)
        await self._ownership.written(receipt)

    def _report(self) -> None:
        waiting = {
            (maturity, receiver): ask
            for receiver in self._recovery.offsets
            for maturity, ask in self._admission.awaited[receiver].items()
        }
        self._context.metrics.moving_maturities.set(len(waiting))
        self._unusable = {move: problem for move, problem in self._unusable.items() if move in waiting}
        overdue = [
            f"{maturity} is moving to partition {receiver}, and waits for partition {former} to be read to its end"
            for (maturity, receiver), ask in waiting.items()
            if time.time() - ask.asked_at > _OVERDUE_SECONDS
            and (former := self._admission.next_to_answer(maturity, receiver, ask)) is not None
        ]
        if problems := [*self._unusable.values(), *overdue]:
            self._context.health.fail(_PART, problems[0])
        else:
            self._context.health.clear(_PART)


def _parcel_name(maturity: str, receiver: int, ask: StateRequest) -> str:
    return f"{maturity}/{ask.topic_id}-{receiver}-{ask.offset}"
