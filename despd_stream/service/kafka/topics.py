"""Creating the topics that are missing, and counting their partitions."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import NoError, TopicAlreadyExistsError, for_code

from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError, close

log = logging.getLogger(__name__)

# Recovery reads these topics whole, and Kafka never compacts the segment that is being written: keep that short.
_COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": "600000",
    "segment.bytes": str(4 << 20),
    "min.cleanable.dirty.ratio": "0.1",
    "delete.retention.ms": "3600000",
}


async def ensure_quotes_topic(cluster: Cluster) -> None:
    async with _admin(cluster) as admin:
        await admin.ensure(cluster.settings.quotes_topic, cluster.settings.partitions)


async def ensure_topics(cluster: Cluster) -> dict[str, int]:
    """Make every topic of the service exist. Returns the number of partitions of each."""
    settings = cluster.settings
    async with _admin(cluster) as admin:
        width = await admin.ensure(settings.quotes_topic, settings.partitions)
        return {
            settings.quotes_topic: width,
            settings.results_topic: await admin.ensure(settings.results_topic, width),
            settings.dead_letters_topic: await admin.ensure(settings.dead_letters_topic, 1),
            settings.checkpoints_topic: await admin.ensure(settings.checkpoints_topic, width, _COMPACTED),
            settings.ledger_topic: await admin.ensure(settings.ledger_topic, 1, _COMPACTED),
        }


class _Admin:
    def __init__(self, client: AIOKafkaAdminClient, replication_factor: int | None) -> None:
        self._client = client
        self._replication_factor = replication_factor

    async def ensure(self, topic: str, partitions: int, config: Mapping[str, str] | None = None) -> int:
        if not await self._partitions(topic):
            await self._create(topic, partitions, config)
        elif config:
            await self._warn_unless_compacted(topic)
        while not (count := await self._partitions(topic)):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        return count

    async def _partitions(self, topic: str) -> int:
        # Asking for the topic by name could make the broker create it, with the wrong settings.
        described = await self._client.describe_topics()
        return sum(len(found["partitions"]) for found in described if found["topic"] == topic)

    async def _create(self, topic: str, partitions: int, config: Mapping[str, str] | None) -> None:
        replicas = self._replication_factor or min(3, len((await self._client.describe_cluster())["brokers"]))
        response = await self._client.create_topics([NewTopic(topic, partitions, replicas, topic_configs=config)])
        _, code, message = response.topic_errors[0]
        if for_code(code) is NoError:
            log.info("created a topic", extra={"topic": topic, "partitions": partitions, "replicas": replicas})
        elif for_code(code) is not TopicAlreadyExistsError:
            policy = " and cleanup.policy=compact" if config else ""
            raise KafkaUnavailableError(
                f"topic {topic} is missing and cannot be created ({message or for_code(code).__name__}): "
                f"create it with {partitions} partitions{policy}"
            )

    async def _warn_unless_compacted(self, topic: str) -> None:
        resource = ConfigResource(ConfigResourceType.TOPIC, topic, {"cleanup.policy": None})
        (response,) = await self._client.describe_configs([resource])
        for _, policy, *_ in response.resources[0][-1]:
            if policy != "compact":
                log.error("retention will delete state: set cleanup.policy=compact", extra={"topic": topic})


@asynccontextmanager
async def _admin(cluster: Cluster) -> AsyncIterator[_Admin]:
    await cluster.check_reachable()
    client = AIOKafkaAdminClient(**cluster.client_options)
    try:
        async with cluster.deadline("setting up topics"):
            await client.start()
            yield _Admin(client, cluster.settings.replication_factor)
    finally:
        await close(client.close())
