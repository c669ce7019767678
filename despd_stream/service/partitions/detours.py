"""Keys that left a partition and came back, because partitions were added twice.

Nothing in that partition's own records shows the gap, so it must look at the others before it reads on.
"""

from collections import defaultdict
from collections.abc import Callable, Collection

from despd_stream.service.kafka.consumer import Consumer
from despd_stream.service.partitions.migration_records import PartitionCounts
from despd_stream.service.partitions.placement import former_partitions, has_returned

Detours = dict[int, dict[bytes, list[int]]]
"""By partition and key: the timestamp of the key's first record on each partition that it went to in between."""


async def find_detours(
    partitions: Collection[int], widths: PartitionCounts, quotes: Consumer, group: Consumer, beat: Callable[[], None]
) -> Detours:
    """Search what the group has not committed. No offset is committed past a move that has yet to end."""
    detours: Detours = defaultdict(dict)
    if len(widths.counts) < 3 or not partitions:
        return detours
    for other, extent in (await quotes.watermarks_before(range(widths.counts[-1]), widths.settled_at)).items():
        start, seen = max(extent.start, await group.committed(other) or 0), set()
        if start >= extent.stop:
            continue
        async for batch in quotes.read({other: range(start, extent.stop)}):
            beat()
            for record in batch:
                if (key := record.key) is None or key in seen:
                    continue
                seen.add(key)
                for former in former_partitions(key, other, widths.counts):
                    if former in partitions and has_returned(key, former, other, widths.counts):
                        detours[former].setdefault(key, []).append(record.timestamp)
    return detours
