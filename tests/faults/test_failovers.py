"""Redis behind one address, with sentinels and as a cluster, whose primary is replaced, dies or falls silent."""

import asyncio
import signal

import pytest

from scripts.clusters import REPLICATED
from scripts.deployment import deploy, until
from tests.faults.flow import flowing
from tests.faults.traffic import key_of
from tests.faults.trial import run_trial
from tests.servers import QUICK


def replaced(redis):
    redis.promote()


def killed(redis):
    redis.primary.stop(signal.SIGKILL)
    redis.await_takeover()


def silenced(redis):
    redis.primary.silence()
    redis.await_takeover()


@pytest.mark.full
@pytest.mark.parametrize("fault", [replaced, killed, silenced])
@pytest.mark.parametrize("kind", REPLICATED)
async def test_the_service_follows_the_primary(kafka, traffic, tmp_path, kind, fault):
    with REPLICATED[kind](tmp_path / "redis") as redis:
        async with deploy(kafka, redis.primary.url, tmp_path, partitions=4) as deployment:
            deployment.environment |= QUICK | {"DESPD_REDIS": redis.url}
            if kind == "cluster":
                redis.focus(deployment.key(""))
                await deployment.use_redis(redis.primary.url)
            async with run_trial(deployment, traffic) as trial:
                instance = await trial.start()
                with trial.watch.excusing():
                    async with flowing(trial) as flow:
                        await asyncio.to_thread(fault, redis)
                        await deployment.use_redis(redis.primary.url)
                flow.check()
                await trial.finish()
                await instance.ready()

                async def shown():
                    listed = (await instance.get("/api/v1/maturities")).json()
                    return {key_of(each) for each in listed if each["state"] != "settled"}

                assert await until(shown, "the API") == await deployment.redis.smembers(deployment.key("maturities"))
                if fault is silenced:
                    assert (
                        redis.url.removeprefix("redis://") in instance.log() or redis.replica.address in instance.log()
                    )
