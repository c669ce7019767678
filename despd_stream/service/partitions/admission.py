"""A record of a maturity that is new to its partition, or back there, begins a book, waits for one, or is refused."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping

from despd_stream.messages.decoding import decode
from despd_stream.messages.events import maturity_key
from despd_stream.service.kafka.consumer import Record
from despd_stream.service.partitions.detours import Detours
from despd_stream.service.partitions.migration_records import PartitionCounts, StateReply, StateRequest
from despd_stream.service.partitions.ownership import Ownership
from despd_stream.service.partitions.placement import former_partitions, has_returned

Guard = Callable[[str, Record], str | None]

PASSED_OVER = "it is read elsewhere, or later"
"""A refusal that needs no dead letter."""


def maturity_in(record: Record) -> str:
    """By the record's contents, whatever its key. Empty if it is unreadable."""
    maturity = decode(record.value or b"")[0]
    return maturity_key(*maturity) if maturity else ""


class Admission:
    def __init__(self, ownership: Ownership, topic_id: str | None, widths: PartitionCounts) -> None:
        self.topic_id = topic_id
        self.awaited: defaultdict[int, dict[str, StateRequest]] = defaultdict(dict)
        """For each partition, the maturities that are moving to it."""
        self.widths = widths
        self.detours: Detours = {}
        self._ownership = ownership
        self._migrations = ownership.migrations

    async def catch_up(self) -> None:
        await self._ownership.catch_up()

    def admit(self, partition: int, maturity: str, record: Record) -> str | None:
        """Give the reason why the record may not begin a book, if there is one."""
        if maturity in self.awaited[partition] or record.offset < self.given_until(maturity, partition):
            return PASSED_OVER
        if ask := self._ask(partition, maturity, record):
            self.awaited[partition][maturity] = ask
            return PASSED_OVER
        if reason := self._ownership.admit(maturity, partition):
            return reason
        if self.has_left(maturity, partition):
            return f"{maturity} arrived on partition {partition}, but its book has just left for another"
        return None

    def sift(self, partition: int, records: Iterator[Record], held: Callable[[], Collection[str]]) -> Iterator[Record]:
        """Pass over a held maturity from the record on with which it is back from a detour, and ask for it again."""
        awaited, detours = self.awaited[partition], self.detours.get(partition, {})
        for record in records:
            maturity = (record.key or b"").decode(errors="replace")
            ask = awaited.get(maturity)
            if ask is None and record.key in detours:
                ask = self.ask_after_detour(partition, record, self._earlier_ask(maturity, partition))
            if ask and maturity in held() and maturity_in(record) == maturity:
                awaited[maturity] = ask
            else:
                yield record

    def may_sift(self, partition: int) -> bool:
        return bool(self.awaited[partition] or self.detours.get(partition))

    def ask_after_detour(self, partition: int, record: Record, earlier: StateRequest | None) -> StateRequest | None:
        """An ask, if the key has been elsewhere between the partition's earlier ask for it and this record."""
        key, since = record.key or b"", earlier.timestamp if earlier else -1
        if not any(since < left < record.timestamp for left in self.detours.get(partition, {}).get(key, ())):
            return None
        formers = former_partitions(key, partition, self.widths.counts)
        return StateRequest(self.topic_id, record.offset, record.timestamp, tuple(formers), time.time())

    def asks(self) -> dict[tuple[str, int], StateRequest]:
        return {place: ask for place, ask in self._migrations.asks.items() if ask.topic_id == self.topic_id}

    def answer(self, maturity: str, receiver: int, giver: int, ask: StateRequest) -> StateReply | None:
        answer = self._migrations.answers.get(maturity, {}).get((receiver, giver))
        return answer if answer and (answer.topic_id, answer.asked_offset) == (self.topic_id, ask.offset) else None

    def next_to_answer(self, maturity: str, receiver: int, ask: StateRequest) -> int | None:
        """None once a former partition has sent a parcel, or all have said that they have nothing."""
        for former in ask.formers:
            if (answer := self.answer(maturity, receiver, former, ask)) is None:
                return former
            if answer.until is not None:
                break
        return None

    def has_parcel(self, maturity: str, receiver: int, ask: StateRequest) -> bool:
        answers = (self.answer(maturity, receiver, former, ask) for former in ask.formers)
        return any(answer and answer.until is not None for answer in answers)

    def given_until(self, maturity: str, partition: int) -> int:
        """The offset up to which the partition's records of a maturity are covered by a parcel that it sent, or -1."""
        return max(
            (
                answer.until
                for (_, giver), answer in self._migrations.answers.get(maturity, {}).items()
                if giver == partition and answer.topic_id == self.topic_id and answer.until is not None
            ),
            default=-1,
        )

    def forget_outdated(self, partition: int) -> None:
        """Stop waiting for maturities that another owner of the partition has received and sent on."""
        awaited = self.awaited[partition]
        for maturity, ask in list(awaited.items()):
            if ask.offset < self.given_until(maturity, partition):
                del awaited[maturity]

    def given_away(self, partition: int, offsets: Mapping[str, int]) -> set[str]:
        """Of maturities that had been read up to these offsets, those that have since been sent on."""
        return {maturity for maturity, offset in offsets.items() if offset <= self.given_until(maturity, partition)}

    def has_left(self, maturity: str, partition: int) -> bool:
        """Whether the partition has sent it on, and has not asked for it since."""
        until, returned = self.given_until(maturity, partition), self._migrations.asks.get((maturity, partition))
        return until >= 0 and not (returned and returned.offset >= until)

    def _ask(self, partition: int, maturity: str, record: Record) -> StateRequest | None:
        if len(self.widths.counts) < 2 or record.key is None:
            return None
        earlier = self._earlier_ask(maturity, partition)
        if earlier and record.offset <= earlier.offset:
            # The record is being read again after a crash.
            return earlier
        home, formers = self._ownership.home(maturity), former_partitions(record.key, partition, self.widths.counts)
        may_be_unread = earlier is None and record.timestamp / 1000 < self.widths.settled_at
        # Partitions were added twice, and it is back before its last move has ended.
        is_back = self.has_left(maturity, partition) and any(
            has_returned(record.key, partition, former, self.widths.counts) for former in formers
        )
        if home in formers or is_back or (home is None and formers and may_be_unread):
            return StateRequest(self.topic_id, record.offset, record.timestamp, tuple(formers), time.time())
        return None

    def _earlier_ask(self, maturity: str, partition: int) -> StateRequest | None:
        ask = self._migrations.asks.get((maturity, partition))
        return ask if ask and ask.topic_id == self.topic_id else None
