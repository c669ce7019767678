"""Decides what happens to a record of a maturity that is new to its partition, or has come back to it.

The record starts a book, or waits for the maturity's state to be migrated, or is refused as being on the wrong
partition. A record that waits is skipped for now, and `migration.py` reads it again once the state has come.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from despd_stream.messages.decoding import decode, maturity_of_columns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.scanning import scan
from despd_stream.service.kafka.consumer import Record
from despd_stream.service.partitions.migration_records import PartitionCounts, StateReply, StateRequest
from despd_stream.service.partitions.ownership import Ownership
from despd_stream.service.partitions.partitioners import RoundTrips, can_return, former_partitions

Guard = Callable[[str, Record], str | None]
"""Takes a maturity and its record, and returns the reason to refuse the record, if there is one."""

DEFERRED = "it is read elsewhere, or later"
"""The refusal of a record that is not lost, and so needs no dead letter."""


def maturity_in(record: Record) -> str:
    """Return the maturity that a record's value names, whatever its key. Return "" if the value cannot be read."""
    value = record.value or b""
    maturity = maturity_of_columns(value) or (scan(value) or decode(value))[0]
    return maturity_key(*maturity) if maturity else ""


@dataclass(eq=False)
class CatchUp:
    """Marks a maturity whose skipped records are being read again."""

    request: StateRequest
    state_before: dict[str, Any] | None
    """What checkpoints hold of the maturity meanwhile, so that the catch-up starts over after a crash."""


class Admission:
    """Knows which maturities each partition is waiting for, and keeps their records from the pipeline until then."""

    def __init__(self, ownership: Ownership, topic_id: str | None, partition_counts: PartitionCounts) -> None:
        self.topic_id = topic_id
        self.partition_counts = partition_counts
        self.awaited: defaultdict[int, dict[str, StateRequest]] = defaultdict(dict)
        """For each partition, the maturities that are migrating to it."""
        self.catching_up: defaultdict[int, dict[str, CatchUp]] = defaultdict(dict)
        """Those of the awaited maturities whose state has come."""
        self.round_trips = RoundTrips()
        self._ownership = ownership
        self._migrations = ownership.migrations

    def admit(self, partition: int, maturity: str, record: Record) -> str | None:
        """Return the reason why a record may not start a book on the partition, or None if it may."""
        if maturity in self.awaited[partition] or record.offset < self.sent_until(maturity, partition):
            return DEFERRED
        if request := self._first_request(partition, maturity, record):
            self.awaited[partition][maturity] = request
            return DEFERRED
        if reason := self._ownership.admit(maturity, partition):
            return reason
        if self.has_left(maturity, partition):
            return f"{maturity} arrived on partition {partition}, but its book has just left for another partition"
        return None

    def admit_skipped(self, partition: int, maturity: str, record: Record) -> str | None:
        """Return the reason why a record that is being read again after a migration may not start a book, or None."""
        # If this instance was frozen, another may have read the record and sent the maturity on.
        if record.offset < self.sent_until(maturity, partition):
            return DEFERRED
        return self._ownership.admit(maturity, partition)

    def without_deferred(
        self, partition: int, records: Iterator[Record], held: Callable[[], Collection[str]]
    ) -> Iterator[Record]:
        """Leave out the records of awaited maturities.

        A maturity that is `held` becomes awaited at the first record with which it is back from another partition.
        """
        awaited, departures = self.awaited[partition], self.round_trips.departures[partition]
        for record in records:
            if record.key in departures and (maturity := record.key.decode(errors="replace")) not in awaited:
                request = self.request_on_return(partition, record, self._earlier_request(maturity, partition))
                if request and maturity in held() and maturity_in(record) == maturity:
                    awaited[maturity] = request
            if not (awaited and maturity_in(record) in awaited):
                yield record

    def may_defer(self, partition: int) -> bool:
        """Tell whether `without_deferred` could leave out any of the partition's records."""
        return bool(self.awaited[partition] or self.round_trips.departures[partition])

    def request_on_return(self, partition: int, record: Record, earlier: StateRequest | None) -> StateRequest | None:
        """Return a new request if the key has been on another partition between the earlier request and the record."""
        since, departures = earlier.timestamp if earlier else -1, self.round_trips.departures[partition]
        if any(since < left < record.timestamp for left in departures.get(record.key, ())):
            return self._request(partition, record)
        return None

    def requests(self) -> dict[tuple[str, int], StateRequest]:
        """Return the ledger's requests by maturity and target, except those from before the topic was recreated."""
        return {key: each for key, each in self._migrations.requests.items() if each.topic_id == self.topic_id}

    def next_to_reply(self, maturity: str, target: int, request: StateRequest) -> int | None:
        """Return the source whose turn it is, or None once one has sent the state or all have said they have none."""
        for source in request.sources:
            if (reply := self._reply(maturity, target, source, request)) is None:
                return source
            if reply.until is not None:
                break
        return None

    def has_snapshot(self, maturity: str, target: int, request: StateRequest) -> bool:
        """Tell whether a source has replied to the request with a state snapshot."""
        replies = (self._reply(maturity, target, source, request) for source in request.sources)
        return any(reply and reply.until is not None for reply in replies)

    def sent_until(self, maturity: str, partition: int) -> int:
        """Return the offset up to which the partition has sent the maturity away in a state snapshot, or -1."""
        return max(
            (
                reply.until
                for (_, source), reply in self._migrations.replies.get(maturity, {}).items()
                if source == partition and reply.topic_id == self.topic_id and reply.until is not None
            ),
            default=-1,
        )

    def sent_away(self, partition: int, offsets: Mapping[str, int]) -> set[str]:
        """Return the maturities whose state has left this partition since they were read up to `offsets`."""
        return {maturity for maturity, offset in offsets.items() if offset <= self.sent_until(maturity, partition)}

    def forget_outdated(self, partition: int) -> None:
        """Stop waiting for maturities that another instance has already received on the partition and sent away."""
        awaited = self.awaited[partition]
        for maturity, request in list(awaited.items()):
            if request.offset < self.sent_until(maturity, partition):
                del awaited[maturity]

    def has_left(self, maturity: str, partition: int) -> bool:
        """Tell whether the partition has sent the maturity's state away, and has not requested it since."""
        until, request = self.sent_until(maturity, partition), self._migrations.requests.get((maturity, partition))
        return until >= 0 and not (request and request.offset >= until)

    def _first_request(self, partition: int, maturity: str, record: Record) -> StateRequest | None:
        """Return a request if another partition may hold the state of a maturity that this one does not hold."""
        counts = self.partition_counts.counts
        if len(counts) < 2 or record.key is None:
            return None
        earlier = self._earlier_request(maturity, partition)
        if earlier and record.offset <= earlier.offset:
            # The record is being read again after a crash.
            return earlier
        request, owner = self._request(partition, record), self._ownership.owning_partition(maturity)
        # A maturity has no owner yet if its former partition has not been read.
        may_be_unread = owner is None and earlier is None and record.timestamp / 1000 < self.partition_counts.settled_at
        # Partitions were added twice, and the maturity is back before its last migration has ended.
        is_back = self.has_left(maturity, partition) and can_return(record.key, partition, counts)
        return request if owner in request.sources or is_back or (request.sources and may_be_unread) else None

    def _request(self, partition: int, record: Record) -> StateRequest:
        sources = former_partitions(record.key, partition, self.partition_counts.counts)
        return StateRequest(self.topic_id, record.offset, record.timestamp, tuple(sources), time.time())

    def _earlier_request(self, maturity: str, partition: int) -> StateRequest | None:
        request = self._migrations.requests.get((maturity, partition))
        return request if request and request.topic_id == self.topic_id else None

    def _reply(self, maturity: str, target: int, source: int, request: StateRequest) -> StateReply | None:
        reply = self._migrations.replies.get(maturity, {}).get((target, source))
        return reply if reply and (reply.topic_id, reply.request_offset) == (self.topic_id, request.offset) else None
