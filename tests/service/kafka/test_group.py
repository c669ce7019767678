import asyncio

from aiokafka import AIOKafkaProducer

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.group import open_group_member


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
