"""Keeps a record's dead letters few, however many of its events are refused."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from despd_stream.pipeline.engine import Rejection
from despd_stream.service.kafka.consumer import Record

# Escaping can make a payload six times as long, and the dead letter must still fit a record.
PAYLOAD_BYTES = 100_000
_SINGLE_LETTERS = 10


class DeadLetter(NamedTuple):
    record: Record | None
    code: str
    reason: str
    payload: bytes = b""
    refusals: int = 1


def letters(rejections: Iterable[Rejection[Record]]) -> Iterator[DeadLetter]:
    """A record's first refusals get a letter each. The rest share letters by code, whose payloads are JSON arrays."""
    for _, of_record in groupby(rejections, lambda rejection: rejection.record.offset):
        by_code = defaultdict(list)
        for index, rejection in enumerate(of_record):
            if index < _SINGLE_LETTERS:
                yield DeadLetter(*rejection)
            else:
                by_code[rejection.code].append(rejection)
        for alike in by_code.values():
            yield from map(_shared, _filling_payloads(alike))


def _filling_payloads(rejections: list[Rejection[Record]]) -> Iterator[list[Rejection[Record]]]:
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
    return DeadLetter(first.record, first.code, f"{first.reason} (the first of {count:,})", payload, count)
