"""Reads chosen partitions of a topic from chosen offsets."""

from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any, TypeAlias

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.structs import ConsumerRecord

from despd_stream.service.kafka.connection import Cluster

Record: TypeAlias = ConsumerRecord[bytes, bytes]

_POLL_MILLISECONDS = 500
_BATCH_RECORDS = 200


class Consumer:
    """A consumer of one topic, whose every request has a deadline."""

    def __init__(self, cluster: Cluster, consumer: AIOKafkaConsumer, topic: str) -> None:
        self._cluster = cluster
        self._consumer = consumer
        self._topic = topic

    async def watermarks(self, partitions: Iterable[int]) -> dict[int, range]:
        """Return the range of offsets that each partition holds now."""
        wanted = [TopicPartition(self._topic, partition) for partition in partitions]
        async with self._cluster.deadline(f"asking for the offsets of {self._topic}"):
            starts = await self._consumer.beginning_offsets(wanted)
            ends = await self._consumer.end_offsets(wanted)
        return {each.partition: range(starts[each], ends[each]) for each in wanted}

    async def watermarks_before(self, partitions: Iterable[int], seconds: float) -> dict[int, range]:
        """Like `watermarks`, but each range ends at the first record that is stamped this Unix time or later."""
        watermarks = await self.watermarks(partitions)
        wanted = {TopicPartition(self._topic, partition): int(1000 * seconds) for partition in watermarks}
        async with self._cluster.deadline(f"asking for the offsets of {self._topic}"):
            found = await self._consumer.offsets_for_times(wanted)
        return watermarks | {
            each.partition: range(watermarks[each.partition].start, first.offset)
            for each, first in found.items()
            if first
        }

    def seek(self, offsets: Mapping[int, int]) -> None:
        """From now on read only these partitions, from these offsets."""
        self._consumer.assign([TopicPartition(self._topic, partition) for partition in offsets])
        for partition, offset in offsets.items():
            self._consumer.seek(TopicPartition(self._topic, partition), offset)

    async def poll(self) -> list[Record]:
        """Return the next records, or none after half a second."""
        async with self._cluster.deadline(f"reading {self._topic}"):
            batches = await self._consumer.getmany(timeout_ms=_POLL_MILLISECONDS, max_records=_BATCH_RECORDS)
        return [record for batch in batches.values() for record in batch]

    async def read(self, watermarks: Mapping[int, range]) -> AsyncGenerator[list[Record], None]:
        """Yield batches that cover at least these offsets. `poll` then goes on from where they end."""
        self.seek({partition: offsets.start for partition, offsets in watermarks.items()})
        for partition, offsets in watermarks.items():
            while await self.position(partition) < offsets.stop:
                yield await self.poll()

    async def position(self, partition: int) -> int:
        """Return the next offset to read. After transaction markers, that is more than one past the last record."""
        offset: int = await self._consumer.position(TopicPartition(self._topic, partition))
        return offset

    async def committed(self, partition: int) -> int | None:
        """Return the group's committed offset, if any. Like `commit`, this needs a consumer with a `group_id`."""
        async with self._cluster.deadline(f"asking for the committed offset of {self._topic}"):
            offset: int | None = await self._consumer.committed(TopicPartition(self._topic, partition))
        return offset

    async def commit(self, partition: int, offset: int) -> None:
        async with self._cluster.deadline(f"committing an offset of {self._topic}"):
            await self._consumer.commit({TopicPartition(self._topic, partition): offset})


@asynccontextmanager
async def open_consumer(cluster: Cluster, topic: str, **options: Any) -> AsyncIterator[Consumer]:
    """Start a consumer with these aiokafka options, and stop it on leaving."""
    async with cluster.consumer(**options) as consumer:
        yield Consumer(cluster, consumer, topic)
