"""Every use of aiokafka's private parts, so that a new release of aiokafka can break only this module.

The service needs four things that the public interface lacks: the ids of topics, a way to keep clients away from a
broker that has fallen silent, admin requests that are retried on another broker, and a way to stop a producer in an
outage. `tests/service/kafka/test_aiokafka_internals.py` fails when a part that is used here changes.
"""

import asyncio
import random
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress
from io import BytesIO
from typing import Any, NamedTuple, Protocol, TypeAlias

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import CloseReason, create_conn
from aiokafka.errors import IncompatibleBrokerVersion, KafkaConnectionError, KafkaError, for_code
from aiokafka.protocol import types
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest
from aiokafka.protocol.api import RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Boolean, CompactArray, CompactString, Int16, Int32, Schema

_RETRY_SECONDS = 0.1
_NO_TOPIC_ID = bytes(16)
_TEXT = CompactString("utf-8")


class BrokerAddress(NamedTuple):
    """The host and port of a Kafka broker."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "BrokerAddress":
        host, _, port = text.strip().rpartition(":")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Topic(NamedTuple):
    """What a broker says of one topic."""

    partitions: int
    replicas: int
    """Of the partition that has the fewest."""
    id: str | None
    """The id changes when the topic is deleted and created again. Brokers before Kafka 2.8 give none."""


class ClusterMetadata(NamedTuple):
    """The brokers that are up, by node id, and those of the requested topics that exist and may be seen."""

    brokers: dict[int, BrokerAddress]
    topics: dict[str, Topic]


def _tagged(kind: Any, *fields: tuple[str, Any]) -> Any:
    """Build a `Schema` or a `CompactArray` that ends in tagged fields, which 0.14 and 0.15 declare differently."""
    if hasattr(types, "TaggedFields"):
        return kind(*fields, ("tags", types.TaggedFields))
    return kind(*fields, tagged_fields=())


class _TopicIdField:
    """The protocol's UUID type, which aiokafka lacks."""

    encode = repr = staticmethod(bytes)

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(len(_NO_TOPIC_ID))


class _MetadataResponseV10(Response):  # type: ignore[misc]
    """The first version of the Metadata response that carries topic ids."""

    API_KEY, API_VERSION = 3, 10
    _BROKER = ("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT)
    _PARTITION = (
        *(("error_code", Int16), ("partition", Int32), ("leader", Int32), ("leader_epoch", Int32)),
        *((name, CompactArray(Int32)) for name in ("replicas", "isr", "offline_replicas")),
    )
    _TOPIC = (
        *(("error_code", Int16), ("topic", _TEXT), ("id", _TopicIdField), ("is_internal", Boolean)),
        *(("partitions", _tagged(CompactArray, *_PARTITION)), ("operations", Int32)),
    )
    SCHEMA = _tagged(
        Schema,
        ("throttle_time_ms", Int32),
        ("brokers", _tagged(CompactArray, *_BROKER)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _tagged(CompactArray, *_TOPIC)),
        ("operations", Int32),
    )


class _MetadataRequestV10(RequestStruct):  # type: ignore[misc]
    """A request that creates no topic and asks for no authorized operations."""

    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _MetadataResponseV10
    SCHEMA = _tagged(Schema, ("topics", _tagged(CompactArray, ("id", _TopicIdField), ("topic", _TEXT))))

    def encode(self) -> bytes:
        """Write the body by hand, which is the same in every release: each zero is a false flag or no tagged fields."""
        topics = (_NO_TOPIC_ID + _TEXT.encode(name) + bytes(1) for name in self.topics)
        return b"".join([types.UnsignedVarInt32.encode(len(self.topics) + 1), *topics, bytes(4)])


class _NewestMetadataRequest(NamedTuple):
    """aiokafka's connections call `prepare` with the versions of each request that their broker takes."""

    topics: list[str]

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions.get(_MetadataRequestV10.API_KEY, (0, 0))
        if oldest <= _MetadataRequestV10.API_VERSION <= newest:
            return _MetadataRequestV10(topics=self.topics)
        try:
            return MetadataRequest(self.topics, allow_auto_topic_creation=False).prepare(versions)
        except NotImplementedError as error:
            raise IncompatibleBrokerVersion(str(error)) from None


def _read_metadata(response: Any) -> ClusterMetadata:
    topics = {
        each["topic"]: Topic(
            partitions=len(each["partitions"]),
            replicas=min(len(partition["replicas"]) for partition in each["partitions"]),
            id=None if each.get("id", _NO_TOPIC_ID) == _NO_TOPIC_ID else each["id"].hex(),
        )
        for each in response.to_object()["topics"]
        if each["partitions"]
    }
    return ClusterMetadata({broker[0]: BrokerAddress(*broker[1:3]) for broker in response.brokers}, topics)


class BrokerConnection:
    """A connection to one broker, outside any client."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    @classmethod
    async def open(cls, address: BrokerAddress, options: Mapping[str, Any]) -> "BrokerConnection":
        return cls(await create_conn(*address, **options))

    async def list_brokers(self) -> list[BrokerAddress]:
        return list(_read_metadata(await self._connection.send(_NewestMetadataRequest([]))).brokers.values())

    def close(self) -> None:
        self._connection.close()


class AdminClient:
    """Sends admin requests to any broker that answers, and repeats them after errors that may pass."""

    def __init__(self, **options: Any) -> None:
        self.client = AIOKafkaClient(**options)

    async def start(self) -> None:
        await self.client.bootstrap()

    async def stop(self) -> None:
        await self.client.close()

    async def metadata(self, topics: list[str]) -> ClusterMetadata:
        return _read_metadata(await self._send(_NewestMetadataRequest(topics)))

    async def create_topic(
        self, topic: str, partitions: int, replicas: int, config: Mapping[str, str], validate_only: bool = False
    ) -> tuple[type[KafkaError], str | None]:
        """Return the controller's error, which is `NoError` for success, and its message."""
        wanted: list[Any] = [(topic, partitions, replicas, [], list(config.items()))]
        request = CreateTopicsRequest(wanted, self.client._request_timeout_ms, validate_only=validate_only)
        while True:
            _, code, message = (await self._send(request, to_controller=True)).topic_errors[0]
            if not for_code(code).retriable:
                return for_code(code), message
            await self._refresh_metadata()

    async def topic_config(self, topic: str, *names: str) -> dict[str, str]:
        """Return those of a topic's settings that the brokers will tell."""
        request = DescribeConfigsRequest([(ConfigResourceType.TOPIC, topic, list(names))], False)
        return _read_config(await self._send(request))

    async def broker_config(self, *names: str) -> dict[str, str]:
        """Return those of its own settings that one broker will tell. No other broker knows them."""
        node = self.client.get_random_node()
        request = DescribeConfigsRequest([(ConfigResourceType.BROKER, str(node), list(names))], False)
        return _read_config(await self.client.send(node, request))

    async def _send(self, request: Any, to_controller: bool = False) -> Any:
        while True:
            controller = self.client.cluster.controller if to_controller else None
            node = controller.nodeId if controller else self.client.get_random_node()
            try:
                return await self.client.send(node, request)
            except KafkaError as error:
                if not error.retriable:
                    raise
            await self._refresh_metadata()

    async def _refresh_metadata(self) -> None:
        await asyncio.sleep(_RETRY_SECONDS)
        await self.client.force_metadata_update()


def _read_config(response: Any) -> dict[str, str]:
    return {name: value for name, value, *_ in response.resources[0][-1] if value is not None}


KafkaClient: TypeAlias = AIOKafkaConsumer | AIOKafkaProducer | AdminClient


class BrokerHealth(Protocol):
    """What a client needs to know of `broker_health.BrokerHealthMonitor`."""

    faults: dict[BrokerAddress, str]

    async def healthy_broker(self) -> BrokerAddress: ...

    def until_silent(self, address: BrokerAddress) -> AbstractAsyncContextManager[None]: ...


def avoid_silent_brokers(client: KafkaClient, health: BrokerHealth, request_timeout_ms: int) -> None:
    """Make a client that has not yet started treat the brokers in `health.faults` as dead."""
    # Producers and consumers build their own network client, and aiokafka has no way to give them another.
    network = _network_client(client)
    network.__class__, network.health = _HealthAwareClient, health
    network._request_timeout_ms = request_timeout_ms


def disconnect(client: KafkaClient, address: BrokerAddress) -> None:
    """Close a client's connections to one broker, which fails the requests that wait on them."""
    for connection in _network_client(client)._conns.values():
        if (connection.host, connection.port) == address:
            connection.close(CloseReason.CONNECTION_TIMEOUT)


def abandon_unsent_records(producer: AIOKafkaProducer) -> None:
    """Let `producer.stop()` return in an outage, where it would wait for ever for its records to be sent."""
    if (sending := producer._sender.sender_task) is not None:
        sending.cancel()


def _network_client(client: KafkaClient) -> Any:
    return client._client if isinstance(client, AIOKafkaConsumer) else client.client


class _HealthAwareClient(AIOKafkaClient):  # type: ignore[misc]
    """aiokafka's network client, which starts from a healthy broker and never waits for a silent one."""

    health: BrokerHealth

    async def bootstrap(self) -> None:
        while True:
            address = await self.health.healthy_broker()
            self._bootstrap_servers = [str(address)]
            with suppress(TimeoutError, KafkaConnectionError):
                async with self.health.until_silent(address):
                    await super().bootstrap()
                    if self.cluster.brokers():
                        return
            await asyncio.sleep(self._retry_backoff)

    def get_random_node(self) -> int | None:
        brokers = self.cluster.brokers()
        healthy = [each for each in brokers if BrokerAddress(each.host, each.port) not in self.health.faults]
        return random.choice(healthy or list(brokers)).nodeId if brokers else None

    async def _get_conn(self, node_id: int | str, **options: Any) -> Any:
        if (broker := self.cluster.broker_metadata(node_id)) is None:
            return await super()._get_conn(node_id, **options)
        if (address := BrokerAddress(broker.host, broker.port)) not in self.health.faults:
            with suppress(TimeoutError):
                async with self.health.until_silent(address):
                    return await super()._get_conn(node_id, **options)
        self.force_metadata_update()
        return None
