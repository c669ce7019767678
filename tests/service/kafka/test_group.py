import asyncio

from aiokafka import AIOKafkaProducer

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.group import open_group_member
from scripts.deployment import until


async def test_records_that_unpack_to_much_come_a_few_at_a_time_and_partitions_take_turns(deployment):
    await deployment.create_quotes_topic()
    async with AIOKafkaProducer(bootstrap_servers=deployment.kafka, compression_type="gzip") as producer:
        for partition in (0, 1):
            for _ in range(100):
                await producer.send(deployment.topic("quotes"), b" " * 100_000, partition=partition)

    async with open_group_member(Cluster(deployment.kafka_settings)) as member:
        assigned = asyncio.Event()
        member.join(lambda _: assigned.set(), lambda: asyncio.create_task(asyncio.sleep(0)))
        await assigned.wait()
        offsets, turns = {0: [], 1: []}, []
        for partition in offsets:
            member.resume(partition, 0)
        while sum(map(len, offsets.values())) < 200:
            batches = await member.fetch()
            assert sum(map(len, batches.values())) <= 25
            for partition, records in batches.items():
                offsets[partition] += [record.offset for record in records]
                turns.append(partition)
    assert offsets[0] == offsets[1] == list(range(100))
    assert set(turns[:2]) == {0, 1}


async def test_a_throttled_partition_waits_while_another_is_read_and_a_paused_one_is_never_resumed(deployment):
    for partition in (0, 1):
        await deployment.send([(None, b"first")], partition=partition)
    async with open_group_member(Cluster(deployment.kafka_settings)) as member:
        assigned = asyncio.Event()
        member.join(lambda _: assigned.set(), lambda: asyncio.ensure_future(asyncio.sleep(0)))
        await assigned.wait()
        member.resume(0, 0)
        member.resume(1, 0)
        member.throttle([0])
        assert (await until(member.fetch, "the other partition")).keys() == {1}
        assert await member.fetch() == {}
        member.throttle([])
        assert (await until(member.fetch, "the throttled partition")).keys() == {0}

        member.throttle([0])
        member.pause()
        member.throttle([])
        await deployment.send([(None, b"second")], partition=0)
        assert await member.fetch() == {}
