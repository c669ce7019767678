"""Turns refused input into dead letters, and keeps them few however many events of a record are refused."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from despd_stream.pipeline.engine import Rejection
from despd_stream.service.kafka.consumer import Record

# Escaping can make a payload six times as long, and the dead letter must still fit a record.
PAYLOAD_BYTES = 100_000
_SINGLE_DEAD_LETTERS = 10


class DeadLetter(NamedTuple):
    """Refused input and the reason. `record` is None when a whole stray book is dropped."""

    record: Record | None
    code: str
    reason: str
    payload: bytes = b""
    refusals: int = 1


def dead_letters(rejections: Iterable[Rejection[Record]]) -> Iterator[DeadLetter]:
    """Yield a dead letter for each of a record's first ten refusals, and shared ones for the rest.

    The refusals that share a dead letter have one code, and its payload is a JSON array of theirs.
    """
    for _, of_record in groupby(rejections, lambda rejection: rejection.record.offset):
        by_code = defaultdict(list)
        for index, rejection in enumerate(of_record):
            if index < _SINGLE_DEAD_LETTERS:
                yield DeadLetter(*rejection)
            else:
                by_code[rejection.code].append(rejection)
        for alike in by_code.values():
            yield from map(_shared, _filling_payloads(alike))


def _filling_payloads(rejections: list[Rejection[Record]]) -> Iterator[list[Rejection[Record]]]:
    """Split refusals into runs whose payloads together fit one dead letter."""
    start, size = 0, 1
    for index, rejection in enumerate(rejections):
        length = len(rejection.payload) + 1
        if size + length > PAYLOAD_BYTES and index > start:
            yield rejections[start:index]
            start, size = index, 1
        size += length
    yield rejections[start:]


def _shared(rejections: list[Rejection[Record]]) -> DeadLetter:
    first, count = rejections[0], len(rejections)
    if count == 1:
        return DeadLetter(*first)
    payload = b"[%b]" % b",".join(rejection.payload for rejection in rejections)
    return DeadLetter(
        first.record, first.code, f"{first.reason} (this is the first of {count:,} refused events)", payload, count
    )
