"""Creating the topics that are missing with what the brokers allow, and checking those that are there."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidReplicationFactorError,
    InvalidRequestError,
    KafkaError,
    NoError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    for_code,
)
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from despd_stream.service.kafka.aiokafka_internals import Describe, Topic, topics_of
from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError, close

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


async def ensure_quotes_topic(cluster: Cluster) -> None:
    async with open_admin(cluster) as admin:
        await admin.ensure(cluster.settings.quotes_topic, cluster.settings.partitions)


async def ensure_topics(cluster: Cluster) -> dict[str, int]:
    """Make every topic of the service exist. Returns the number of partitions of each."""
    async with open_admin(cluster) as admin:
        return {name: topic.partitions for name, topic in (await admin.ensure_all()).items()}


class Admin:
    def __init__(self, cluster: Cluster, client: Any) -> None:
        self._cluster = cluster
        self._client = client

    async def ensure_all(self) -> dict[str, Topic]:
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
        async with self._cluster.deadline(f"setting up the topic {topic}"):
            described = await self._ask(Describe([topic]))
            if topic not in topics_of(described):
                await self._create(topic, partitions, compact, [broker[0] for broker in described.brokers])
            else:
                self._check_replicas(topic, described)
                if compact:
                    await self._check_compacted(topic)
            while not (found := topics_of(await self._ask(Describe([topic])))):  # noqa: ASYNC110
                await asyncio.sleep(_RETRY_SECONDS)
        return found[topic]

    async def describe(self, topics: list[str]) -> dict[str, Topic]:
        async with self._cluster.deadline("asking about the topics"):
            return topics_of(await self._ask(Describe(topics)))

    async def _create(self, topic: str, partitions: int, compact: bool, brokers: list[int]) -> None:
        required = _COMPACTED if compact else {}
        replicas = self._cluster.settings.replication_factor or await self._replicas(topic, required, brokers)
        config = required | ({name: str(values[0]) for name, values in _QUICK_TO_READ.items()} if compact else {})
        error, message = await self._request_topic(topic, partitions, replicas, config)
        if compact and error in _REFUSED_SETTING:
            config = required | await self._allowed_settings(topic, partitions, replicas)
            error, message = await self._request_topic(topic, partitions, replicas, config)
        if error is NoError:
            facts = {"topic": topic, "partitions": partitions, "replicas": replicas, "settings": config}
            log.info("created a topic", extra=facts)
            if compact and not {"segment.ms", "segment.bytes"} & config.keys():
                log.warning(f"the brokers allow {topic} no short segments, so recovery will take longer")
        elif error is not TopicAlreadyExistsError:
            remedy = f"create it with {partitions} partitions{' and cleanup.policy=compact' if compact else ''}"
            if error is InvalidReplicationFactorError:
                remedy = f"start {replicas} brokers, or set a lower kafka.replication_factor"
            raise KafkaUnavailableError(
                f"topic {topic} is missing and cannot be created ({message or error.__name__}): {remedy}"
            )

    async def _replicas(self, topic: str, config: Mapping[str, str], brokers: list[int]) -> int:
        """The brokers that are up may not be all, but their settings tell how many the cluster is meant to have."""
        names = "default.replication.factor", "min.insync.replicas", "offsets.topic.replication.factor"
        stated = await self._settings(ConfigResourceType.BROKER, self._client.get_random_node(), *names)
        default, in_sync, of_offsets = (int(stated.get(name, 1)) for name in names)
        least = max(default, in_sync, min(max(of_offsets, len(brokers)), _REPLICAS))
        # A broker that has been up before can be given replicas while it is away.
        for replicas in range(_REPLICAS, least, -1):
            if (await self._request_topic(topic, 1, replicas, config, only_ask=True))[0] is NoError:
                return replicas
        if not stated and least < _REPLICAS:
            log.warning(f"cannot check how many brokers the cluster is meant to have: {topic} gets {least} replicas")
        return least

    async def _allowed_settings(self, topic: str, partitions: int, replicas: int) -> dict[str, str]:
        allowed: dict[str, str] = {}
        for name, values in _QUICK_TO_READ.items():
            for value in values:
                config = _COMPACTED | allowed | {name: str(value)}
                if (await self._request_topic(topic, partitions, replicas, config, only_ask=True))[0] is NoError:
                    allowed[name] = str(value)
                    break
        return allowed

    async def _request_topic(
        self, topic: str, partitions: int, replicas: int, config: Mapping[str, str], only_ask: bool = False
    ) -> tuple[type[KafkaError], str | None]:
        wanted: list[Any] = [(topic, partitions, replicas, [], list(config.items()))]
        request = CreateTopicsRequest(wanted, self._client._request_timeout_ms, validate_only=only_ask)
        while True:
            _, code, message = (await self._ask(request, to_controller=True)).topic_errors[0]
            if not for_code(code).retriable:
                return for_code(code), message
            await self._catch_up()

    def _check_replicas(self, topic: str, described: Any) -> None:
        replicas = min(len(partition["replicas"]) for partition in described.to_object()["topics"][0]["partitions"])
        if replicas < (self._cluster.settings.replication_factor or min(len(described.brokers), _REPLICAS)):
            log.warning(f"{topic} has only {replicas} replicas, so the loss of one broker may stop it: add some")

    async def _check_compacted(self, topic: str) -> None:
        policy = (await self._settings(ConfigResourceType.TOPIC, topic, "cleanup.policy")).get("cleanup.policy")
        if policy is None:
            problem = f"cannot check that {topic} has cleanup.policy=compact, without which retention will delete state"
            log.warning(f"{problem}: see to it, or allow DescribeConfigs on the topic", extra={"topic": topic})
        elif policy != "compact":
            log.error("retention will delete state: set cleanup.policy=compact", extra={"topic": topic})

    async def _settings(self, kind: ConfigResourceType, name: Any, *wanted: str) -> dict[str, str]:
        """Those that the brokers will tell. A broker's own are known to that broker alone."""
        request = DescribeConfigsRequest([(kind, str(name), list(wanted))], False)
        if kind is ConfigResourceType.BROKER:
            response = await self._client.send(name, request)
        else:
            response = await self._ask(request)
        return {setting: value for setting, value, *_ in response.resources[0][-1] if value is not None}

    async def _ask(self, request: Any, to_controller: bool = False) -> Any:
        """Any broker will do, and it is asked again until one answers."""
        while True:
            controller = self._client.cluster.controller if to_controller else None
            try:
                return await self._client.send(
                    controller.nodeId if controller else self._client.get_random_node(), request
                )
            except KafkaError as error:
                if not error.retriable:
                    raise
            await self._catch_up()

    async def _catch_up(self) -> None:
        await asyncio.sleep(_RETRY_SECONDS)
        await self._client.force_metadata_update()


@asynccontextmanager
async def open_admin(cluster: Cluster) -> AsyncIterator[Admin]:
    client = AIOKafkaClient(**cluster.client_options)
    try:
        async with cluster.attending(client):
            async with cluster.deadline("connecting"):
                await client.bootstrap()
            yield Admin(cluster, client)
    finally:
        await close(client.close())
