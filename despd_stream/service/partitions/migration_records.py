"""What partitions tell each other, through the ledger, when maturities move between them. `moves.py` has the rules.

home/widths                       the numbers of partitions that the quotes topic has had
home/MATURITY/to/RECEIVER         an `StateRequest`
home/MATURITY/to/RECEIVER/GIVER   an `StateReply`
"""

import logging
import re
import time

import msgspec

from despd_stream.service.kafka.consumer import Record
from despd_stream.service.kafka.producer import Producer, Receipt

log = logging.getLogger(__name__)

HOME_PREFIX = "home/"

_WIDTHS_KEY = f"{HOME_PREFIX}widths"
_KEY = re.compile(rf"{HOME_PREFIX}([^/]+)/to/(\d+)(?:/(\d+))?")
# Producers learn of new partitions within minutes.
_SWITCHING_SECONDS = 3600


class PartitionCounts(msgspec.Struct, frozen=True):
    counts: tuple[int, ...]
    changed_at: float
    v: int = 1

    @property
    def settled_at(self) -> float:
        """The time from which no key is expected to change its partition."""
        return self.changed_at + _SWITCHING_SECONDS


class StateRequest(msgspec.Struct, frozen=True):
    topic_id: str | None
    offset: int
    timestamp: int
    """Both of the maturity's first record on the receiver."""
    formers: tuple[int, ...]
    """The partitions that may have it, which answer in this order."""
    asked_at: float
    v: int = 1


class StateReply(msgspec.Struct, frozen=True):
    topic_id: str | None
    asked_offset: int
    until: int | None
    """The giver's offset up to which its parcel covers the maturity, or None if it has nothing to give."""
    v: int = 1


class MigrationRecords:
    def __init__(self, topic: str, producer: Producer) -> None:
        self._widths: PartitionCounts | None = None
        self.asks: dict[tuple[str, int], StateRequest] = {}
        """By maturity and receiver."""
        self.answers: dict[str, dict[tuple[int, int], StateReply]] = {}
        """By maturity, then by receiver and giver."""
        self._topic = topic
        self._producer = producer

    def learn(self, record: Record) -> None:
        key, value = (record.key or b"").decode(errors="replace"), record.value
        try:
            if key == _WIDTHS_KEY:
                self._widths = msgspec.json.decode(value, type=PartitionCounts) if value else None
            elif match := _KEY.fullmatch(key):
                self._learn_move(match[1], int(match[2]), match[3], value)
        except msgspec.DecodeError:
            log.warning("passed over a record of the ledger that cannot be read", extra={"key": key})

    async def note_width(self, width: int, first_width: int) -> PartitionCounts:
        """Add the present number of partitions to those known. `first_width` counts only if none is known."""
        counts = self._widths.counts if self._widths else (first_width,)
        if self._widths is None or counts[-1] != width:
            self._widths = PartitionCounts(counts if counts[-1] == width else (*counts, width), time.time())
            await self._write(_WIDTHS_KEY, self._widths)
        return self._widths

    async def write_ask(self, maturity: str, receiver: int, ask: StateRequest | None) -> Receipt:
        return await self._write(f"{HOME_PREFIX}{maturity}/to/{receiver}", ask)

    async def write_answer(self, maturity: str, receiver: int, giver: int, answer: StateReply | None) -> Receipt:
        return await self._write(f"{HOME_PREFIX}{maturity}/to/{receiver}/{giver}", answer)

    def _learn_move(self, maturity: str, receiver: int, giver: str | None, value: bytes | None) -> None:
        if giver is None and value:
            self.asks[maturity, receiver] = msgspec.json.decode(value, type=StateRequest)
        elif giver is None:
            self.asks.pop((maturity, receiver), None)
        elif value:
            self.answers.setdefault(maturity, {})[receiver, int(giver)] = msgspec.json.decode(value, type=StateReply)
        elif maturity in self.answers:
            self.answers[maturity].pop((receiver, int(giver)), None)
            if not self.answers[maturity]:
                del self.answers[maturity]

    async def _write(self, key: str, value: msgspec.Struct | None) -> Receipt:
        data = None if value is None else msgspec.json.encode(value)
        return await self._producer.send(self._topic, key, data, partition=0)
