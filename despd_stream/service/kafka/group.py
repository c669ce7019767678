"""The service's membership of the consumer group on the quotes topic."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from operator import attrgetter

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, InvalidSessionTimeoutError, OffsetOutOfRangeError

from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError
from despd_stream.service.kafka.consumer import Consumer, Record
from despd_stream.service.kafka.topics import TopicChangedError

_POLL_MILLISECONDS = 1000
_THROTTLED_POLL_MILLISECONDS = 20
# Few enough to stay in the processor's cache between being unpacked and being decoded.
_BATCH_RECORDS = 1000
# aiokafka limits only the compressed size, so records are unpacked a few at a time until they fill this.
_BATCH_BYTES = 1 << 20
_STEP_RECORDS = 25

_size = attrgetter("serialized_value_size")


class GroupMember(Consumer, ConsumerRebalanceListener):  # type: ignore[misc]
    """The main consumer of the quotes topic. Its partitions are assigned paused, and give records after `resume`."""

    def __init__(self, cluster: Cluster, consumer: AIOKafkaConsumer, topic: str) -> None:
        super().__init__(cluster, consumer, topic)
        self.throttled: set[int] = set()
        """The running partitions that are paused until the pipeline has room for more of their records."""
        self._running: set[int] = set()
        self._served: set[TopicPartition] = set()

    def join(self, assigned: Callable[[frozenset[int]], object], revoked: Callable[[], asyncio.Future[None]]) -> None:
        """Join the group, and call these functions at each rebalance.

        Both should start a task, because aiokafka swallows their errors and sends no heartbeat during `assigned`.
        """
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
        """Stop reading every partition, until its `resume`."""
        self._consumer.pause(*self._consumer.assignment())
        self._running.clear()
        self.throttled.clear()

    def resume(self, partition: int, offset: int) -> None:
        """Start reading a partition from an offset."""
        self._consumer.seek(TopicPartition(self._topic, partition), offset)
        self._consumer.resume(TopicPartition(self._topic, partition))
        self._running.add(partition)

    def throttle(self, partitions: Collection[int]) -> None:
        """Pause these partitions for now, and go on with those that were throttled before and are not among them."""
        wanted = self._running.intersection(partitions)
        self._consumer.pause(*(TopicPartition(self._topic, each) for each in wanted - self.throttled))
        self._consumer.resume(*(TopicPartition(self._topic, each) for each in self.throttled - wanted))
        self.throttled = wanted

    async def fetch(self) -> dict[int, list[Record]]:
        """Return the next records by partition.

        Partitions take turns, since aiokafka would give all that it holds of one before anything of the next.
        """
        try:
            waiting = self._consumer.assignment() - self._served
            batches = await self._unpack(waiting, 0) if self._served and waiting else {}
            if not batches:
                self._served.clear()
                batches = await self._unpack((), _THROTTLED_POLL_MILLISECONDS if self.throttled else _POLL_MILLISECONDS)
        except OffsetOutOfRangeError as error:
            raise TopicChangedError(f"Kafka no longer holds the next offset of {error.args[0]}") from error
        except InvalidSessionTimeoutError as error:
            seconds = self._cluster.settings.session_timeout_seconds
            raise KafkaUnavailableError(
                f"the brokers refuse kafka.session_timeout_seconds = {seconds:g}: it must be within their "
                "group.min.session.timeout.ms and group.max.session.timeout.ms, by default 6 to 1800 seconds"
            ) from error
        self._served.update(batches)
        return {each.partition: records for each, records in batches.items()}

    async def is_behind(self, partition: int) -> bool:
        """Tell whether the last fetch left records waiting at the broker."""
        end: int = self._consumer.last_stable_offset(TopicPartition(self._topic, partition)) or 0
        return await self.position(partition) < end

    def known_end(self, partition: int) -> int:
        """Return the end offset as of the last fetch. Unlike `watermarks`, it counts records of open transactions."""
        each = TopicPartition(self._topic, partition)
        return (self._consumer.highwater(each) or 0) if each in self._consumer.assignment() else 0

    async def commit(self, partition: int, offset: int) -> None:
        """Commit an offset, unless the partition has meanwhile gone to another member."""
        async with self._cluster.deadline("committing an offset"):
            with suppress(CommitFailedError, IllegalStateError):
                await self._consumer.commit({TopicPartition(self._topic, partition): offset})

    async def _unpack(self, among: Collection[TopicPartition], wait_ms: int) -> dict[TopicPartition, list[Record]]:
        """Take up to a megabyte of records in small steps. Only the first waits, so no rebalance comes between them."""
        batches: dict[TopicPartition, list[Record]] = {}
        size = 0
        for _ in range(_BATCH_RECORDS // _STEP_RECORDS):
            step = await self._consumer.getmany(*among, timeout_ms=wait_ms, max_records=_STEP_RECORDS)
            for each, records in step.items():
                batches.setdefault(each, []).extend(records)
                size += sum(map(_size, records))
            if not step or size >= _BATCH_BYTES:
                break
            wait_ms = 0
        return batches


@asynccontextmanager
async def open_group_member(cluster: Cluster) -> AsyncIterator[GroupMember]:
    """Start the main consumer, which reads only committed transactions. It joins the group at `join`."""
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
        yield GroupMember(cluster, consumer, settings.quotes_topic)
