"""The writer's rules, seen through the view, on a real Redis."""

import asyncio
import json
import random
import time
from pathlib import Path

import pytest

from despd_stream.config.redis import RedisSettings
from despd_stream.messages.published import Published
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.memory import MemoryStore
from despd_stream.store.redis.connection import connect
from despd_stream.store.redis.reader import RedisStore
from despd_stream.store.redis.writer import OutOfStepError, RedisWriter
from tests.views.web.samples import FAR, FURTHER, NEAR, anchor, breach, density, no_fit, pit, settled, vix

RELEASED = Path(__file__).parents[2] / "released" / "0.1.0" / "redis.jsonl"


class Store:
    def __init__(self, client, settings):
        self.client = client
        self.writer = RedisWriter(client, settings)
        self.view = RedisStore(client, settings)

    async def add(self, *results, expected=None, reached=None, timestamp=None):
        timestamp = timestamp or int(time.time() * 1000)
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


async def test_redis_keeps_the_same_earlier_densities_as_memory(store):
    chance, memory = random.Random(0), MemoryStore()
    densities = [density(seconds / 7) for seconds in sorted(chance.sample(range(7 * 2 * 86_400), 800))]
    memory.add(densities)
    await store.add(*densities)
    assert await store.view.kept_times("SPXW", NEAR) == await memory.kept_times("SPXW", NEAR)
    for each in densities[::-40]:
        for at in (each.as_of, each.as_of.replace(second=0, microsecond=0)):
            assert await store.view.kept_density("SPXW", NEAR, at) == await memory.kept_density("SPXW", NEAR, at)
    await store.add(late := density(3 * 86_400 + 0.2))
    assert await store.view.kept_density("SPXW", NEAR, late.as_of.replace(microsecond=0)) == late


async def test_earlier_densities_can_be_turned_off(store):
    store.writer = RedisWriter(store.client, RedisSettings(past_densities=False))
    await store.add(density(0), density(60))
    assert await store.client.keys("*kept*") == []
    assert len(await store.view.history("SPXW", NEAR)) == 2


async def test_an_edited_anchor_replaces_the_held_one_and_past_corridors_stay(store):
    edited = anchor(60).model_copy(update={"lower": 4990.0, "revision": 1})
    await store.add(anchor(0), anchor(60), edited, edited)
    assert await store.view.anchors("SPXW", NEAR) == [edited]
    assert sorted(each.lower for each in await store.view.corridors("SPXW", NEAR)) == [4931.6, 4931.6, 4990]


async def test_what_release_0_1_0_wrote_opens_whole_and_goes_on(store):
    for line in RELEASED.read_text().splitlines():
        await store.client.execute_command(*json.loads(line))
    view = store.view

    assert {state.expiry: state.no_fit for state in await view.maturities()} == {NEAR: None, FAR: no_fit(0, FAR)}
    assert (await view.density("SPXW", NEAR), await view.anchors("SPXW", NEAR)) == (density(60), [anchor()])
    assert await view.alerts(9) + await view.final_pits(9) + await view.figures() == [breach(60), pit(0.2), vix(15)]
    assert len(await view.updates("0-0")) == 8

    await store.add(density(30), breach(60), density(0, FURTHER), density(120), expected={0: 8})
    assert [point.as_of for point in await view.history("SPXW", NEAR)] == [density(s).as_of for s in (0, 60, 120)]
    assert await view.kept_times("SPXW", NEAR) == [density(120).as_of]
    assert (len(await view.maturities()), len(await view.alerts(9))) == (2, 1)


async def test_a_breach_that_stood_under_an_earlier_release_is_found(store):
    for line in RELEASED.read_text().splitlines():
        await store.client.execute_command(*json.loads(line))
    await store.add()
    assert await store.view.breaches() == [("first", breach(60))]
    assert len(await store.view.alerts(9)) == 1


async def test_repeated_alerts_are_held_once_and_listed_newest_first(store):
    await store.add(breach(1), breach(2), breach(1))
    assert await store.view.alerts(10) == [breach(2), breach(1)]


async def test_a_corrected_pit_replaces_the_first_even_if_that_is_repeated(store):
    corrected = pit(0.7).model_copy(update={"revision": 1})
    await store.add(pit(0.5, final=False), pit(0.2), corrected, pit(0.2))
    assert await store.view.final_pits(10) == [corrected]


async def test_a_closed_maturity_leaves_the_live_keys_and_a_repeat_does_not_revive_it(store):
    await store.add(density(0), anchor(0), density(0, FAR), breach(5), settled(), density(1), anchor(0), no_fit(2))
    assert await store.client.smembers("{despd}:maturities") == {f"SPXW:{FAR}".encode()}
    assert all(key.startswith(b"{despd}:settled:") for key in await store.client.keys(f"*{NEAR}*"))
    assert await store.view.alerts(10) == [breach(5)]


async def test_a_closed_maturity_leaves_no_key_after_keep_days_of_the_wall_clock(store):
    await store.add(density(0), anchor(0), breach(5), settled(), timestamp=int(time.time() - 7.1 * 86_400) * 1000)
    assert await store.client.keys(f"*{NEAR}*") == []
    assert f"SPXW:{NEAR}" not in await store.view.versions()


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
    with pytest.raises(StoreUnavailableError, match="Redis failed"):
        await store.view.maturities()


async def test_the_breach_of_a_maturity_of_which_only_alerts_are_left_does_not_stand(store):
    await store.add(breach())
    assert await store.view.breaches() == []
