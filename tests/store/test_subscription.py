"""`subscribe`, on a real Redis and on the API."""

import asyncio
from contextlib import closing

import pytest

from despd_stream.config.redis import RedisSettings
from despd_stream.config.web import WebSettings
from despd_stream.errors import DespdError
from despd_stream.market.products import ProductTable
from despd_stream.store.memory import MemoryStore
from despd_stream.store.redis.connection import connect
from despd_stream.subscription import subscribe
from despd_stream.views.web.server import serving
from scripts.servers import HOST, free_port
from tests.store.redis.test_writer import Store
from tests.views.web.samples import FAR, FURTHER, NEAR, breach, density, settled, vix

BEFORE = density(0), density(1), density(0, FAR), density(0, FURTHER), settled(5, FURTHER)


async def take(results, count):
    return await asyncio.wait_for(asyncio.to_thread(lambda: [next(results) for _ in range(count)]), 60)


async def test_redis_gives_the_present_densities_and_then_what_is_asked_for(own_redis):
    settings = RedisSettings(url=own_redis.url)
    async with connect(settings, connections=2) as client:
        store = Store(client, settings)
        await store.add(*BEFORE)
        # Called in a running event loop, as in a notebook.
        with closing(subscribe(own_redis.url, types=["density", "alert"], root="spxw", expiry=str(NEAR))) as results:
            await store.add(vix(15), density(2, FAR), breach(2), density(3))
            assert await take(results, 3) == [density(1), breach(2), density(3)]


async def test_the_api_is_followed_through_a_restart_of_its_server_without_a_gap(caplog):
    store, web = MemoryStore(), WebSettings(port=free_port())
    store.add(BEFORE)
    async with serving(store, web, ProductTable()) as url:
        results = await asyncio.to_thread(subscribe, url)
        store.add([vix(15), density(2)])
        assert await take(results, 3) == [density(1), density(0, FAR), density(2)]
    store.add([density(3)])
    async with serving(store, web, ProductTable()):
        assert await take(results, 1) == [density(3)]
        results.close()
    assert "cut off" in caplog.text


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        ("redis", {}, "Redis failed"),
        ("http", {}, "cannot follow the API"),
        ("ftp", {}, "cannot be read"),
        ("redis", {"types": "densities"}, "no result of type 'densities'"),
        ("redis", {"expiry": "May"}, "should be a date"),
    ],
)
def test_a_subscription_that_cannot_work_fails_at_once_and_shows_no_password(scheme, options, words):
    with pytest.raises(DespdError, match=words) as refusal:
        subscribe(f"{scheme}://me:hunter2@{HOST}:{free_port()}", **options)
    assert "hunter2" not in str(refusal.value)
