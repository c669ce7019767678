"""Reads the results of a time range from the results topic, for `despd export`.

The range is one of event time, and Kafka knows only when a record was sent. A result can be sent any time after its
event, as in a replay, so reading starts where the range could begin and goes on to the topic's present end.
"""

from collections.abc import AsyncIterator, Callable
from typing import Any

from aiokafka import TopicPartition

from despd_stream.errors import DespdError
from despd_stream.messages.published import Published
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.consumer import Consumer, Record
from despd_stream.service.kafka.topics import open_admin
from despd_stream.service.ledger import parse_results
from despd_stream.views.tables.spool import Spool

_CLOCK_SLACK_SECONDS = 3600


async def collect(cluster: Cluster, spool: Spool, show_progress: Callable[[float], None]) -> list[str]:
    """Put the results of the spool's period in the spool, and return notes for the user on any that are left out."""
    topic, since = cluster.settings.results_topic, spool.period.earliest_seconds
    async with open_admin(cluster) as admin:
        if not (found := await admin.describe([topic])):
            raise DespdError(
                f"Kafka has no topic {topic} that may be read; check kafka.results_topic and your permissions"
            )
    async with cluster.consumer() as consumer:
        scanner = _Scanner(cluster, consumer)
        held = await scanner.consumer.watermarks(range(found[topic].partitions))
        wanted = {partition: await scanner.since(partition, offsets, since) for partition, offsets in held.items()}
        total, done, foreign, cut_at = sum(map(len, wanted.values())), 0, 0, []
        for partition, offsets in wanted.items():
            async for records in scanner.read(partition, offsets):
                results = parse_results(records)
                spool.add([(result, data) for result, data, _ in results])
                done, foreign = done + len(records), foreign + len(records) - len(results)
                show_progress(done / total)
            if held[partition].start and (first := await scanner.first_result(partition, held[partition])):
                cut_at.append(first.result.as_of)
    notes = [f"{foreign:,} records that are not known results are left out"] if foreign else []
    if cut_at and not spool.period.begins_after(max(cut_at)):
        notes.append(
            f"Kafka's retention has deleted results from before {max(cut_at):%FT%T%z}, so they are missing here"
        )
    return notes


class _Scanner:
    """Searches and reads the partitions of the results topic."""

    def __init__(self, cluster: Cluster, consumer: Any) -> None:
        self._cluster, self._consumer, self._topic = cluster, consumer, cluster.settings.results_topic
        self.consumer = Consumer(cluster, consumer, self._topic)

    async def since(self, partition: int, offsets: range, seconds: float) -> range:
        """Return the offsets without those whose records were sent too early to concern this Unix time or later."""
        searched, sent = TopicPartition(self._topic, partition), int(1000 * max(seconds - _CLOCK_SLACK_SECONDS, 0))
        async with self._cluster.deadline(f"searching {self._topic}"):
            found = (await self._consumer.offsets_for_times({searched: sent}))[searched]
        start = min(found.offset, offsets.stop) if found else offsets.stop
        before = await self.first_result(partition, range(max(start - 1, offsets.start), start))
        # Synthetic quotes may be dated in the future.
        is_ahead = before and before.result.as_of.timestamp() > before.timestamp / 1000 + _CLOCK_SLACK_SECONDS
        return offsets if is_ahead else range(start, offsets.stop)

    async def first_result(self, partition: int, offsets: range) -> Published | None:
        results = [each async for records in self.read(partition, offsets[:1]) for each in parse_results(records)]
        return results[0] if results else None

    async def read(self, partition: int, offsets: range) -> AsyncIterator[list[Record]]:
        """Yield the records at these offsets of a partition, in batches."""
        self.consumer.seek({partition: offsets.start})
        while await self.consumer.position(partition) < offsets.stop:
            records: list[Record] = []
            # A poll also comes back empty when the broker has gone.
            async with self._cluster.deadline(f"reading {self._topic}"):
                while not records and await self.consumer.position(partition) < offsets.stop:
                    records = await self.consumer.poll()
            yield [record for record in records if record.offset < offsets.stop]
