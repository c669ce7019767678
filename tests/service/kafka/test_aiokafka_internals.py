"""These tests fail when a release of aiokafka changes a private part that the service relies on."""

import asyncio
import re
from pathlib import Path

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import NoError, TopicAlreadyExistsError

import despd_stream
from despd_stream.service.kafka import aiokafka_internals as internals
from despd_stream.service.kafka.connection import Cluster


def test_no_other_module_imports_the_inside_of_aiokafka():
    inside = re.compile(r"(from|import) aiokafka\.(?!errors|structs|abc|partitioner)")
    modules = Path(despd_stream.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if inside.search(path.read_text("utf-8"))] == ["aiokafka_internals.py"]


async def test_the_parts_that_are_replaced_or_assigned_still_exist():
    """Python would say nothing if aiokafka stopped reading an attribute that we set, or calling a method of ours."""
    client = AIOKafkaClient()
    assert {"_request_timeout_ms", "_bootstrap_servers", "_retry_backoff", "_conns"} <= vars(client).keys()
    assert {"bootstrap", "get_random_node", "_get_conn"} <= vars(AIOKafkaClient).keys()


async def test_admin_requests_give_topic_ids_and_settings(deployment):
    cluster, topic = Cluster(deployment.kafka_settings), deployment.topic("ledger")
    admin = internals.AdminClient(**cluster.client_options)
    async with cluster.running(admin):
        assert (await admin.metadata([topic])).topics == {}
        for expected in (NoError, TopicAlreadyExistsError):
            assert (await admin.create_topic(topic, 2, 1, {"cleanup.policy": "compact"}))[0] is expected
        while not (found := (await admin.metadata([topic, "missing"])).topics):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        assert found[topic][:2] == (2, 1)
        assert re.fullmatch("[0-9a-f]{32}", found[topic].id)
        assert await admin.topic_config(topic, "cleanup.policy") == {"cleanup.policy": "compact"}
        assert await admin.broker_config("min.insync.replicas") == {"min.insync.replicas": "1"}


@pytest.mark.parametrize("kind", [AIOKafkaProducer, AIOKafkaConsumer])
async def test_a_client_is_cut_off_from_a_broker_that_is_found_silent(deployment, kind):
    cluster = Cluster(deployment.kafka_settings)
    client = kind(**cluster.client_options)
    network = internals._network_client(client)
    async with cluster.running(client):
        node = network.get_random_node()
        assert await network.ready(node)
        address = internals.BrokerAddress(*network.cluster.broker_metadata(node)[1:3])
        cluster.broker_health.faults[address] = "no answer"
        internals.disconnect(client, address)
        assert not await network.ready(node)


async def test_a_producer_stops_although_its_records_cannot_be_sent(deployment):
    await deployment.create_quotes_topic()
    async with AIOKafkaProducer(bootstrap_servers=deployment.kafka, enable_idempotence=True) as producer:
        await producer.send_and_wait(deployment.topic("quotes"), b"sent")
        producer.client.send = lambda *_, **__: asyncio.sleep(3600, None)
        receipt = await producer.send(deployment.topic("quotes"), b"stuck")
        internals.abandon_unsent_records(producer)
        await asyncio.wait_for(producer.stop(), 30)
    assert not receipt.done() or receipt.exception()
