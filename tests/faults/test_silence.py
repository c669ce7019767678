"""Addresses that accept connections and never answer. `test_brokers.py` silences brokers of a cluster."""

import socket
from contextlib import ExitStack

import pytest

from scripts.deployment import until
from scripts.servers import HOST

pytestmark = pytest.mark.full


@pytest.fixture
def silent():
    with ExitStack() as sockets:
        ports = [sockets.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(3)]
        yield [f"{HOST}:{port}" for port in ports]


async def test_silent_bootstrap_addresses_are_passed_over_and_named(trial, silent):
    deployment = trial.deployment
    variables = {"DESPD_KAFKA": ",".join([*silent, deployment.kafka])}
    instance = await trial.start(**variables)
    fed = await deployment.run("feed", trial.traffic.file, **variables)
    assert fed.returncode == 0, fed.stderr
    trial.take(1)
    await trial.finish()
    await until(lambda: all(address in instance.log() for address in silent), "the addresses to be named")

    async def are_counted():
        return await instance.metric("despd_silent_brokers") == len(silent)

    await until(are_counted, "the addresses to be counted")
    assert "did not answer within" not in instance.log()


async def test_feed_names_the_addresses_when_none_answers(deployment, traffic, silent):
    fed = await deployment.run("feed", traffic.file, DESPD_KAFKA=",".join(silent))
    assert fed.returncode == 1
    assert all(f"{address} over PLAINTEXT (no answer)" in fed.stderr for address in silent)


async def test_a_silent_redis_stops_no_fit_is_named_and_catches_up(outage_trial, own_redis):
    trial = outage_trial
    instance = await trial.start()
    await trial.send(0.3)
    own_redis.silence()
    await trial.send(0.7)
    await trial.deployment.checkpointed()
    await until(lambda: own_redis.address in instance.log(), "Redis to be named")
    assert (await instance.get("/readyz")).status_code == 503
    own_redis.wake()
    await trial.finish()
    await instance.ready()
