"""Partitions are added to the quotes topic, and maturities take their state along."""

import asyncio
import json
import signal
import time
from collections import Counter

import psutil
import pytest
from aiokafka.partitioner import murmur2

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.topics import ensure_topics
from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.test_lost_state import halted
from tests.faults.test_rebalances import owning
from tests.faults.test_undisturbed import kcat
from tests.faults.traffic import as_records, key_of

_MOST_DEATHS = 60


def place(batch, count):
    return (murmur2(key_of(batch[0]).encode()) & 0x7FFFFFFF) % count


async def dies_before_the_end(instance, deployment):
    death = asyncio.create_task(until(instance.process.poll, "the service to die"))
    end = asyncio.create_task(deployment.checkpointed())
    done, waiting = await asyncio.wait([death, end], return_when=asyncio.FIRST_COMPLETED)
    waiting.pop().cancel()
    return done.pop().result() == 9


async def die_after_each_reply(deployment, fault="death_after_a_reply"):
    """Return the number of deaths. Each instance gets one reply further, so they meet every step of the migrations."""
    for deaths in range(_MOST_DEATHS):
        instance = deployment.serve(program=sabotaged(fault))
        if not await dies_before_the_end(instance, deployment):
            assert await instance.stop() == 0
            return deaths
    pytest.fail("the migrations never ended")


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
    ticks = sum([await instance.metric("despd_ticks_total") for instance in instances])
    assert ticks == sum(map(len, trial.traffic.batches)), "the records that waited were counted twice"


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


@pytest.mark.full
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("dies", [False, True])
@pytest.mark.parametrize("was_read", [False, True])
async def test_a_maturity_that_is_back_on_its_partition_before_it_has_left_loses_nothing(trial, was_read, dies):
    await grow_twice_with_ticks_waiting(trial, was_read)
    if dies:
        assert await die_after_each_reply(trial.deployment) >= 2, "no death on the way there, or on the way back"
    await trial.start()
    await finish_with_nothing_refused(trial)


async def queue_stays(trial, counts):
    """Grow the topic to 5, 6 and 7 partitions, and queue a part of the first day as under each of these counts."""
    deployment, batches = trial.deployment, trial.traffic.batches
    await ensure_topics(Cluster(deployment.kafka_settings))
    await deployment.add_partitions(3)
    # As instances would have written it, had one run after each addition.
    history = {"counts": [4, 5, 6, 7], "changed_at": time.time(), "v": 1}
    await deployment.send([("home/widths", json.dumps(history).encode())], "ledger")
    assert [place(batches[0], count) for count in (4, 5, 6, 7)] == [1, 3, 1, 3]
    life = max(index for index, batch in enumerate(batches) if key_of(batch[0]) == key_of(batches[0][0])) / len(batches)
    for number, count in enumerate(counts, 1):
        stay = trial.take(life * number / (len(counts) + 1))
        for partition in {place(batch, count) for batch in stay}:
            await deployment.send(as_records(b for b in stay if place(b, count) == partition), partition=partition)


@pytest.mark.full
@pytest.mark.parametrize("dies", [False, True])
async def test_a_maturity_that_goes_to_and_fro_in_one_backlog_loses_nothing(trial, dies):
    await queue_stays(trial, [4, 5, 6, 7])
    if dies:
        assert await die_after_each_reply(trial.deployment, "death_after_a_move_of_the_first_expiry") == 3
    await trial.start()
    await finish_with_nothing_refused(trial)


@pytest.mark.full
async def test_a_death_as_a_maturity_is_sent_on_from_its_catch_up_loses_none_of_its_later_ticks(trial):
    await queue_stays(trial, [4, 5, 6, 7])
    program = sabotaged("death_after_a_move_back_of_the_first_expiry")
    instance = trial.deployment.serve(program=program, DESPD_KAFKA__CHECKPOINT_SECONDS="3600")
    assert await until(instance.process.poll, "the service to die") == 9
    await trial.start()
    await finish_with_nothing_refused(trial)


@pytest.mark.full
async def test_ticks_that_cannot_be_put_in_order_halt_their_partitions_until_the_operator_agrees(trial):
    await queue_stays(trial, [4, 5, 6, 5, 6, 7])
    for _ in range(2):
        instance, said = await halted(trial, 1)
        assert "SPXW:2025-05-02 that wait on partitions [1, 3] overlap in their record timestamps" in said
        await until(lambda instance=instance: instance.metric("despd_halted_partitions"), "the halt to be counted")
        assert "partition 3" in await instance.problems()
        await instance.stop()
    assert not [each for each in await trial.deployment.messages() if each.get("expiry") == "2025-05-02"]

    instance = await trial.start("--accept-data-loss")
    await trial.deployment.checkpointed()
    assert "cannot be put in order" in instance.log()


async def test_a_slow_catch_up_holds_up_no_other_maturity_and_a_crash_in_it_loses_nothing(trial):
    deployment = trial.deployment
    await ensure_topics(Cluster(deployment.kafka_settings))
    await trial.send(0.1)
    await deployment.add_partitions(4)
    await trial.send(0.3)
    instance = deployment.serve(program=sabotaged("stalled_catch_ups"))
    await until(lambda: "a catch-up has stalled" in instance.log(), "a catch-up to stall")

    later = trial.take(0.4)
    await deployment.send(as_records(later))
    last = next(batch for batch in reversed(later) if place(batch, 4) == place(batch, 8) and len(batch) > 30)

    async def has_gone_on():
        data = await deployment.redis.hget(deployment.key(f"maturity:{key_of(last[0])}"), "density")
        return data and json.loads(data)["as_of"] >= last[-1]["ts"][:16]

    await until(has_gone_on, "the maturity that stays to go on")
    seen = time.time()

    async def is_checkpointed():
        times = [await instance.metric("despd_checkpoint_timestamp_seconds", partition=str(each)) for each in range(8)]
        return min(times) > seen + 0.5

    await until(is_checkpointed, "a checkpoint in the middle of the catch-up")
    assert await instance.metric("despd_moving_maturities") > 0
    await instance.stop(signal.SIGKILL)
    await trial.start()
    await finish_with_nothing_refused(trial)


@pytest.mark.full
async def test_an_owner_that_slept_through_two_moves_does_not_take_the_maturity_back(trial):
    deployment = trial.deployment
    await grow_twice_with_ticks_waiting(trial, was_read=True)
    sleeper = deployment.serve(program=sabotaged("sleep_before_adopting"))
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
@pytest.mark.parametrize("step", ["a_snapshot", "a_reply", "a_transfer"])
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
