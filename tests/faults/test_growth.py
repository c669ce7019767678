"""Partitions are added to the quotes topic, and maturities take their state along."""

import asyncio
import json
import signal
from collections import Counter

import psutil
import pytest
from aiokafka.partitioner import murmur2

from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.test_rebalances import owning
from tests.faults.test_undisturbed import kcat
from tests.faults.traffic import as_records, key_of

_MOST_DEATHS = 30


def place(batch, width):
    return (murmur2(key_of(batch[0]).encode()) & 0x7FFFFFFF) % width


async def dies_before_the_end(instance, deployment):
    death = asyncio.create_task(until(instance.process.poll, "the service to die"))
    end = asyncio.create_task(deployment.checkpointed())
    done, waiting = await asyncio.wait([death, end], return_when=asyncio.FIRST_COMPLETED)
    waiting.pop().cancel()
    return done.pop().result() == 9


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


async def grow_twice_with_ticks_waiting(trial, was_read):
    deployment = trial.deployment
    early = trial.take(0.1)
    assert any(place(batch, 4) == place(batch, 6) != place(batch, 5) for batch in early)

    async def send_early():
        for partition in range(4):
            batches = [batch for batch in early if place(batch, 4) == partition]
            await deployment.send(as_records(batches), partition=partition)

    instance = await trial.start()
    if was_read:
        await send_early()
        await deployment.checkpointed()
    await instance.stop()
    await deployment.add_partitions(1)
    await (await trial.start()).stop()
    if not was_read:
        await send_early()
    await trial.send(0.2)
    await deployment.add_partitions(1)
    await trial.send(0.6)


@pytest.mark.parametrize(
    ("was_read", "death"),
    [
        (True, None),
        pytest.param(False, None, marks=pytest.mark.full),
        pytest.param(True, "an_answer", marks=pytest.mark.full),
        pytest.param(False, "an_answer", marks=pytest.mark.full),
    ],
)
async def test_a_maturity_that_is_back_on_its_partition_before_it_has_left_loses_nothing(trial, was_read, death):
    deployment = trial.deployment
    await grow_twice_with_ticks_waiting(trial, was_read)
    # Each instance gets one answer further, so that the deaths meet every step of the way there and back.
    for _ in range(_MOST_DEATHS if death else 0):
        instance = deployment.serve(program=sabotaged(f"death_after_{death}"))
        if not await dies_before_the_end(instance, deployment):
            await instance.stop()
            break
    await trial.start()
    await finish_with_nothing_refused(trial)


@pytest.mark.full
async def test_an_owner_that_slept_through_two_moves_does_not_take_the_maturity_back(trial):
    deployment = trial.deployment
    await grow_twice_with_ticks_waiting(trial, was_read=True)
    sleeper = deployment.serve(program=sabotaged("sleep_before_a_receipt"))
    await until(lambda: psutil.Process(sleeper.process.pid).status() == psutil.STATUS_STOPPED, "the service to freeze")
    await trial.start()
    await deployment.checkpointed()
    sleeper.process.send_signal(signal.SIGCONT)
    await owning(sleeper, 3)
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

    early = {key_of(batch[0]) for batch in trial.traffic.batches[:5]}
    late = next(b for b in reversed(trial.traffic.batches) if key_of(b[0]) in early and place(b, 4) != place(b, 7))
    await deployment.send(as_records([late]), partition=place(late, 4))
    await until(lambda: instance.metric("despd_split_maturities"), "the split to be reported")
    await trial.finish()
    assert [letter["code"] for letter in await deployment.messages("dead_letters")] == ["wrong_partition"]
    density = json.loads(await deployment.redis.hget(deployment.key(f"maturity:{key_of(late[0])}"), "density"))
    assert density["status"] == "degraded"
