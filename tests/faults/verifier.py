"""Checks the promise from outside. It reads Kafka, Redis and a replay's results, and imports nothing of the service."""

import asyncio
import json
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import datetime

from redis.exceptions import RedisError

from scripts.deployment import until

# Warm fits stop close to the optimum, not at it, and the service skips some that a replay makes.
PERCENTILE_TOLERANCE_IN_SD = 0.02


def _key(result):
    return f"{result['root']}:{result['expiry']}"


def _promised(results):
    return [result for result in results if result["type"] == "alert" or (result["type"] == "pit" and result["final"])]


def _of_type(kind, results):
    return [result for result in results if result["type"] == kind]


async def verify(deployment, replayed):
    """Wait for the service to finish its input, then compare it with the replay."""
    await deployment.settled()
    expected = {result["id"]: result for result in _promised(replayed)}
    assert {result["type"] for result in expected.values()} == {"alert", "pit"}, "the stream has nothing to lose"
    published = await deployment.messages()
    _check_topic(published, expected)
    _check_ids(published)
    await _check_records_in_redis(deployment, expected)
    await _check_densities_in_redis(deployment, replayed)
    await _check_that_later_copies_win(deployment)
    await _check_calibration(deployment, replayed)


def _check_topic(published, expected):
    ids = {result["id"] for result in _promised(published)}
    assert not expected.keys() - ids, f"lost from the results topic: {sorted(expected.keys() - ids)}"
    assert not ids - expected.keys(), f"not in the replay: {sorted(ids - expected.keys())}"
    for result in _promised(published):
        assert result == expected[result["id"]], f"{result} is not the replay's {expected[result['id']]}"


def _check_ids(published):
    """The manual names the types whose content may be revised under one id. No other's is."""
    first = {}
    for result in published:
        if result["type"] in ("alert", "anchor", "closed") or result.get("final"):
            assert first.setdefault((result["id"], result.get("revision")), result) == result, result["id"]


async def _check_records_in_redis(deployment, expected):
    alerts = [json.loads(fields["data"]) for _, fields in await deployment.redis.xrange(deployment.key("alerts"))]
    pits = [json.loads(data) for data in await deployment.redis.hvals(deployment.key("pits"))]
    assert Counter(result["id"] for result in alerts + pits) == Counter(expected.keys())
    assert {result["id"]: result for result in alerts + pits} == expected


async def _check_densities_in_redis(deployment, replayed):
    closed = {_key(result) for result in _of_type("closed", replayed)}
    last = {_key(density): density for density in _of_type("density", replayed) if _key(density) not in closed}
    assert await deployment.redis.smembers(deployment.key("maturities")) == last.keys()
    for maturity in closed:
        keys = await deployment.redis.keys(deployment.key(f"*{maturity}"))
        assert [key for key in keys if not key.startswith(deployment.key("settled:"))] == []
    for maturity, expected in last.items():
        stored = await deployment.redis.hgetall(deployment.key(f"maturity:{maturity}"))
        density = json.loads(stored["density"])
        assert density["as_of"] == expected["as_of"]
        assert density["fit"]["quotes"]["used"] == expected["fit"]["quotes"]["used"], "the book is not whole"
        for name, level in json.loads(stored["percentiles"]).items():
            assert abs(level - expected["percentiles"][name]) < PERCENTILE_TOLERANCE_IN_SD * expected["sd"]


async def _check_that_later_copies_win(deployment):
    async def agree():
        latest = {result["id"]: result for result in await deployment.messages()}
        redis, key = deployment.redis, deployment.key
        stored = [
            await redis.hget(key(f"maturity:{name}"), "density") for name in await redis.smembers(key("maturities"))
        ]
        return all(
            each == latest.get(each["id"]) for each in map(json.loads, stored + await redis.hvals(key("figures")))
        )

    await until(agree, "Redis to hold the last copy of each density and figure")


async def _check_calibration(deployment, replayed):
    for rule, expected in {result["rule"]: result for result in _of_type("calibration", replayed)}.items():

        async def complete(rule=rule, count=expected["count"]):
            stored = json.loads(await deployment.redis.hget(deployment.key("figures"), f"calibration:{rule}") or "{}")
            return stored if stored.get("count", 0) >= count else None

        assert await until(complete, f"the calibration of rule {rule}") == expected


class BackwardsWatch:
    """Samples Redis as a reader would, and notes each time that a maturity's density is older than one seen before."""

    def __init__(self, deployment):
        self.steps_back = []
        self._deployment = deployment
        self._newest = {}
        self._is_stopped = False

    def stop(self):
        """Cancelling `run` would not do, since the Redis client can swallow a cancellation."""
        self._is_stopped = True

    @contextmanager
    def excusing(self):
        """For a Redis failover: replication is asynchronous, so the new primary may lack the last writes."""
        before = len(self.steps_back)
        yield
        del self.steps_back[before:]
        self._newest.clear()

    async def run(self):
        while not self._is_stopped:
            with suppress(RedisError, OSError):
                await self._sample()
            await asyncio.sleep(0.05)

    async def _sample(self):
        redis, key = self._deployment.redis, self._deployment.key
        for maturity in await redis.smembers(key("maturities")):
            if data := await redis.hget(key(f"maturity:{maturity}"), "density"):
                as_of = datetime.fromisoformat(json.loads(data)["as_of"])
                if as_of < self._newest.get(maturity, as_of):
                    self.steps_back.append((maturity, self._newest[maturity], as_of))
                self._newest[maturity] = as_of
