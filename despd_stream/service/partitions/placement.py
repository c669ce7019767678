"""On which partitions the common producers put a key, and put it before partitions were added."""

import zlib
from collections.abc import Sequence
from itertools import groupby

from aiokafka.partitioner import murmur2


def former_partitions(key: bytes, partition: int, widths: Sequence[int]) -> list[int]:
    """Where a producer that sends a key to this partition would have sent it earlier, the latest first.

    `widths` are the numbers of partitions that the topic has had, in order.
    """
    formers: list[int] = []
    for hashed in _hashes(key):
        places = [hashed % width for width in reversed(widths)]
        if partition in places:
            formers += places[places.index(partition) :]
    return [former for former in dict.fromkeys(formers) if former != partition and former < widths[-1]]


def has_returned(key: bytes, partition: int, other: int, widths: Sequence[int]) -> bool:
    """Whether some producer has moved the key from the partition to the other, and since then back."""
    return any(len(stays) > 1 and stays[0] == stays[-1] == partition for stays in _stays(key, partition, other, widths))


def goes_to_and_fro(key: bytes, partition: int, other: int, widths: Sequence[int]) -> bool:
    """Whether some producer has moved the key between the two partitions three times or more."""
    return any(len(stays) > 3 for stays in _stays(key, partition, other, widths))


def _stays(key: bytes, partition: int, other: int, widths: Sequence[int]) -> list[list[int]]:
    """For each hash, on which of the two partitions the key has been, in turn."""
    visits = ([place for width in widths if (place := each % width) in (partition, other)] for each in _hashes(key))
    return [[place for place, _ in groupby(places)] for places in visits]


def _hashes(key: bytes) -> tuple[int, ...]:
    """Those of Java and aiokafka, of librdkafka, and of Sarama."""
    fnv = 0x811C9DC5
    for byte in key:
        fnv = (fnv ^ byte) * 0x01000193 & 0xFFFFFFFF
    return murmur2(key) & 0x7FFFFFFF, zlib.crc32(key), min(fnv, (1 << 32) - fnv)
