"""aiokafka's own tests stop at Kafka 2.8, so this one shows that it works with the broker that we run."""

import asyncio

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic


async def test_producer_and_group_consumer_carry_on_over_a_broker_restart(own_kafka, namespace):
    address = own_kafka.address
    admin = AIOKafkaAdminClient(bootstrap_servers=address)
    await admin.start()
    await admin.create_topics([NewTopic(namespace, num_partitions=2, replication_factor=1)])
    await admin.close()

    async with (
        AIOKafkaProducer(bootstrap_servers=address, enable_idempotence=True) as producer,
        AIOKafkaConsumer(
            namespace, bootstrap_servers=address, group_id=namespace, auto_offset_reset="earliest"
        ) as consumer,
    ):
        await producer.send_and_wait(namespace, b"before", partition=0)
        assert (await consumer.getone()).value == b"before"
        await consumer.commit()

        await asyncio.to_thread(own_kafka.stop)
        await asyncio.to_thread(own_kafka.start)

        await producer.send_and_wait(namespace, b"after", partition=1)
        assert (await consumer.getone()).value == b"after"
