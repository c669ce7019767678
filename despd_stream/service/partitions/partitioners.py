"""Works out where producers have sent a key as the quotes topic has grown, and finds the keys that came back.

A producer picks the partition `hash(key) % count`. After two additions a key can therefore leave a partition and return
to it. That partition's own records do not show the gap, so `find_round_trips` looks at the other partitions' backlog.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, pairwise

from aiokafka.partitioner import murmur2

from despd_stream.service.kafka.consumer import Consumer
from despd_stream.service.partitions.migration_records import PartitionCounts


@lru_cache(maxsize=10_000)
def paths(key: bytes, counts: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Return the partitions that a key has been on, in order, for each of the common partitioners.

    `counts` are the numbers of partitions that the topic has had. The partitioners are those of Java and aiokafka
    (murmur2), of librdkafka (CRC32) and of Sarama (FNV-1a).
    """
    fnv = 0x811C9DC5
    for byte in key:
        fnv = (fnv ^ byte) * 0x01000193 & 0xFFFFFFFF
    hashes = murmur2(key) & 0x7FFFFFFF, zlib.crc32(key), min(fnv, (1 << 32) - fnv)
    return tuple(tuple(partition for partition, _ in groupby(each % count for count in counts)) for each in hashes)


def former_partitions(key: bytes, partition: int, counts: tuple[int, ...]) -> list[int]:
    """Return where a producer that sends the key to this partition would have sent it earlier, the latest first."""
    formers: list[int] = []
    for path in paths(key, counts):
        if partition in (backwards := path[::-1]):
            formers += backwards[backwards.index(partition) :]
    return [former for former in dict.fromkeys(formers) if former != partition and former < counts[-1]]


def can_return(key: bytes, partition: int, counts: tuple[int, ...]) -> bool:
    """Tell whether some partitioner has moved the key away from the partition and later back to it."""
    return any(path.count(partition) > 1 for path in paths(key, counts))


@dataclass
class RoundTrips:
    """What the backlog shows of the keys that left a partition and came back to it."""

    departures: defaultdict[int, dict[bytes, list[int]]] = field(default_factory=lambda: defaultdict(dict))
    """By partition and key: the record timestamps at which the key began a stay on another partition."""
    unordered: dict[int, str] = field(default_factory=dict)
    """The partitions that hold records whose place among the key's other records cannot be told, with the reason."""

    def add(self, key: bytes, timestamps: Mapping[int, Collection[int]], counts: tuple[int, ...]) -> None:
        """Work out one key's stays from the timestamps of its records on each partition."""
        for path in paths(key, counts):
            own = {partition: stamps for partition, stamps in timestamps.items() if partition in path}
            if len(set(path)) == len(path) or not own:
                continue
            stays = _stays(own)
            order = [partition for partition, _ in stays]
            if set(order) != own.keys() or not any(_is_subsequence(order, each) for each in paths(key, counts)):
                reason = (
                    f"the ticks of {key.decode(errors='replace')} that wait on partitions {sorted(own)} overlap in "
                    "their record timestamps, so they cannot be put in order"
                )
                self.unordered |= dict.fromkeys(own, reason)
                # If the operator accepts the loss, the maturity goes to each partition once, and not for every record.
                stays = [(partition, min(stamps)) for partition, stamps in own.items()]
            for partition in {each for each in path if path.count(each) > 1}:
                between = set(path[path.index(partition) : len(path) - path[::-1].index(partition)]) - {partition}
                if times := [time for other, time in stays if other in between]:
                    self.departures[partition].setdefault(key, []).extend(times)


async def find_round_trips(
    partition_counts: PartitionCounts, quotes: Consumer, group: Consumer, heartbeat: Callable[[], None]
) -> RoundTrips:
    """Search the records that the group has not committed. No offset is committed past a migration that is unfinished.

    Nothing is read if each partition count is a multiple of the one before, since no key can then return.
    """
    round_trips, counts = RoundTrips(), partition_counts.counts
    if len(counts) < 3 or all(later % earlier == 0 for earlier, later in pairwise(counts)):
        return round_trips
    timestamps: defaultdict[bytes, defaultdict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    for partition, offsets in (await quotes.watermarks_before(range(counts[-1]), partition_counts.settled_at)).items():
        start = max(offsets.start, await group.committed(partition) or 0)
        if start < offsets.stop:
            async for batch in quotes.read({partition: range(start, offsets.stop)}):
                heartbeat()
                for record in batch:
                    if record.key and any(len(set(path)) < len(path) for path in paths(record.key, counts)):
                        timestamps[record.key][partition].add(record.timestamp)
    for key, of_key in timestamps.items():
        round_trips.add(key, of_key, counts)
    return round_trips


def _stays(timestamps: Mapping[int, Collection[int]]) -> list[tuple[int, int]]:
    """Return the partition and first timestamp of each unbroken run of a key's records on one partition.

    A producer can write to both partitions in the millisecond in which it switches, so shared timestamps are left out.
    """
    uses = Counter(stamp for stamps in timestamps.values() for stamp in stamps)
    merged = sorted((stamp, each) for each, stamps in timestamps.items() for stamp in stamps if uses[stamp] == 1)
    return [(partition, next(run)[0]) for partition, run in groupby(merged, lambda record: record[1])]


def _is_subsequence(order: Iterable[int], path: Sequence[int]) -> bool:
    rest = iter(path)
    return all(partition in rest for partition in order)
