"""Sends a live source's records to the quotes topic, and goes on after an outage of Kafka."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError
from despd_stream.service.kafka.producer import Producer, open_producer
from despd_stream.service.kafka.topics import ensure_quotes_topic
from despd_stream.sources.live.records import Record

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


class KafkaOutlet:
    """Sends batches through a producer that it replaces after a failure. `problem` tells of a present outage."""

    def __init__(self, cluster: Cluster, stack: AsyncExitStack, is_columnar: bool) -> None:
        self.problem: str | None = None
        self._cluster = cluster
        self._stack = stack
        self._encode = Record.as_columns if is_columnar else Record.as_json
        self._producer: Producer | None = None

    async def connect(self) -> Producer:
        await ensure_quotes_topic(self._cluster)
        self._producer = await self._stack.enter_async_context(open_producer(self._cluster))
        return self._producer

    async def send(self, records: list[Record]) -> None:
        """Return once the brokers hold the batch. After a failure all of it is sent again, which does no harm."""
        while True:
            try:
                producer = self._producer or await self.connect()
                for record in records:
                    await producer.send(self._cluster.settings.quotes_topic, record.key, self._encode(record))
                await producer.acknowledged()
                break
            except KafkaUnavailableError as error:
                if self.problem != str(error):
                    log.warning("%s. Trying again, and keeping each contract's newest quote.", error)
                self.problem, self._producer = str(error), None
                await self._stack.aclose()
                await asyncio.sleep(_RETRY_SECONDS)
        if self.problem:
            log.warning("Kafka takes records again.")
            self.problem = None


@asynccontextmanager
async def open_outlet(cluster: Cluster, is_columnar: bool) -> AsyncIterator[KafkaOutlet]:
    """Connect, and raise if Kafka does not answer: at the start, that most likely means a wrong address."""
    async with AsyncExitStack() as stack:
        outlet = KafkaOutlet(cluster, stack, is_columnar)
        await outlet.connect()
        yield outlet
