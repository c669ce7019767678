import asyncio
import random
import signal

import pytest

from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.traffic import as_records, key_of


@pytest.mark.timeout(1800)
async def test_kills_at_random_moments_lose_nothing(trial, full):
    kills, chance = 24 if full else 3, random.Random(0)
    for kill in range(1, kills + 1):
        instance = trial.deployment.serve()
        # Every sixth is killed with a backlog, and often while it restores, not in a steady flow.
        if kill % 6 == 3:
            await trial.send(kill / (kills + 1))
            await until(lambda instance=instance: "restored" in instance.log(), "the partitions to be restored")
            await asyncio.sleep(chance.uniform(0, 0.2))
            await instance.stop(signal.SIGKILL)
            continue
        await instance.ready()
        sending = asyncio.create_task(trial.send(kill / (kills + 1), seconds=1.5))
        await asyncio.sleep(chance.uniform(0, 1.5))
        await instance.stop(signal.SIGKILL)
        await sending
    await trial.start()
    await trial.finish()


async def test_after_a_kill_one_quote_gives_a_warm_fit_of_the_whole_book(trial):
    deployment = trial.deployment
    instance = await trial.start()
    sent = trial.take(0.25)
    last = next(event for batch in reversed(sent) for event in batch if event["type"] == "quote" and event["bid"] > 5)
    heartbeat = {name: last[name] for name in ("root", "expiry")} | {"type": "heartbeat"}
    minute = last["ts"][:17]
    await deployment.send(as_records([*sent, [heartbeat | {"ts": f"{minute}10-04:00"}]]))
    await deployment.checkpointed()
    await instance.stop(signal.SIGKILL)

    instance = await trial.start()
    assert await instance.metric("despd_density_published_timestamp_seconds", root=last["root"], expiry=last["expiry"])
    quote = last | {"ts": f"{minute}20-04:00", "ask": last["ask"] + 0.1}
    await deployment.send(as_records([[quote, heartbeat | {"ts": f"{minute}30-04:00"}]]))
    await deployment.checkpointed()

    results = await deployment.messages()
    *_, before, after = (each for each in results if each["type"] == "density" and key_of(each) == key_of(last))
    assert (before["as_of"], after["as_of"]) == (last["ts"], quote["ts"])
    assert after["fit"]["warm"]
    assert after["fit"]["quotes"]["used"] == before["fit"]["quotes"]["used"]


@pytest.mark.parametrize("fault", ["hanging_fits", "dying_workers"])
async def test_a_lost_fit_is_repeated_and_nothing_is_lost(trial, fault):
    instance = await trial.start(program=sabotaged(fault), DESPD_PIPELINE__FIT_DEADLINE_SECONDS="2")
    await trial.finish()
    assert await instance.metric("despd_fit_retries_total") > 0
    assert await instance.stop() == 0


async def test_sigterm_checkpoints_all_that_was_read_so_that_nothing_is_repeated(trial):
    instance = await trial.start(DESPD_KAFKA__CHECKPOINT_SECONDS="3600")
    sending = asyncio.create_task(trial.send(0.6, seconds=2))
    await until(lambda: instance.metric("despd_alerts_total"), "an alert")
    assert await instance.stop() == 0
    await sending

    await trial.start()
    await trial.finish()
    alerts = [result["id"] for result in await trial.deployment.messages() if result["type"] == "alert"]
    assert len(alerts) == len(set(alerts))


async def test_a_kill_with_results_unacknowledged_loses_nothing(trial):
    instance = await trial.start(program=sabotaged("stuck_results"), DESPD_KAFKA__TIMEOUT_SECONDS="5")
    await trial.send(0.5)
    await until(lambda: "waiting for records to be acknowledged" in instance.log(), "a checkpoint to give up")
    await instance.stop(signal.SIGKILL)
    await trial.start()
    await trial.finish()


async def test_the_verifier_finds_the_loss_when_checkpoints_do_not_wait_for_acknowledgements(trial):
    instance = await trial.start(program=sabotaged("stuck_results", "hasty_checkpoints"))
    await trial.send(0.5)
    await trial.deployment.checkpointed()
    await instance.stop(signal.SIGKILL)
    await trial.start()
    with pytest.raises(AssertionError, match="lost from the results topic"):
        await trial.finish()
