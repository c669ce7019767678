"""Fixtures for real Kafka and Redis servers.

`kafka` and `redis_url` are shared by a whole run, and may be given in DESPD_TEST_KAFKA and DESPD_TEST_REDIS.
Tests that stop a server take `own_kafka` or `own_redis`, which are always started here.
"""

import os
import uuid

import pytest

from scripts.deployment import deploy
from scripts.servers import Kafka, Redis

QUICK = {"DESPD_KAFKA__CHECKPOINT_SECONDS": "0.5", "DESPD_KAFKA__SESSION_TIMEOUT_SECONDS": "3"}


@pytest.fixture(scope="session")
def own_kafka(tmp_path_factory):
    """A test that stops this broker starts it again."""
    with Kafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server


@pytest.fixture
def own_redis(tmp_path):
    with Redis(tmp_path / "redis") as server:
        yield server


@pytest.fixture(scope="session")
def kafka(request):
    return os.environ.get("DESPD_TEST_KAFKA") or request.getfixturevalue("own_kafka").address


@pytest.fixture
def redis_url(request):
    return os.environ.get("DESPD_TEST_REDIS") or request.getfixturevalue("own_redis").url


@pytest.fixture
def namespace():
    """A prefix for topics, group and Redis keys that no other test on the same servers has."""
    return f"despd-test-{uuid.uuid4().hex[:10]}"


@pytest.fixture
async def deployment(kafka, redis_url, tmp_path):
    async with deploy(kafka, redis_url, tmp_path, partitions=4) as deployment:
        deployment.environment |= QUICK
        yield deployment
