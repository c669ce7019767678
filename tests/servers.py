"""Fixtures for real Kafka and Redis servers.

`kafka` and `redis_url` are shared by a whole run, and may be given in DESPD_TEST_KAFKA and DESPD_TEST_REDIS.
Tests that stop a server take `own_kafka` or `own_redis`, which are always started here.
"""

import os
import uuid

import pytest

from scripts.servers import Kafka, Redis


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
