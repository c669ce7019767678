import asyncio
import signal
from datetime import UTC, datetime

from scripts.deployment import until


async def reporting(instance, part):
    async def reports():
        return (await instance.problems()).get(part, "starting") != "starting"

    await until(reports, f"/readyz to report {part}")
    assert (await instance.get("/readyz")).status_code == 503
    assert (await instance.get("/healthz")).status_code == 200
    assert await instance.metric("despd_up", dependency=part) == 0


async def test_the_broker_is_killed_with_work_under_way_and_comes_back(outage_trial, own_kafka, full):
    trial = outage_trial
    # The first outage outlasts the service's patience, so that it gives up its session. Later ones may not.
    instance = await trial.start(DESPD_KAFKA__TIMEOUT_SECONDS="8")
    for share in (0.3, 0.5, 0.7) if full else (0.4,):
        await trial.send(share)
        await asyncio.to_thread(own_kafka.stop, signal.SIGKILL)
        await reporting(instance, "kafka")
        await until(lambda: "cannot connect to Kafka" in instance.log(), "the service to give up its session")
        await asyncio.to_thread(own_kafka.start)
        await instance.ready()
    await trial.finish()


async def test_sigterm_with_the_broker_down_exits_cleanly(outage_trial, own_kafka):
    trial = outage_trial
    instance = await trial.start(DESPD_SERVICE__SHUTDOWN_SECONDS="3", DESPD_KAFKA__TIMEOUT_SECONDS="3600")
    await trial.send(0.5)
    await asyncio.to_thread(own_kafka.stop, signal.SIGKILL)
    assert await instance.stop() == 0

    await asyncio.to_thread(own_kafka.start)
    await trial.start()
    await trial.finish()


async def test_servers_absent_at_start_up_are_waited_for(outage_trial, own_kafka, own_redis):
    trial = outage_trial
    await trial.send(0.6)
    own_redis.stop()
    await asyncio.to_thread(own_kafka.stop)
    instance = trial.deployment.serve()
    await reporting(instance, "kafka")
    await reporting(instance, "redis")

    await asyncio.to_thread(own_kafka.start)
    await trial.deployment.checkpointed()
    own_redis.start()
    await instance.ready()
    await trial.finish()


async def test_fits_go_on_while_redis_is_down_and_it_catches_up(outage_trial, own_redis):
    trial = outage_trial
    instance = await trial.start()
    await trial.send(0.3)
    await trial.deployment.settled()
    await trial.deployment.redis.save()
    own_redis.stop()
    await trial.send(0.7)
    await trial.deployment.checkpointed()
    await reporting(instance, "redis")
    assert (await instance.get("/api/v1/maturities")).status_code == 503

    own_redis.start()
    await trial.finish()
    assert "rebuilding" not in instance.log()


async def test_an_empty_redis_is_rebuilt_even_after_retention_took_the_results(outage_trial, own_redis):
    trial, deployment = outage_trial, outage_trial.deployment
    await trial.start()
    await trial.send(0.6, seconds=1)
    own_redis.stop(signal.SIGKILL)
    own_redis.start()
    await trial.finish()

    async def contents():
        alerts = await deployment.redis.xrange(deployment.key("alerts"))
        maturities = await deployment.redis.smembers(deployment.key("maturities"))
        return (
            sorted(fields["data"] for _, fields in alerts),
            await deployment.redis.hgetall(deployment.key("pits")),
            await deployment.redis.hget(deployment.key("figures"), "calibration:first"),
            {name: await deployment.redis.hget(deployment.key(f"maturity:{name}"), "density") for name in maturities},
            {name: await deployment.redis.hgetall(deployment.key(f"anchors:{name}")) for name in maturities},
        )

    async def times_of_update():
        names = sorted(await deployment.redis.smembers(deployment.key("maturities")))
        times = [await deployment.redis.hget(deployment.key(f"maturity:{name}"), "updated_at") for name in names]
        return [datetime.fromisoformat(time) for time in times]

    before, all_sent = await contents(), datetime.now(UTC)
    await deployment.expire("results")
    await deployment.redis.flushall()
    await deployment.settled()
    assert await contents() == before
    assert max(await times_of_update()) <= all_sent
