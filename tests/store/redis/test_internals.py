"""Fails if redis-py changes a part that `store/redis/internals.py` relies on."""

import pytest
from redis.asyncio import Redis, SSLConnection
from redis.exceptions import ConnectionError

from despd_stream.store.redis.internals import make_pool, url_options
from despd_stream.store.redis.primary import Location
from scripts.servers import HOST, free_port


class ScriptedFinder:
    def __init__(self, port):
        self.port, self.failures, self.is_closed = port, 0, False

    async def find(self):
        return Location((HOST, self.port))

    def note_failure(self):
        self.failures += 1

    def close(self):
        self.is_closed = True


async def test_the_pool_asks_the_finder_before_each_command_and_tells_it_of_failures(own_redis):
    finder = ScriptedFinder(own_redis.port)
    async with Redis.from_pool(make_pool(finder, {"host": HOST, "port": free_port()})) as client:
        await client.set("key", 1)
        finder.port = free_port()
        with pytest.raises(ConnectionError, match=str(finder.port)):
            await client.set("key", 2)
        finder.port, failures = own_redis.port, finder.failures
        await client.replicaof(HOST, free_port())
        with pytest.raises(ConnectionError, match="not the primary"):
            await client.set("key", 3)
    assert 0 < failures < finder.failures
    assert finder.is_closed


def test_a_url_gives_the_options_that_are_expected():
    options = url_options("rediss://me:secret@/3?socket_timeout=2")
    assert options == {
        "username": "me",
        "password": "secret",
        "db": 3,
        "socket_timeout": 2,
        "connection_class": SSLConnection,
    }
