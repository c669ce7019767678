import gzip
import json

import pytest

from scripts.deployment import until


async def checkpoint_and_stop(trial):
    """Returns the newest checkpoint record of a partition that has had quotes."""
    instance = await trial.start()
    await trial.send(0.3)
    await trial.deployment.checkpointed()
    await instance.stop()
    records = await trial.deployment.records("checkpoints")
    live = {record.key: record for record in records}.values()
    return max((record for record in live if record.value), key=lambda record: len(record.value))


async def halted(trial, partition):
    """Start an instance, and return it with what it says of the partition."""
    instance = trial.deployment.serve()

    async def problem():
        return (await instance.problems()).get(f"partition {partition}")

    said = await until(problem, "the partition to be halted")
    assert said in instance.log()
    assert "--accept-data-loss" in said
    return instance, said


def from_a_newer_release(value):
    return gzip.compress(json.dumps(json.loads(gzip.decompress(value)) | {"v": 2}).encode())


@pytest.mark.parametrize(
    ("damage", "cause"),
    [(lambda value: value[:-20], "corrupt"), (from_a_newer_release, "newer release"), (lambda _: None, "missing")],
    ids=["corrupt", "newer", "missing"],
)
async def test_an_unusable_checkpoint_halts_its_partition_until_the_operator_agrees(trial, damage, cause):
    deployment = trial.deployment
    record = await checkpoint_and_stop(trial)
    await deployment.send([(record.key.decode(), damage(record.value))], "checkpoints", record.partition)
    written = [each for each in await deployment.records("checkpoints") if each.partition == record.partition]

    instance, said = await halted(trial, record.partition)
    assert cause in said
    await trial.send(0.5)
    await until(lambda: instance.metric("despd_fits_total"), "the other partitions to go on")
    assert await instance.metric("despd_halted_partitions") == 1
    assert await instance.stop() == 0
    assert [each for each in await deployment.records("checkpoints") if each.partition == record.partition] == written

    # The quotes are all still there, so starting afresh loses nothing.
    instance = await trial.start("--accept-data-loss")
    assert cause in instance.log()
    await trial.finish()


async def test_offsets_lost_to_retention_halt_the_partition_until_the_operator_agrees(trial):
    deployment = trial.deployment
    record = await checkpoint_and_stop(trial)
    await trial.send(0.4)
    await deployment.expire("quotes")

    instance, said = await halted(trial, record.partition)
    assert "lost to retention" in said
    await instance.stop()

    instance = await trial.start("--accept-data-loss")
    await trial.send(1)
    await deployment.settled()
    assert "lost to retention" in instance.log()
    published = {result["id"] for result in await deployment.messages()}
    first_pits = {each["id"] for each in trial.traffic.replayed if each.get("final") and each["rule"] == "first"}
    assert first_pits
    assert first_pits <= published, "anchors from before the gap are kept"
