"""Membership of the consumer group on the quotes topic."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, OffsetOutOfRangeError

from despd_stream.adapters.kafka.connection import Cluster, KafkaUnavailableError
from despd_stream.adapters.kafka.reader import Reader, Record

_POLL_MILLISECONDS = 1000
# Few enough to stay in the processor's cache between being unpacked and being decoded.
_BATCH_RECORDS = 1000


class OffsetLostError(KafkaUnavailableError):
    """The broker no longer has the next record of a partition."""


class Member(Reader, ConsumerRebalanceListener):  # type: ignore[misc]
    """Partitions are assigned paused, and give records only after `resume`."""

    def join(self, assigned: Callable[[frozenset[int]], object], revoked: Callable[[], asyncio.Future[None]]) -> None:
        """Both callbacks should start a task: aiokafka swallows their errors, and pauses heartbeats for the first."""
        self._assigned, self._revoked = assigned, revoked
        self._consumer.subscribe([self._topic], listener=self)

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self.pause()
        for each in assigned:
            # Even a paused partition makes the next fetch raise, if it has no position.
            self._consumer.seek(each, 0)
        self._assigned(frozenset(each.partition for each in assigned))

    async def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        await asyncio.wait([self._revoked()])

    def pause(self) -> None:
        self._consumer.pause(*self._consumer.assignment())

    def resume(self, partition: int, offset: int) -> None:
        self._consumer.seek(TopicPartition(self._topic, partition), offset)
        self._consumer.resume(TopicPartition(self._topic, partition))

    async def fetch(self) -> dict[int, list[Record]]:
        try:
            batches = await self._consumer.getmany(timeout_ms=_POLL_MILLISECONDS, max_records=_BATCH_RECORDS)
        except OffsetOutOfRangeError as error:
            raise OffsetLostError(f"Kafka no longer holds the next offset of {error.args[0]}") from error
        return {each.partition: records for each, records in batches.items()}

    async def is_behind(self, partition: int) -> bool:
        """Whether the last fetch left records waiting at the broker."""
        end: int = self._consumer.last_stable_offset(TopicPartition(self._topic, partition))
        return await self.position(partition) < end

    async def commit(self, partition: int, offset: int) -> None:
        """Do nothing if the partition has meanwhile gone to another member."""
        async with self._cluster.deadline("committing an offset"):
            with suppress(CommitFailedError, IllegalStateError):
                await self._consumer.commit({TopicPartition(self._topic, partition): offset})


@asynccontextmanager
async def open_member(cluster: Cluster) -> AsyncIterator[Member]:
    settings = cluster.settings
    session_timeout = int(settings.session_timeout_seconds * 1000)
    async with cluster.consumer(
        group_id=settings.group,
        isolation_level="read_committed",
        session_timeout_ms=session_timeout,
        heartbeat_interval_ms=session_timeout // 10,
        rebalance_timeout_ms=int(settings.timeout_seconds * 1000),
        fetch_max_wait_ms=100,
        fetch_max_bytes=8 << 20,
    ) as consumer:
        yield Member(cluster, consumer, settings.quotes_topic)
