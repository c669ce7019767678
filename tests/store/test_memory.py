from datetime import timedelta

from despd_stream.store.interface import HISTORY_LENGTH
from despd_stream.store.memory import MemoryStore
from tests.views.web import samples
from tests.views.web.samples import NEAR, density


async def test_history_keeps_the_newest_point_of_each_interval(view):
    view.add(density(seconds, forward=5000 + seconds) for seconds in (0, 10, 29, 30, 95))
    history = await view.history("SPXW", NEAR)
    assert [point.forward for point in history] == [5029, 5030, 5095]
    assert await view.history("SPXW", NEAR, since=history[1].interval) == history[1:]


async def test_long_run_keeps_a_bounded_history_and_only_the_last_closed_maturities(view):
    view.add(density(30 * step) for step in range(HISTORY_LENGTH + 5))
    for day in range(1, 40):
        view.add(make(86_400 * day, NEAR + timedelta(day)) for make in (density, samples.settled))
    assert len(await view.history("SPXW", NEAR)) == HISTORY_LENGTH
    assert sorted((state.expiry - NEAR).days for state in await view.maturities()) == [0, *range(32, 40)]


async def test_corrected_pit_replaces_the_first_and_running_pits_do_not_count(view):
    view.add([samples.pit(0.2), samples.pit(0.3), samples.pit(0.9, final=False)])
    assert [pit.z for pit in await view.final_pits(10)] == [0.3]


async def test_reader_that_falls_far_behind_resumes_at_the_oldest_update_held(view):
    cursor = await view.cursor()
    view.add(samples.vix(value) for value in range(1500))
    assert [update.result.value for update in await view.updates(cursor)] == list(range(500, 1500))


async def test_cursor_of_an_earlier_run_starts_from_the_beginning():
    view = MemoryStore()
    view.add([samples.vix(15)])
    assert [update.result.value for update in await view.updates("1-999")] == [15]
