import pytest

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.consumer import open_consumer
from despd_stream.service.kafka.producer import open_producer
from despd_stream.service.kafka.topics import ensure_topics
from despd_stream.service.partitions.ownership import Ownership

KEY = "SPXW:2025-05-30"


@pytest.mark.parametrize(
    ("was_owner", "is_refused", "strays"), [(False, True, [3]), (True, True, []), (False, False, [])]
)
async def test_a_book_counts_as_a_stray_only_if_it_is_refused_and_was_never_the_owner(
    deployment, was_owner, is_refused, strays
):
    """A book that is not refused stands for one that a frozen instance gives up in a rebalance when it wakes."""
    cluster = Cluster(deployment.kafka_settings)
    await ensure_topics(cluster)
    async with open_producer(cluster) as producer, open_consumer(cluster, deployment.topic("ledger")) as ledger:
        ownership = Ownership(cluster, producer, ledger, deployment.partitions)

        async def after(*claims):
            await deployment.send([(f"home/{KEY}/{partition}", value) for partition, value in claims], "ledger")
            await ownership.load()
            await ownership.maintain_claims({3: {KEY}})
            await producer.acknowledged()
            await ownership.load()

        assert ownership.admit(KEY, 3) is None
        if was_owner:
            await after((3, b"{}"))
        await after((3, None), (1, b"{}"))
        assert ownership.refusal(KEY, 3)
        if is_refused:
            ownership.note_refused(KEY, 3)
        await after()
        assert (ownership.owning_partition(KEY), ownership.stray_partitions(KEY)) == (1, strays)
