import asyncio
import gzip
import json
import signal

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


async def recreate_quotes(trial):
    await trial.deployment.delete("quotes")
    await trial.deployment.create_quotes_topic()


async def test_a_recreated_topic_that_has_grown_past_the_checkpoint_halts_until_the_operator_agrees(trial):
    record = await checkpoint_and_stop(trial)
    await recreate_quotes(trial)
    await trial.send(1)

    instance, said = await halted(trial, record.partition)
    assert "deleted and created again" in said
    await instance.stop()

    # No tick went missing here, so with the checkpoint's state nothing is lost.
    await trial.start("--accept-data-loss")
    await trial.finish()


@pytest.mark.full
async def test_a_topic_recreated_under_a_running_service_halts_it_also_after_a_restart(trial):
    deployment = trial.deployment
    instance = await trial.start()
    await trial.send(0.2)
    await deployment.checkpointed()
    instance.process.send_signal(signal.SIGSTOP)
    await recreate_quotes(trial)
    await trial.send(1)
    instance.process.send_signal(signal.SIGCONT)
    await until(lambda: instance.metric("despd_halted_partitions"), "the partitions to be halted")
    await instance.stop()
    assert "deleted and created again" in (await halted(trial, 0))[1]


def as_release_0_1_0_wrote(value, further):
    document = json.loads(gzip.decompress(value))
    old = {"v": 1, "offset": document["offset"] + further, "maturities": document["maturities"]}
    return gzip.compress(json.dumps(old).encode())


@pytest.mark.full
async def test_an_old_checkpoint_past_the_end_stays_halted_when_the_topic_has_grown(trial):
    record = await checkpoint_and_stop(trial)
    old = as_release_0_1_0_wrote(record.value, further=3)
    await trial.deployment.send([(record.key.decode(), old)], "checkpoints", record.partition)
    instance, said = await halted(trial, record.partition)
    assert "past the end" in said
    await instance.stop()
    await trial.send(1)
    assert "truncated or recreated" in (await halted(trial, record.partition))[1]


@pytest.mark.full
async def test_redis_gets_all_of_a_results_topic_that_was_recreated_and_has_grown_past_its_place(trial):
    deployment = trial.deployment
    await checkpoint_and_stop(trial)
    await deployment.delete("results")
    instance = deployment.serve(DESPD_REDIS__PREFIX="elsewhere")
    await trial.send(1, seconds=5)
    await deployment.checkpointed()
    await instance.stop()
    await trial.start()
    expected = sum(each["type"] == "alert" for each in trial.traffic.replayed)

    async def has_every_alert():
        return await deployment.redis.xlen(deployment.key("alerts")) == expected

    await until(has_every_alert, "Redis to have every alert")


@pytest.mark.full
async def test_a_topic_that_lost_its_tail_and_has_grown_again_halts_until_the_operator_agrees(outage_trial, own_kafka):
    trial = outage_trial
    record = await checkpoint_and_stop(trial)
    await asyncio.to_thread(own_kafka.stop, signal.SIGKILL)
    # As when a disk loses what it had not written. The topic keeps its id.
    for file in (own_kafka.folder / "data" / f"{trial.deployment.topic('quotes')}-{record.partition}").glob("0*"):
        file.unlink()
    await asyncio.to_thread(own_kafka.start)
    await trial.send(1)

    instance, said = await halted(trial, record.partition)
    assert "truncated or recreated" in said
    await instance.stop()
    await trial.start("--accept-data-loss")
    await trial.finish()
