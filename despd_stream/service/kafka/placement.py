"""On which partitions the common producers put a key, and put it before partitions were added."""

import zlib
from collections.abc import Sequence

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
    for hashed in _hashes(key):
        visits = [place for width in widths if (place := hashed % width) in (partition, other)]
        if other in visits and visits[0] == visits[-1] == partition:
            return True
    return False


def _hashes(key: bytes) -> tuple[int, ...]:
    """Those of Java and aiokafka, of librdkafka, and of Sarama."""
    fnv = 0x811C9DC5
    for byte in key:
        fnv = (fnv ^ byte) * 0x01000193 & 0xFFFFFFFF
    return murmur2(key) & 0x7FFFFFFF, zlib.crc32(key), min(fnv, (1 << 32) - fnv)
