"""Creates missing topics with the settings that the brokers allow, and notices when a topic is changed."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidReplicationFactorError,
    InvalidRequestError,
    NoError,
    PolicyViolationError,
    TopicAlreadyExistsError,
)

from despd_stream.service.kafka.aiokafka_internals import AdminClient, Topic
from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError

log = logging.getLogger(__name__)

_REPLICAS = 3
_RETRY_SECONDS = 0.1
_COMPACTED = {"cleanup.policy": "compact"}
# Recovery reads these topics whole, and Kafka never compacts the segment that is being written: keep that short.
# Hosted services set floors to these or forbid them, so each has its values from best to worst.
_QUICK_TO_READ = {
    "segment.ms": (600_000, 3_600_000, 14_400_000),
    "segment.bytes": (4 << 20, 16 << 20, 50 << 20, 100 << 20),
    "min.cleanable.dirty.ratio": (0.1,),
    "delete.retention.ms": (3_600_000,),
}
_REFUSED_SETTING = (PolicyViolationError, InvalidConfigurationError, InvalidRequestError)


class TopicChangedError(KafkaUnavailableError):
    """A topic was deleted, truncated or given more partitions. What has been read from it so far is still sound."""


async def ensure_quotes_topic(cluster: Cluster) -> None:
    """Create the quotes topic if it is missing."""
    async with open_admin(cluster) as admin:
        await admin.ensure(cluster.settings.quotes_topic, cluster.settings.partitions)


async def ensure_topics(cluster: Cluster) -> dict[str, int]:
    """Create the service's topics that are missing, and return the number of partitions of each topic."""
    async with open_admin(cluster) as admin:
        return {name: topic.partitions for name, topic in (await admin.ensure_all()).items()}


class Admin:
    """Sets up and inspects the service's topics."""

    def __init__(self, cluster: Cluster, client: AdminClient) -> None:
        self._cluster = cluster
        self._client = client

    async def ensure_all(self) -> dict[str, Topic]:
        """Create those of the service's five topics that are missing, and describe each by its name."""
        settings = self._cluster.settings
        quotes = await self.ensure(settings.quotes_topic, settings.partitions)
        return {
            settings.quotes_topic: quotes,
            settings.results_topic: await self.ensure(settings.results_topic, quotes.partitions),
            settings.dead_letters_topic: await self.ensure(settings.dead_letters_topic, 1),
            settings.checkpoints_topic: await self.ensure(settings.checkpoints_topic, quotes.partitions, compact=True),
            settings.ledger_topic: await self.ensure(settings.ledger_topic, 1, compact=True),
        }

    async def ensure(self, topic: str, partitions: int, compact: bool = False) -> Topic:
        """Create a topic if it is missing, or else warn of settings that put its data at risk."""
        async with self._cluster.deadline(f"setting up the topic {topic}"):
            brokers, found = await self._client.metadata([topic])
            if topic not in found:
                await self._create(topic, partitions, compact, len(brokers))
            else:
                self._check_replicas(topic, found[topic].replicas, len(brokers))
                if compact:
                    await self._check_compacted(topic)
            while not (found := (await self._client.metadata([topic])).topics):  # noqa: ASYNC110
                await asyncio.sleep(_RETRY_SECONDS)
        return found[topic]

    async def describe(self, topics: list[str]) -> dict[str, Topic]:
        """Return those of the topics that exist and may be seen."""
        async with self._cluster.deadline("asking about the topics"):
            return (await self._client.metadata(topics)).topics

    async def check_unchanged(self, topics: Mapping[str, Topic]) -> None:
        """Raise TopicChangedError if one of these topics has since been deleted or given more partitions."""
        found = await self.describe(list(topics))
        for name, was in topics.items():
            now = found.get(name)
            if now is None or now.id != was.id:
                raise TopicChangedError(f"the topic {name} has been deleted")
            if now.partitions > was.partitions:
                raise TopicChangedError(f"the topic {name} has grown to {now.partitions} partitions")

    async def _create(self, topic: str, partitions: int, compact: bool, brokers: int) -> None:
        """Create a topic, with the best settings that the brokers accept. Raise with the remedy if they refuse."""
        required = _COMPACTED if compact else {}
        replicas = self._cluster.settings.replication_factor or await self._replicas(topic, required, brokers)
        config = required | ({name: str(values[0]) for name, values in _QUICK_TO_READ.items()} if compact else {})
        error, message = await self._client.create_topic(topic, partitions, replicas, config)
        if compact and error in _REFUSED_SETTING:
            config = required | await self._allowed_settings(topic, partitions, replicas)
            error, message = await self._client.create_topic(topic, partitions, replicas, config)
        if error is NoError:
            facts = {"topic": topic, "partitions": partitions, "replicas": replicas, "settings": config}
            log.info("created a topic", extra=facts)
            if compact and not {"segment.ms", "segment.bytes"} & config.keys():
                log.warning(
                    f"the brokers refuse a small segment size for {topic}, so it will be compacted later and recovery "
                    "will take longer"
                )
        elif error is not TopicAlreadyExistsError:
            remedy = f"create it with {partitions} partitions{' and cleanup.policy=compact' if compact else ''}"
            if error is InvalidReplicationFactorError:
                remedy = f"start {replicas} brokers, or set a lower kafka.replication_factor"
            raise KafkaUnavailableError(
                f"topic {topic} is missing and cannot be created ({message or error.__name__}): {remedy}"
            )

    async def _replicas(self, topic: str, config: Mapping[str, str], brokers: int) -> int:
        """Choose a replication factor. Some brokers may be down, so the cluster's settings count too."""
        names = "default.replication.factor", "min.insync.replicas", "offsets.topic.replication.factor"
        stated = await self._client.broker_config(*names)
        default, in_sync, of_offsets = (int(stated.get(name, 1)) for name in names)
        least = max(default, in_sync, min(max(of_offsets, brokers), _REPLICAS))
        # A broker that has been up before can be given replicas while it is away.
        for replicas in range(_REPLICAS, least, -1):
            if (await self._client.create_topic(topic, 1, replicas, config, validate_only=True))[0] is NoError:
                return replicas
        if not stated and least < _REPLICAS:
            log.warning(
                f"cannot find out how many brokers the cluster is meant to have, so {topic} gets {least} replicas; "
                "set kafka.replication_factor to choose another number"
            )
        return least

    async def _allowed_settings(self, topic: str, partitions: int, replicas: int) -> dict[str, str]:
        """Find the best value of each setting in `_QUICK_TO_READ` that the brokers accept."""
        allowed: dict[str, str] = {}
        for name, values in _QUICK_TO_READ.items():
            for value in values:
                config = _COMPACTED | allowed | {name: str(value)}
                if (await self._client.create_topic(topic, partitions, replicas, config, validate_only=True))[
                    0
                ] is NoError:
                    allowed[name] = str(value)
                    break
        return allowed

    def _check_replicas(self, topic: str, replicas: int, brokers: int) -> None:
        if replicas < (self._cluster.settings.replication_factor or min(brokers, _REPLICAS)):
            log.warning(
                f"{topic} has only {replicas} replicas, so the loss of one broker may stop it; add replicas to the "
                "topic"
            )

    async def _check_compacted(self, topic: str) -> None:
        policy = (await self._client.topic_config(topic, "cleanup.policy")).get("cleanup.policy")
        if policy is None:
            problem = f"cannot check that {topic} has cleanup.policy=compact, without which retention will delete state"
            log.warning(
                f"{problem}; check that setting yourself, or allow DescribeConfigs on the topic", extra={"topic": topic}
            )
        elif policy != "compact":
            log.error(
                "the topic is not compacted, so retention will delete state: set cleanup.policy=compact",
                extra={"topic": topic},
            )


@asynccontextmanager
async def open_admin(cluster: Cluster) -> AsyncIterator[Admin]:
    client = AdminClient(**cluster.client_options)
    async with cluster.running(client):
        yield Admin(cluster, client)
