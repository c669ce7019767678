import asyncio
import signal

from aiokafka.admin import NewTopic

from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.traffic import key_of


async def owning(instance, partitions):
    async def owns():
        return await instance.metric("despd_assigned_partitions") == partitions

    await until(owns, f"an instance to own {partitions} partitions")


async def states_shown(instance):
    return {key_of(each): each["state"] for each in (await instance.get("/api/v1/maturities")).json()}


async def test_an_instance_joins_and_another_leaves(trial):
    first = await trial.start()
    await trial.send(0.1)
    second = trial.deployment.serve()
    await asyncio.gather(trial.send(0.5, seconds=4), owning(second, 2))
    await owning(first, 2)
    await trial.deployment.settled()

    shown = [await states_shown(instance) for instance in (first, second)]
    assert shown[0].keys() == shown[1].keys()
    closed = {key_of(each) for each in await trial.deployment.messages() if each["type"] == "closed"}
    assert "SPXW:2025-05-02" in closed
    assert {maturity for maturity, state in shown[0].items() if state == "settled"} == closed
    live = await trial.deployment.redis.smembers(trial.deployment.key("maturities"))
    assert shown[0].keys() - closed == live
    assert len(live) >= 4

    exit_code, _ = await asyncio.gather(first.stop(), trial.send(0.8, seconds=2))
    assert exit_code == 0
    await owning(second, 4)
    await trial.finish()


async def test_an_instance_is_not_ready_while_it_gives_up_its_partitions(trial):
    # Its last checkpoint never ends, so it stays in the middle of the rebalance.
    first = await trial.start(program=sabotaged("stuck_results"), DESPD_KAFKA__TIMEOUT_SECONDS="3600")
    await trial.send(0.1)
    await until(lambda: first.metric("despd_fits_total"), "a result")
    trial.deployment.serve()

    async def is_giving_up():
        return "rebalance" in await first.problems()

    await until(is_giving_up, "/readyz to report the rebalance")


async def test_an_instance_frozen_past_its_session_wakes_and_does_no_harm(trial, full):
    pair = [trial.deployment.serve(), trial.deployment.serve()]
    rounds = 4 if full else 1
    for number in range(rounds):
        frozen, other = pair[number % 2], pair[1 - number % 2]
        await asyncio.gather(owning(frozen, 2), owning(other, 2))
        sending = asyncio.create_task(trial.send((number + 0.9) / rounds, seconds=2))
        await asyncio.sleep(0.7)
        frozen.process.send_signal(signal.SIGSTOP)
        await asyncio.gather(sending, owning(other, 4))
        await trial.deployment.settled()
        frozen.process.send_signal(signal.SIGCONT)
        await owning(other, 2)
    await trial.finish()


async def test_an_instance_with_no_partition_is_ready_and_takes_over_when_the_other_dies(trial):
    deployment = trial.deployment
    async with deployment.admin() as admin:
        await admin.create_topics([NewTopic(deployment.topic(name), 1, 1) for name in ("quotes", "results")])
    deployment.partitions = 1
    pair = [await trial.start(), await trial.start()]
    await trial.send(0.5)
    await deployment.settled()

    owner, spare = pair if await pair[0].metric("despd_assigned_partitions") else reversed(pair)
    await owning(spare, 0)
    await owner.stop(signal.SIGKILL)
    await trial.finish()
