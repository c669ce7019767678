"""Random faults of Kafka, Redis and the instances, which overlap: `make soak`."""

import asyncio
import random
import signal
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from redis.exceptions import RedisError

from despd_stream.sources.synthetic.scenario import Scenario
from scripts.clusters import KafkaCluster, SentinelRedis
from scripts.deployment import deploy, until
from tests.faults import brokers
from tests.faults.flow import flowing
from tests.faults.traffic import make_traffic
from tests.faults.trial import run_trial

# How often each fault is drawn. Those of one part come one after another, and the parts do not wait for each other.
WEIGHTS = {
    "kafka": {"kill_broker": 6, "restart_broker": 3, "silence_broker": 12, "add_partitions": 3},
    "redis": {"kill_primary": 9, "silence_primary": 9, "replace_primary": 5, "kill_sentinel": 5, "empty_redis": 5},
    "instances": {"kill_instance": 16, "restart_instance": 10, "freeze_instance": 17},
}
_LONGEST_OUTAGE_SECONDS = 15
_LONGEST_PAUSE_SECONDS = 5
_FAULTS_A_DAY = 20


class Faults:
    """Each takes a random number that chooses its victim, and how long it lasts."""

    def __init__(self, trial, cluster, redis):
        self._trial = trial
        self._deployment = trial.deployment
        self._cluster = cluster
        self._redis = redis
        self.instances = [self._deployment.serve() for _ in range(2)]

    async def kill_broker(self, victim, seconds, how=signal.SIGKILL):
        await asyncio.to_thread(self._cluster.servers[victim % 3].stop, how)
        await asyncio.sleep(seconds)
        await brokers.made_whole(self._cluster)

    async def restart_broker(self, victim, _):
        await self.kill_broker(victim, 0, signal.SIGTERM)

    async def silence_broker(self, victim, seconds):
        self._cluster.servers[victim % 3].silence()
        await asyncio.sleep(seconds)
        await brokers.made_whole(self._cluster)

    async def add_partitions(self, victim, seconds):
        # As the manual demands. Offsets are not committed past a move that is under way.
        await self._deployment.checkpointed()
        await self._deployment.add_partitions(1 + victim % 2)
        await asyncio.sleep(seconds)

    async def kill_primary(self, *_):
        self._redis.primary.stop(signal.SIGKILL)
        await self._fail_over(self._redis.await_takeover)

    async def silence_primary(self, *_):
        self._redis.primary.silence()
        await self._fail_over(self._redis.await_takeover)

    async def replace_primary(self, *_):
        await self._fail_over(self._redis.promote)

    async def kill_sentinel(self, victim, seconds):
        self._redis.sentinels[victim % 3].stop(signal.SIGKILL)
        await asyncio.sleep(seconds)
        await asyncio.to_thread(self._redis.start)

    async def empty_redis(self, *_):
        async def is_emptied():
            with suppress(RedisError):
                await self._deployment.use_redis(self._redis.primary.url)
                return await self._deployment.redis.flushall()

        await until(is_emptied, "Redis to be emptied")

    async def kill_instance(self, victim, _, how=signal.SIGKILL):
        instance = self.instances[victim % 2]
        assert instance.process.poll() is None, instance.log()
        assert await instance.stop(how) == (0 if how == signal.SIGTERM else -how)
        self.instances[victim % 2] = self._deployment.serve()
        await self.instances[victim % 2].get("/healthz")

    async def restart_instance(self, victim, _):
        await self.kill_instance(victim, 0, signal.SIGTERM)

    async def freeze_instance(self, victim, seconds):
        self.instances[victim % 2].process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(seconds)
        self.instances[victim % 2].process.send_signal(signal.SIGCONT)

    async def _fail_over(self, takeover):
        await asyncio.to_thread(takeover)
        await self._deployment.use_redis(self._redis.primary.url)
        await asyncio.to_thread(self._redis.start)
        await self._deployment.use_redis(self._redis.primary.url)


def draw(count, seed):
    """For each part, its faults: name, victim, seconds that it lasts, and seconds until the next."""
    chance, plans = random.Random(seed), {part: [] for part in WEIGHTS}
    weights = {(part, name): weight for part, names in WEIGHTS.items() for name, weight in names.items()}
    for part, name in chance.choices(list(weights), list(weights.values()), k=count):
        times = chance.uniform(1, _LONGEST_OUTAGE_SECONDS), chance.uniform(1, _LONGEST_PAUSE_SECONDS)
        plans[part].append((name, chance.randrange(6), *times))
    return plans


@pytest.mark.soak
@pytest.mark.timeout(0)
async def test_random_faults_lose_nothing(request, tmp_path):
    count, seed = request.config.getoption("--soak"), request.config.getoption("--soak-seed")
    traffic = make_traffic(Scenario(strikes=30, steps=130, days=max(count // _FAULTS_A_DAY, 2)), tmp_path)
    done, began = Counter(), time.monotonic()

    async def inflict(plan):
        for name, victim, seconds, pause in plan:
            print(f"{time.strftime('%X')} {name} {victim} {seconds:.0f} s", flush=True)
            await getattr(faults, name)(victim, seconds)
            done[name] += 1
            await asyncio.sleep(pause)

    with KafkaCluster(tmp_path / "kafka") as cluster, SentinelRedis(tmp_path / "redis") as redis:
        async with deploy(cluster.address, redis.primary.url, tmp_path, partitions=4) as deployment:
            deployment.environment |= {"DESPD_REDIS": redis.url}
            async with run_trial(deployment, traffic) as trial:
                faults = Faults(trial, cluster, redis)
                with trial.watch.excusing():
                    # The feed keeps in step with the faults, so that the last of them have traffic too.
                    async with (
                        flowing(trial, lambda: 0.5 if trial.share_taken < 0.9 * done.total() / count else 2) as flow,
                        asyncio.TaskGroup() as parts,
                    ):
                        for plan in draw(count, seed).values():
                            parts.create_task(inflict(plan))
                assert trial.share_taken < 1, "the last faults had no traffic"
                await trial.finish()
                assert await deployment.messages("dead_letters") == []
                published = await deployment.messages()

    promised = Counter(each["id"] for each in published if each["type"] == "alert" or each.get("final"))
    print(f"{count} faults of seed {seed} in {(time.monotonic() - began) / 60:.1f} minutes: {dict(done)}")
    print(f"{sum(map(len, traffic.batches)):,} events; {4 + deployment.added_partitions} partitions at the end")
    print(f"{len(promised)} alerts and final PITs, with {promised.total() - len(promised)} repeats")
    median, most, longest = np.percentile(flow.standstills, [50, 99, 100])
    print(f"Densities stood still for {median:.1f} s at the median, {most:.1f} s at 99%, {longest:.1f} s at most")
    print(flow.describe_host())
