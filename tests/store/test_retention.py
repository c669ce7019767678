from datetime import timedelta

import pytest

from despd_stream.store.retention import SLOTS
from tests.views.web.samples import NEAR, OPEN, density


async def minutes_kept(view):
    return [(time - OPEN) / timedelta(minutes=1) for time in await view.kept_times("SPXW", NEAR)]


async def test_a_session_is_kept_by_five_minutes_and_its_last_half_hour_by_the_minute(view):
    view.add(density(seconds) for seconds in range(0, 405 * 60 + 1, 20))
    assert await minutes_kept(view) == [*range(0, 375, 5), *range(375, 406)]


async def test_a_market_that_never_closes_keeps_a_day_and_no_more(view):
    view.add(density(60 * minute) for minute in range(3 * 1440 + 31))
    kept = await minutes_kept(view)
    assert len(kept) <= len(SLOTS)
    assert kept[-1] - kept[0] == 1440


async def test_daily_closes_do_not_replace_each_other(view):
    view.add(density(86_400 * day) for day in range(60))
    assert await minutes_kept(view) == [1440 * day for day in range(60)]


@pytest.mark.parametrize(("late", "asked", "answer"), [(0.2, 600, 600.2), (0.2, 599, 300.2), (11, 600, 311)])
async def test_a_whole_minute_gets_the_density_that_came_just_after_it(view, late, asked, answer):
    view.add(density(seconds + late) for seconds in range(0, 3600, 30))
    found = await view.kept_density("SPXW", NEAR, OPEN + timedelta(seconds=asked))
    assert found.as_of == OPEN + timedelta(seconds=answer)
