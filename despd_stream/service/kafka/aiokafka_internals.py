"""Asking a broker for the cluster's brokers and topics, with the topics' ids, which aiokafka does not know of."""

from io import BytesIO
from typing import Any, NamedTuple

from aiokafka.errors import IncompatibleBrokerVersion
from aiokafka.protocol.api import RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Boolean, CompactArray, CompactString, Int16, Int32, Schema, TaggedFields

_NO_ID = bytes(16)
_TEXT = CompactString("utf-8")
_TAGS = "tags", TaggedFields


class Topic(NamedTuple):
    partitions: int
    id: str | None
    """It changes when the topic is deleted and created again. Brokers before Kafka 2.8 give none."""


class _Uuid:
    encode = repr = staticmethod(bytes)

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(len(_NO_ID))


class _Response(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    _BROKER = ("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT)
    _PARTITION = (
        *(("error_code", Int16), ("partition", Int32), ("leader", Int32), ("leader_epoch", Int32)),
        *((name, CompactArray(Int32)) for name in ("replicas", "isr", "offline_replicas")),
    )
    _TOPIC = (
        *(("error_code", Int16), ("topic", _TEXT), ("id", _Uuid), ("is_internal", Boolean)),
        *(("partitions", CompactArray(*_PARTITION, _TAGS)), ("operations", Int32)),
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(*_BROKER, _TAGS)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", CompactArray(*_TOPIC, _TAGS)),
        ("operations", Int32),
        _TAGS,
    )


class _Request(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _Response
    SCHEMA = Schema(
        ("topics", CompactArray(("id", _Uuid), ("topic", _TEXT), _TAGS)),
        *((name, Boolean) for name in ("create_topics", "list_cluster_operations", "list_topic_operations")),
        _TAGS,
    )


class Describe(NamedTuple):
    """A request that creates no topic. aiokafka's connections call `prepare` with the versions that a broker takes."""

    topics: list[str]

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions.get(_Request.API_KEY, (0, 0))
        if oldest <= _Request.API_VERSION <= newest:
            return _Request([(_NO_ID, topic, {}) for topic in self.topics], False, False, False, {})
        try:
            return MetadataRequest(self.topics, allow_auto_topic_creation=False).prepare(versions)
        except NotImplementedError as error:
            raise IncompatibleBrokerVersion(str(error)) from None


def topics_of(response: Any) -> dict[str, Topic]:
    """Those that exist and may be seen."""
    return {
        each["topic"]: Topic(len(each["partitions"]), None if each.get("id", _NO_ID) == _NO_ID else each["id"].hex())
        for each in response.to_object()["topics"]
        if each["partitions"]
    }
