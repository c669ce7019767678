"""The ledger records through which partitions agree on a migration. `migration.py` has the steps.

    home/widths                      the `PartitionCounts`
    home/MATURITY/to/TARGET          a `StateRequest`
    home/MATURITY/to/TARGET/SOURCE   a `StateReply`

The keys and the JSON names are stored, so they keep the words of release 0.2.0.
"""

import logging
import re
import time

import msgspec

from despd_stream.service.kafka.consumer import Record
from despd_stream.service.kafka.producer import Producer, Receipt

log = logging.getLogger(__name__)

OWNERSHIP_PREFIX = "home/"

_COUNTS_KEY = f"{OWNERSHIP_PREFIX}widths"
_KEY = re.compile(rf"{OWNERSHIP_PREFIX}([^/]+)/to/(\d+)(?:/(\d+))?")
# Producers learn of new partitions within minutes.
_SWITCHING_SECONDS = 3600


class PartitionCounts(msgspec.Struct, frozen=True):
    """The numbers of partitions that the quotes topic has had, in order, and the Unix time of the last change."""

    counts: tuple[int, ...]
    changed_at: float
    v: int = 1

    @property
    def settled_at(self) -> float:
        """The time from which no key is expected to change its partition."""
        return self.changed_at + _SWITCHING_SECONDS


class StateRequest(msgspec.Struct, frozen=True, rename={"sources": "formers", "requested_at": "asked_at"}):
    """A target partition's request for the state of a maturity whose ticks have begun to arrive on it."""

    topic_id: str | None
    offset: int
    """The offset of the maturity's first record on the target."""
    timestamp: int
    """The Kafka timestamp of that record, which orders two requests for one maturity."""
    sources: tuple[int, ...]
    """The partitions that may hold the state. They reply in this order."""
    requested_at: float
    v: int = 1


class StateReply(msgspec.Struct, frozen=True, rename={"request_offset": "asked_offset"}):
    """A source partition's reply to a `StateRequest`."""

    topic_id: str | None
    request_offset: int
    until: int | None
    """The source's offset up to which its state snapshot covers the maturity, or None if it holds no state."""
    v: int = 1


class MigrationRecords:
    """Writes requests and replies to the ledger, and holds those that have been read back from it."""

    def __init__(self, topic: str, producer: Producer) -> None:
        self.requests: dict[tuple[str, int], StateRequest] = {}
        """By maturity and target."""
        self.replies: dict[str, dict[tuple[int, int], StateReply]] = {}
        """By maturity, then by target and source."""
        self._counts: PartitionCounts | None = None
        self._topic = topic
        self._producer = producer

    def apply(self, record: Record) -> None:
        """Take in a record of the ledger, if it concerns migration."""
        key, value = (record.key or b"").decode(errors="replace"), record.value
        try:
            if key == _COUNTS_KEY:
                self._counts = msgspec.json.decode(value, type=PartitionCounts) if value else None
            elif match := _KEY.fullmatch(key):
                self._apply_migration(match[1], int(match[2]), match[3], value)
        except msgspec.DecodeError:
            log.warning("skipped a record of the ledger that cannot be read", extra={"key": key})

    async def note_partition_count(self, count: int, first_count: int) -> PartitionCounts:
        """Add the present number of partitions to the history, which begins with `first_count` if it is empty."""
        counts = self._counts.counts if self._counts else (first_count,)
        if self._counts is None or counts[-1] != count:
            self._counts = PartitionCounts(counts if counts[-1] == count else (*counts, count), time.time())
            await self._write(_COUNTS_KEY, self._counts)
        return self._counts

    async def write_request(self, maturity: str, target: int, request: StateRequest | None) -> Receipt:
        """Write a request, or delete it if it is None."""
        return await self._write(f"{OWNERSHIP_PREFIX}{maturity}/to/{target}", request)

    async def write_reply(self, maturity: str, target: int, source: int, reply: StateReply | None) -> Receipt:
        """Write a reply, or delete it if it is None."""
        return await self._write(f"{OWNERSHIP_PREFIX}{maturity}/to/{target}/{source}", reply)

    def _apply_migration(self, maturity: str, target: int, source: str | None, value: bytes | None) -> None:
        if source is None and value:
            self.requests[maturity, target] = msgspec.json.decode(value, type=StateRequest)
        elif source is None:
            self.requests.pop((maturity, target), None)
        elif value:
            self.replies.setdefault(maturity, {})[target, int(source)] = msgspec.json.decode(value, type=StateReply)
        elif maturity in self.replies:
            self.replies[maturity].pop((target, int(source)), None)
            if not self.replies[maturity]:
                del self.replies[maturity]

    async def _write(self, key: str, value: msgspec.Struct | None) -> Receipt:
        data = None if value is None else msgspec.json.encode(value)
        return await self._producer.send(self._topic, key, data, partition=0)
