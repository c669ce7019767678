"""A producer that knows whether everything it was given has been acknowledged."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import lru_cache

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError
from aiokafka.partitioner import DefaultPartitioner
from aiokafka.structs import RecordMetadata

from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError

Receipt = asyncio.Future[RecordMetadata]


class Producer:
    """An idempotent producer that tracks its unacknowledged records.

    After one failed send every call raises, because later records could overtake the lost one. Open a new producer.
    """

    def __init__(self, cluster: Cluster, client: AIOKafkaProducer) -> None:
        self._cluster = cluster
        self._client = client
        self._pending: set[Receipt] = set()
        self._failure: BaseException | None = None

    async def send(
        self,
        topic: str,
        key: str | None,
        value: bytes | None,
        partition: int | None = None,
        timestamp: int | None = None,
    ) -> Receipt:
        """Queue a record, waiting only while its partition's batch is full. A value of None deletes the key."""
        self.check()
        try:
            receipt: Receipt = await self._client.send(topic, value, key and key.encode(), partition, timestamp)
        except KafkaError as error:
            self._failure = error
            problem = f"Kafka did not take a record for {topic}: {error}"
            raise KafkaUnavailableError(self._cluster.with_causes(problem)) from error
        self._pending.add(receipt)
        receipt.add_done_callback(self._settle)
        return receipt

    async def acknowledged(self, *receipts: Receipt) -> None:
        """Wait until the brokers hold these records, or else all sent so far. aiokafka's `flush` ignores failures."""
        if awaited := receipts or self._pending:
            async with self._cluster.deadline("waiting for records to be acknowledged"):
                await asyncio.wait(awaited)
        self.check()

    def check(self) -> None:
        """Raise KafkaUnavailableError if any send has failed."""
        if self._failure is not None:
            raise KafkaUnavailableError(self._cluster.with_causes(f"Kafka did not take a record: {self._failure!r}"))

    def _settle(self, receipt: Receipt) -> None:
        self._pending.discard(receipt)
        self._failure = (asyncio.CancelledError() if receipt.cancelled() else receipt.exception()) or self._failure


@lru_cache(maxsize=10_000)
def _hashed_index(key: bytes, count: int) -> int:
    indices = list(range(count))
    index: int = DefaultPartitioner()(key, indices, indices)
    return index


def _choose_partition(key: bytes | None, partitions: list[int], available: list[int]) -> int:
    """Choose as aiokafka's own partitioner does, but hash each key only once, since it does that in plain Python."""
    if key is None:
        return int(DefaultPartitioner()(key, partitions, available))
    return partitions[_hashed_index(key, len(partitions))]


@asynccontextmanager
async def open_producer(cluster: Cluster) -> AsyncIterator[Producer]:
    """Start a producer. Leaving the block abandons the records that have not been acknowledged."""
    client = AIOKafkaProducer(
        **cluster.client_options, enable_idempotence=True, max_batch_size=512 << 10, partitioner=_choose_partition
    )
    async with cluster.running(client):
        yield Producer(cluster, client)
