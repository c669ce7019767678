"""Finding the primary, on real servers. `tests/faults/test_failovers.py` does the same under the whole service."""

import asyncio
from contextlib import suppress

import pytest

from despd_stream.config.redis import RedisSettings
from despd_stream.errors import DespdError
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.redis.connection import connect
from despd_stream.store.redis.reader import RedisStore
from despd_stream.store.redis.url import read_url
from scripts.clusters import REPLICATED, SentinelRedis, command
from scripts.deployment import until
from tests.store.redis.test_writer import Store
from tests.views.web.samples import NEAR, density


@pytest.mark.parametrize("kind", REPLICATED)
async def test_writes_follow_a_replica_that_is_promoted(kind, tmp_path):
    with REPLICATED[kind](tmp_path) as redis:
        if kind == "cluster":
            redis.focus("{despd}:")
        settings = RedisSettings(url=redis.url)
        async with connect(settings, connections=2) as client:
            store = Store(client, settings)
            await store.add(density(1))
            await asyncio.to_thread(redis.promote)

            async def reaches_the_new_primary():
                with suppress(StoreUnavailableError):
                    await store.add(density(2), reached={0: 7})
                    return command(redis.primary, "HGET", "{despd}:places:v1", 0) == "7"

            await until(reaches_the_new_primary, "a write to reach the new primary")
            assert await store.view.density("SPXW", NEAR) == density(2)


async def test_sentinels_may_have_no_password_or_one_of_their_own(tmp_path):
    async def write(**passwords):
        settings = RedisSettings(url=redis.url.replace("://", "://despd:s3cr3t@"), **passwords)
        async with connect(settings, connections=2) as client:
            await Store(client, settings).add(density(1))

    with SentinelRedis(tmp_path) as redis:
        command(redis.primary, "ACL", "SETUSER", "despd", "on", ">s3cr3t", "~{despd}:*", "+@all", "-@dangerous")
        await write()
        for sentinel in redis.sentinels:
            command(sentinel, "ACL", "SETUSER", "default", ">their-own")
        await write(sentinel_password="their-own")
        with pytest.raises(StoreUnavailableError, match=f"{redis.sentinels[0].address}: invalid username-password"):
            await write()


@pytest.mark.parametrize("query", ["protocol=3", "protocol=2", "decode_responses=true"])
async def test_options_of_the_url_do_not_change_what_is_read(own_redis, query):
    settings = RedisSettings(url=f"{own_redis.url}?{query}")
    async with connect(settings, connections=2) as client:
        await Store(client, settings).add(density(1))
        assert [update.result for update in await RedisStore(client, settings).updates("0-0")] == [density(1)]


@pytest.mark.parametrize(
    ("url", "addresses", "service", "options"),
    [
        ("redis://a", [("a", 6379)], None, {}),
        ("redis://u:p%40@a:1,[::1]:2/3", [("a", 1), ("::1", 2)], None, {"username": "u", "password": "p@", "db": 3}),
        ("redis+cluster://a,b:2", [("a", 6379), ("b", 2)], None, {}),
        ("redis+sentinel://a,b:2/main/3", [("a", 26379), ("b", 2)], "main", {"db": 3}),
    ],
)
def test_a_url_may_name_several_servers(url, addresses, service, options):
    assert read_url(url) == (addresses, service, options)


@pytest.mark.parametrize("url", ["a:1", "redis+ring://a", "redis://a:1,b:port", "redis://:s3cr3t#x@a:1"])
def test_a_url_that_cannot_be_read_gets_the_forms_that_can(url):
    with pytest.raises(DespdError, match=r"redis\+sentinel://") as refusal:
        read_url(url)
    assert "s3cr3t" not in str(refusal.value)
