"""A record of a maturity that its partition does not hold begins a book, waits for one, or is refused."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection

from despd_stream.service.kafka.handovers import Answer, Ask, Widths
from despd_stream.service.kafka.homes import Homes
from despd_stream.service.kafka.placement import former_partitions, has_returned
from despd_stream.service.kafka.reader import Record

Guard = Callable[[str, Record], str | None]

PASSED_OVER = "it is read elsewhere, or later"
"""A refusal that needs no dead letter."""

# Producers learn of new partitions within minutes, so a maturity that begins later than this has no past elsewhere.
_SWITCHING_SECONDS = 3600


class Arrivals:
    def __init__(self, homes: Homes, topic_id: str | None, widths: Widths) -> None:
        self.topic_id = topic_id
        self.awaited: defaultdict[int, dict[str, Ask]] = defaultdict(dict)
        """For each partition, the maturities that are moving to it."""
        self._homes = homes
        self._handovers = homes.handovers
        self._widths = widths

    async def catch_up(self) -> None:
        await self._homes.catch_up()

    def admit(self, partition: int, maturity: str, record: Record) -> str | None:
        """Give the reason why the record may not begin a book, if there is one."""
        if maturity in self.awaited[partition] or record.offset < self.given_until(maturity, partition):
            return PASSED_OVER
        if ask := self._ask(partition, maturity, record):
            self.awaited[partition][maturity] = ask
            return PASSED_OVER
        if reason := self._homes.admit(maturity, partition):
            return reason
        if self._is_on_its_way(maturity, partition):
            return f"{maturity} arrived on partition {partition}, but its book has just left for another"
        return None

    def asks(self) -> dict[tuple[str, int], Ask]:
        return {place: ask for place, ask in self._handovers.asks.items() if ask.topic_id == self.topic_id}

    def answer(self, maturity: str, receiver: int, giver: int, ask: Ask) -> Answer | None:
        answer = self._handovers.answers.get(maturity, {}).get((receiver, giver))
        return answer if answer and (answer.topic_id, answer.asked_offset) == (self.topic_id, ask.offset) else None

    def next_to_answer(self, maturity: str, receiver: int, ask: Ask) -> int | None:
        """None once a former partition has sent a parcel, or all have said that they have nothing."""
        for former in ask.formers:
            if (answer := self.answer(maturity, receiver, former, ask)) is None:
                return former
            if answer.until is not None:
                break
        return None

    def has_parcel(self, maturity: str, receiver: int, ask: Ask) -> bool:
        answers = (self.answer(maturity, receiver, former, ask) for former in ask.formers)
        return any(answer and answer.until is not None for answer in answers)

    def given_until(self, maturity: str, partition: int) -> int:
        """The offset up to which the partition's records of a maturity are covered by a parcel that it sent, or -1."""
        return max(
            (
                answer.until
                for (_, giver), answer in self._handovers.answers.get(maturity, {}).items()
                if giver == partition and answer.topic_id == self.topic_id and answer.until is not None
            ),
            default=-1,
        )

    def given_away(self, partition: int, offset: int, maturities: Collection[str]) -> set[str]:
        """Those of a checkpoint at this offset that have since been sent on."""
        return {maturity for maturity in maturities if offset <= self.given_until(maturity, partition)}

    def has_returned(self, maturity: str, giver: int, receiver: int) -> bool:
        return has_returned(maturity.encode(), giver, receiver, self._widths.counts)

    def _ask(self, partition: int, maturity: str, record: Record) -> Ask | None:
        if len(self._widths.counts) < 2 or record.key is None:
            return None
        earlier = self._handovers.asks.get((maturity, partition))
        if earlier and earlier.topic_id != self.topic_id:
            earlier = None
        if earlier and record.offset <= earlier.offset:
            # The record is being read again after a crash.
            return earlier
        home, formers = self._homes.home(maturity), former_partitions(record.key, partition, self._widths.counts)
        may_be_unread = earlier is None and record.timestamp / 1000 < self._widths.changed_at + _SWITCHING_SECONDS
        # Partitions were added twice, and it is back before its last move has ended.
        is_back = self._is_on_its_way(maturity, partition) and any(
            self.has_returned(maturity, partition, former) for former in formers
        )
        if home in formers or is_back or (home is None and formers and may_be_unread):
            return Ask(self.topic_id, record.offset, record.timestamp, tuple(formers), time.time())
        return None

    def _is_on_its_way(self, maturity: str, partition: int) -> bool:
        """Whether the partition has sent it on, and the receiver has not yet made itself the home."""
        until, returned = self.given_until(maturity, partition), self._handovers.asks.get((maturity, partition))
        return until >= 0 and not (returned and returned.offset >= until)
