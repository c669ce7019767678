"""Three brokers with `min.insync.replicas=2`, of which one dies or falls silent for good."""

import asyncio

import pytest

from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError
from despd_stream.service.kafka.topics import ensure_topics
from scripts.clusters import KafkaCluster
from scripts.deployment import deploy
from tests.faults import brokers
from tests.faults.flow import flowing
from tests.faults.test_rebalances import owning
from tests.faults.trial import run_trial
from tests.servers import QUICK

FULL = pytest.mark.full


@pytest.fixture(scope="module")
def cluster(full, tmp_path_factory):
    """The first test finds it new, with one broker that has never been up."""
    hasty = {"broker.heartbeat.interval.ms": "500", "broker.session.timeout.ms": "4000"}
    cluster = KafkaCluster(tmp_path_factory.mktemp("cluster"), {} if full else hasty)
    try:
        for node in cluster.servers[:2]:
            node.launch()
        yield cluster
    finally:
        cluster.__exit__()


@pytest.fixture
async def trial(cluster, full, own_redis, traffic, tmp_path):
    await brokers.made_whole(cluster)
    async with deploy(cluster.address, own_redis.url, tmp_path, partitions=4) as deployment:
        # At full length the service has its default timings too.
        deployment.environment |= {} if full else QUICK
        try:
            async with run_trial(deployment, traffic) as trial:
                yield trial
        finally:
            await asyncio.to_thread(cluster.start)


async def test_topics_wait_for_a_broker_that_is_late_and_get_three_replicas(cluster, tmp_path):
    for node in cluster.servers[:2]:
        await asyncio.to_thread(node.start)
    async with deploy(cluster.address, "redis://unused.invalid", tmp_path, partitions=2) as deployment:
        with pytest.raises(KafkaUnavailableError, match="start 3 brokers"):
            await ensure_topics(Cluster(deployment.kafka_settings))
        await brokers.made_whole(cluster)
        for topic in await ensure_topics(Cluster(deployment.kafka_settings)):
            assert {len(each["replicas"]) for each in await brokers.partitions(cluster.servers[0], topic)} <= {3}
        assert {len(each["replicas"]) for each in await brokers.partitions(cluster.servers[0])} == {3}


@pytest.mark.parametrize(
    ("fault", "role"),
    [
        pytest.param(fault, role, marks=[] if (fault, role) == (brokers.silence, brokers.leader) else FULL)
        for fault in (brokers.silence, brokers.kill)
        for role in (brokers.leader, brokers.coordinator, brokers.controller)
    ],
)
async def test_a_broker_that_is_gone_for_good_costs_seconds_and_is_named(trial, cluster, full, fault, role):
    deployment = trial.deployment
    instances = [deployment.serve() for _ in range(2 if full else 1)]
    await asyncio.gather(*(owning(instance, 4 // len(instances)) for instance in instances))
    async with flowing(trial) as flow:
        node = await role(cluster, deployment)
        await fault(node)
        deployment.kafka = await brokers.written_off(cluster, node)
        # A commit shows that the group has settled, so that no rebalance is still to come.
        await deployment.checkpointed()
    flow.check()
    await trial.finish()
    for instance in instances:
        assert f"without the Kafka broker at {node.address}" in instance.log()
        await instance.ready()


@FULL
async def test_serve_and_feed_start_while_a_broker_is_silent(trial, cluster):
    deployment, node = trial.deployment, cluster.servers[0]
    await deployment.create_quotes_topic()
    node.silence()
    instance = deployment.serve()
    fed = await deployment.run("feed", trial.traffic.file)
    assert fed.returncode == 0, fed.stderr
    assert node.address in fed.stderr
    deployment.kafka = await brokers.written_off(cluster, node)
    trial.take(1)
    await trial.finish()
    assert node.address in instance.log()
    found = await brokers.partitions(cluster.servers[1], deployment.topic("ledger"))
    assert [len(each["replicas"]) for each in found] == [3]
