import gzip
import json
import random
from pathlib import Path

import pytest

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.producer import open_producer
from despd_stream.service.kafka.topics import ensure_topics, open_admin
from despd_stream.service.partitions.checkpoints import Checkpoint, CheckpointError, CheckpointStore, Fingerprint

RELEASED = Path(__file__).parents[2] / "released"


@pytest.fixture
async def new_store(deployment):
    """Makes the store of a new owner."""
    cluster = Cluster(deployment.kafka_settings)
    await ensure_topics(cluster)
    async with open_producer(cluster) as producer:
        yield lambda: CheckpointStore(cluster, producer, deployment.partitions)


async def loaded(new_store, partition=0):
    return Checkpoint.decode((await new_store().load([partition]))[partition])


def large(offset):
    return Checkpoint(offset, {"SPXW:2025-05-02": {"book": random.Random(offset).randbytes(1_500_000).hex()}})


async def test_a_checkpoint_larger_than_a_record_comes_back_whole(new_store):
    await new_store().save(0, large(7))
    assert await loaded(new_store) == large(7)


async def test_a_state_snapshot_larger_than_a_record_comes_back_whole_and_is_no_checkpoint(new_store):
    name = "SPXW:2025-05-02/to-0"
    await new_store().save_snapshot(0, name, large(7))
    assert await new_store().load([0]) == {}
    await new_store().save(0, Checkpoint(9, {}))
    assert Checkpoint.decode((await new_store().load_snapshots(0, [name]))[name]) == large(7)


async def test_a_checkpoint_cut_short_by_a_crash_gives_way_to_the_one_before(new_store, deployment):
    await new_store().save(0, Checkpoint(5, {}))
    await new_store().save(0, large(9))
    last_part = (await deployment.records("checkpoints"))[-1]
    await deployment.send([(last_part.key.decode(), None)], "checkpoints", 0)
    assert await loaded(new_store) == Checkpoint(5, {})


async def test_a_former_owners_late_checkpoint_does_not_replace_a_further_one(new_store):
    former, owner = new_store(), new_store()
    await former.save(0, Checkpoint(5, {}))
    await owner.load([0])
    await owner.save(0, Checkpoint(20, {}))
    await former.save(0, Checkpoint(8, {}))
    assert (await loaded(new_store)).offset == 20


async def test_saving_deletes_earlier_checkpoints_of_that_partition_alone(new_store, deployment):
    store, neighbour = new_store(), deployment.partitions
    await store.save(neighbour, Checkpoint(1, {}))
    await store.save(0, Checkpoint(2, {}))
    store = new_store()
    await store.load([0])
    await store.save(0, Checkpoint(3, {}))
    await store.save(neighbour + 1, Checkpoint(4, {}))

    live = {record.key: record.value for record in await deployment.records("checkpoints")}
    assert sorted(Checkpoint.decode(value).offset for value in live.values() if value) == [1, 3, 4]


def test_any_changed_or_missing_byte_of_the_content_is_noticed():
    data = Checkpoint(3, {"SPXW:2025-05-02": {"v": 1}}).encode()
    gzip_header = 10
    for index in range(gzip_header, len(data)):
        for damaged in (data[:index], data[:index] + bytes([data[index] ^ 1]) + data[index + 1 :]):
            with pytest.raises(CheckpointError, match="corrupt"):
                Checkpoint.decode(damaged)


async def of_this_topic(checkpoint, deployment):
    """A checkpoint that names its topic and last record would rightly halt on any other."""
    document = json.loads(gzip.decompress(checkpoint))
    if "topic_id" not in document:
        return checkpoint
    async with open_admin(Cluster(deployment.kafka_settings)) as admin:
        topic = (await admin.ensure_all())[deployment.topic("quotes")]
    last = Fingerprint.of((await deployment.records("quotes"))[document["offset"] - 1])
    return gzip.compress(json.dumps(document | {"topic_id": topic.id, "last": last}).encode())


@pytest.mark.parametrize("release", sorted(path.name for path in RELEASED.glob("[0-9]*")))
async def test_a_released_checkpoint_resumes_with_its_book_anchor_and_warm_start(deployment, release):
    """`released/record_later.py` adds a folder for each release. Never change the folder of an earlier one."""
    checkpoint = (RELEASED / release / "checkpoint.json.gz").read_bytes()
    story = json.loads((RELEASED / release / "synthetic.json").read_text())
    await ensure_topics(Cluster(deployment.kafka_settings))
    key = story["checkpoint_key"].format(group=deployment.name, topic=deployment.topic("quotes"))
    covered = [b"covered by the checkpoint"] * story["offset"]
    values = covered + [json.dumps(event).encode() for event in story["later_events"]]
    await deployment.send([(None, value) for value in values], partition=0)
    await deployment.send([(key, await of_this_topic(checkpoint, deployment))], "checkpoints", 0)

    await deployment.serve().ready()
    await deployment.checkpointed()

    results = await deployment.messages()
    *_, density = (result for result in results if result["type"] == "density")
    assert density["fit"]["warm"]
    assert density["percentiles"] == pytest.approx(story["percentiles"], abs=0.1 * density["sd"])
    final = {result["id"]: result["z"] for result in results if result.get("final")}
    assert final == pytest.approx(story["final_pits"])
    assert await deployment.messages("dead_letters") == []
