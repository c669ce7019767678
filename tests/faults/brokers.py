"""Which broker of a cluster has which role, as those that answer tell it."""

import asyncio
import signal
from contextlib import suppress

from aiokafka.conn import create_conn
from aiokafka.errors import KafkaError
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.metadata import MetadataRequest

from scripts.deployment import until
from scripts.servers import HOST


async def ask(node, request):
    async def answer():
        with suppress(OSError, KafkaError):
            connection = await create_conn(HOST, node.port, request_timeout_ms=5000)
            try:
                return [(await connection.send(request)).to_object()]
            finally:
                connection.close()

    return (await until(answer, f"the broker at {node.address} to answer"))[0]


async def partitions(node, topic=None):
    topics = (await ask(node, MetadataRequest(topic and [topic], False)))["topics"]
    return [partition for each in topics for partition in each["partitions"]]


async def leader(cluster, deployment):
    """Of the partition of the quotes topic that has the most records."""
    ends = await deployment.ends("quotes")
    busiest = max(ends, key=ends.get)
    found = await partitions(cluster.servers[0], busiest.topic)
    return cluster.nodes[next(each["leader"] for each in found if each["partition"] == busiest.partition)]


async def coordinator(cluster, deployment):
    return cluster.nodes[(await ask(cluster.servers[0], FindCoordinatorRequest(deployment.name, 0)))["coordinator_id"]]


async def controller(cluster, _):
    return cluster.controller()


async def kill(node):
    await asyncio.to_thread(node.stop, signal.SIGKILL)


async def silence(node):
    node.silence()


async def written_off(cluster, node):
    """Wait until no other broker lists this one, and return their addresses."""
    others = [other for other in cluster.servers if other is not node]

    async def is_unlisted():
        listed = [await ask(other, MetadataRequest([])) for other in others]
        return all(broker["port"] != node.port for each in listed for broker in each["brokers"])

    await until(is_unlisted, "the cluster to give up on a broker")
    return ",".join(other.address for other in others)


async def made_whole(cluster):
    await asyncio.to_thread(cluster.start)

    async def is_in_step():
        listed = [len((await ask(node, MetadataRequest([])))["brokers"]) for node in cluster.servers]
        found = [each for node in cluster.servers for each in await partitions(node)]
        return listed == [3, 3, 3] and all(len(each["isr"]) == len(each["replicas"]) for each in found)

    await until(is_in_step, "every replica to be in step")
