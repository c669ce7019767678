"""The writer's rules, seen through the view, on a real Redis."""

import asyncio

import pytest

from despd_stream.service.kafka.published import Published
from despd_stream.service.redis.connection import connect
from despd_stream.service.redis.settings import RedisSettings
from despd_stream.service.redis.view import RedisView
from despd_stream.service.redis.writer import OutOfStepError, RedisWriter
from despd_stream.views.web.view import ViewUnavailableError
from tests.views.web.samples import FAR, NEAR, anchor, breach, density, no_fit, pit, settled, vix


class Store:
    def __init__(self, client, settings):
        self.client = client
        self.writer = RedisWriter(client, settings)
        self.view = RedisView(client, settings)

    async def add(self, *results, expected=None, reached=None, timestamp=0):
        published = [Published(result, result.model_dump_json().encode(), timestamp) for result in results]
        await self.writer.apply(published, expected or {}, reached or {})


@pytest.fixture
async def store(own_redis):
    settings = RedisSettings(url=own_redis.url, updates_length=10)
    async with connect(settings, connections=2) as client:
        yield Store(client, settings)


async def test_an_older_density_or_anchor_never_replaces_a_newer_one(store):
    await store.add(density(60), anchor(60), density(59.999999), anchor(0))
    assert await store.view.density("SPXW", NEAR) == density(60)
    assert await store.view.anchors("SPXW", NEAR) == [anchor(60)]
    assert [update.result for update in await store.view.updates("0-0")] == [density(60), anchor(60)]


async def test_the_closed_snapshot_replaces_its_preview_of_the_same_time(store):
    await store.add(density(1, forward=5000.0), density(1, forward=5001.0))
    assert (await store.view.density("SPXW", NEAR)).forward == 5001


async def test_a_no_fit_shows_beside_the_last_density_until_a_newer_one_comes(store):
    await store.add(density(0), no_fit(1), density(0))
    (state,) = await store.view.maturities()
    assert (state.latest.as_of, state.no_fit) == (density(0).as_of, no_fit(1))

    await store.add(density(2), no_fit(1))
    assert (await store.view.maturities())[0].no_fit is None


async def test_a_maturity_is_as_old_as_the_record_of_its_newest_result(store):
    await store.add(no_fit(1), density(0, FAR), timestamp=5000)
    await store.add(density(0), timestamp=4000)
    assert [state.updated_at.timestamp() for state in await store.view.maturities()] == [5, 5]


async def test_history_keeps_the_newest_point_of_each_interval(store):
    await store.add(density(0), density(29), density(30), density(95))
    history = await store.view.history("SPXW", NEAR)
    assert [point.as_of for point in history] == [density(seconds).as_of for seconds in (29, 30, 95)]
    assert await store.view.history("SPXW", NEAR, since=history[1].interval) == history[1:]


async def test_repeated_alerts_are_held_once_and_listed_newest_first(store):
    await store.add(breach(1), breach(2), breach(1))
    assert await store.view.alerts(10) == [breach(2), breach(1)]


async def test_a_corrected_pit_replaces_the_first_even_if_that_is_repeated(store):
    corrected = pit(0.7).model_copy(update={"revision": 1})
    await store.add(pit(0.5, final=False), pit(0.2), corrected, pit(0.2))
    assert await store.view.final_pits(10) == [corrected]


async def test_a_closed_maturity_leaves_no_key_and_a_repeat_does_not_revive_it(store):
    await store.add(density(0), anchor(0), density(0, FAR), breach(5), settled(), density(1), anchor(0), no_fit(2))
    assert [state.expiry for state in await store.view.maturities()] == [FAR]
    assert await store.client.keys(f"*{NEAR}*") == []
    assert await store.view.alerts(10) == [breach(5)]


async def test_an_older_figure_never_replaces_a_newer_one(store):
    newer = vix(20).model_copy(update={"as_of": density(5).as_of})
    await store.add(newer, vix(15))
    assert await store.view.figures() == [newer]


async def test_the_stream_of_updates_is_capped_and_resumes_after_a_cursor(store):
    await store.add(*(density(second) for second in range(500)))
    cursor = await store.view.cursor()
    await store.add(breach())
    assert await store.client.xlen("{despd}:updates") < 150
    assert [update.result for update in await store.view.updates(cursor)] == [breach()]


async def test_nothing_is_written_unless_redis_is_where_the_writer_left_it(store):
    await store.add(density(0), reached={0: 5, 1: 9})
    assert await store.writer.places([0, 2]) == {0: 5}
    await store.client.flushall()
    with pytest.raises(OutOfStepError):
        await store.add(density(1), expected={0: 5}, reached={0: 6})
    assert await store.client.keys() == []


async def test_a_cancellation_ends_a_request_at_any_of_its_steps(store):
    for steps in range(10):
        await store.writer.places([])
        request = asyncio.create_task(store.writer.places([]))
        for _ in range(steps):
            await asyncio.sleep(0)
        was_running = request.cancel()
        await asyncio.wait([request])
        assert request.cancelled() == was_running


async def test_a_stopped_redis_makes_the_view_unavailable(store, own_redis):
    own_redis.stop()
    with pytest.raises(ViewUnavailableError, match="Redis failed"):
        await store.view.maturities()
