"""Partitions are added to the quotes topic, and maturities take their state along."""

import asyncio
import json
from collections import Counter

import pytest
from aiokafka.partitioner import murmur2

from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.test_rebalances import owning
from tests.faults.test_undisturbed import kcat
from tests.faults.traffic import as_records, key_of


async def finish_with_nothing_refused(trial):
    await trial.finish()
    deployment = trial.deployment
    places = {(record.key, record.partition) for record in await deployment.records("quotes")}
    assert len(places) > len({key for key, _ in places}), "no maturity has moved"
    assert await deployment.messages("dead_letters") == []
    densities = [each for each in await deployment.messages() if each["type"] == "density"]
    assert not [warning for each in densities for warning in each["warnings"] if "partition" in warning]


async def test_maturities_move_with_no_alert_lost_or_repeated(trial, full):
    deployment = trial.deployment
    instances = [deployment.serve() for _ in range(2 if full else 1)]
    await asyncio.gather(*(owning(instance, 4 // len(instances)) for instance in instances))
    await trial.send(0.3)
    await deployment.checkpointed()
    await deployment.add_partitions(3)
    await finish_with_nothing_refused(trial)

    results = await deployment.messages()
    assert set(Counter(each["id"] for each in results if each["type"] == "alert").values()) == {1}
    assert "has moved here with its state" in "".join(instance.log() for instance in instances)
    assert sum([await instance.metric("despd_assigned_partitions") for instance in instances]) == 7


@pytest.mark.full
async def test_maturities_move_twice_while_the_service_is_down_or_behind(trial):
    deployment = trial.deployment
    instance = await trial.start()
    await instance.stop()
    await trial.send(0.2)
    await deployment.add_partitions(1)
    await trial.send(0.4)
    instance = await trial.start()
    await deployment.add_partitions(2)
    await finish_with_nothing_refused(trial)


@pytest.mark.full
async def test_maturities_move_under_the_hash_of_librdkafka(trial):
    deployment = trial.deployment
    await trial.start()
    for share in (0.3, 1):
        await kcat(deployment, [f"{key_of(batch[0])}|{json.dumps(batch)}" for batch in trial.take(share)], "-K", "|")
        if share < 1:
            await deployment.add_partitions(3)
    await finish_with_nothing_refused(trial)


@pytest.mark.full
@pytest.mark.parametrize("step", ["a_parcel", "an_answer", "a_transfer"])
async def test_a_death_at_any_step_of_a_move_loses_nothing(trial, step):
    deployment = trial.deployment
    instance = await trial.start(program=sabotaged(f"death_after_{step}"))
    await trial.send(0.3)
    await deployment.add_partitions(3)
    await trial.send(0.6)
    assert await until(instance.process.poll, "the service to die") == 9
    await trial.start()
    await finish_with_nothing_refused(trial)


@pytest.mark.full
async def test_a_tick_on_the_old_partition_after_a_move_is_refused_and_marks_the_density(trial):
    deployment = trial.deployment
    instance = await trial.start()
    await trial.send(0.3)
    await deployment.add_partitions(3)
    await trial.send(0.6)
    await deployment.checkpointed()

    def place(batch, width):
        return (murmur2(key_of(batch[0]).encode()) & 0x7FFFFFFF) % width

    early = {key_of(batch[0]) for batch in trial.traffic.batches[:5]}
    late = next(b for b in reversed(trial.traffic.batches) if key_of(b[0]) in early and place(b, 4) != place(b, 7))
    await deployment.send(as_records([late]), partition=place(late, 4))
    await until(lambda: instance.metric("despd_split_maturities"), "the split to be reported")
    await trial.finish()
    assert [letter["code"] for letter in await deployment.messages("dead_letters")] == ["wrong_partition"]
    density = json.loads(await deployment.redis.hget(deployment.key(f"maturity:{key_of(late[0])}"), "density"))
    assert density["status"] == "degraded"
