"""What every store must do alike."""

from datetime import timedelta
from uuid import uuid4

import pytest

from despd_stream.config.redis import RedisSettings
from despd_stream.messages.results import HorizonResult
from despd_stream.store.memory import MemoryStore
from despd_stream.store.redis.connection import connect
from tests.store.redis.test_writer import Store
from tests.views.web.samples import FAR, FURTHER, NEAR, OPEN, anchor, breach, density, settled, triangle, vix

NEAR_KEY, FAR_KEY = f"SPXW:{NEAR}", f"SPXW:{FAR}"


class InMemory:
    def __init__(self):
        self.view = MemoryStore()

    async def add(self, *results):
        self.view.add(results)


@pytest.fixture(params=["memory", "redis"])
async def store(request):
    if request.param == "memory":
        yield InMemory()
        return
    settings = RedisSettings(url=request.getfixturevalue("redis_url"), prefix=uuid4().hex)
    async with connect(settings, connections=2) as client:
        yield Store(client, settings)
        await client.delete(*await client.keys(f"{{{settings.prefix}}}:*"))


def changed(result, **fields):
    return result.model_copy(update=fields)


async def test_an_alert_keeps_the_density_of_its_moment(store):
    await store.add(density(0), density(17), density(18), breach(18.5), *(density(60 * n) for n in range(1, 90)))
    assert await store.view.kept_density("SPXW", NEAR, breach(18.5).as_of) == density(18)
    await store.add(density(6000), breach(6007), density(6007), density(6008))
    assert await store.view.kept_density("SPXW", NEAR, breach(6007).as_of) == density(6007)


async def test_a_breach_stands_until_its_reentry_a_new_anchor_or_the_close(store):
    async def standing():
        return sorted(rule for rule, _ in await store.view.breaches())

    merged = changed(breach(5), also=["session", "week", "edited"])
    await store.add(density(0), *(anchor(0, rule=rule) for rule in ("first", "session", "week", "edited")), merged)
    assert await standing() == ["edited", "first", "session", "week"]
    await store.add(anchor(60, rule="session"), changed(anchor(0, rule="edited"), withdrawn=True, revision=1))
    assert await standing() == ["first", "week"]
    await store.add(changed(breach(70), event="reentry"), merged)
    assert await store.view.breaches() == [("week", merged)]
    await store.add(settled())
    assert await standing() == []


async def test_a_settled_maturity_stays_readable_until_quotes_are_keep_days_later(store):
    correction = changed(settled(), settlement=4951.0, revision=1)
    await store.add(density(0), anchor(0), density(16_200), density(20_000), settled(), correction, settled())
    (held,) = await store.view.maturities()
    assert (held.closed, held.latest.as_of) == (correction, density(20_000).as_of)
    assert await store.view.kept_density("SPXW", NEAR, OPEN + timedelta(hours=4.5)) == density(16_200)
    assert (await store.view.anchors("SPXW", NEAR), len(await store.view.history("SPXW", NEAR))) == ([anchor(0)], 3)

    await store.add(density(0, FURTHER), settled(59 * 86_400, FURTHER))
    assert NEAR_KEY in await store.view.versions()
    await store.add(density(28 * 86_400, FAR), settled(28 * 86_400, FAR))
    assert {held.expiry for held in await store.view.maturities()} == {FAR, FURTHER}
    assert NEAR_KEY not in await store.view.versions()


async def test_versions_change_only_for_what_has_changed(store):
    async def changes(*results):
        before = await store.view.versions()
        await store.add(*results)
        return {part for part, version in (await store.view.versions()).items() if version != before.get(part)}

    assert await changes(density(0), density(0, FAR)) == {NEAR_KEY, FAR_KEY}
    assert await changes(density(1), vix(15)) == {NEAR_KEY, "figures"}
    assert await changes(anchor(1, FAR), breach(2, FAR)) == {FAR_KEY, "anchors", "alerts"}
    assert await changes(settled()) == {NEAR_KEY}
    assert [held.expiry for held in await store.view.maturities([FAR_KEY, "SPX:2030-01-01"])] == [FAR]
    assert await store.view.densities([("SPXW", FAR), ("SPX", FAR)]) == [density(0, FAR)]


async def test_the_newest_result_of_each_horizon_is_kept_apart_from_the_figures(store):
    facts = {"underlying": "SPX", "years": 0.1, "forward": 5000, "discount": 1, "status": "ok", "warnings": []}
    month = HorizonResult(id="a", as_of=OPEN, horizon="30d", percentiles={}, measures={}, **triangle(5000), **facts)
    later, week = changed(month, id="b", as_of=density(1).as_of), changed(month, id="c", horizon="7d")
    await store.add(month, week, later)
    assert sorted(each.id for each in await store.view.horizons()) == ["b", "c"]
    assert await store.view.figures() == []
