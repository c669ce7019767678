from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pytest

from despd_stream.market.products import ProductTable
from despd_stream.views.web.status import StatusJudge
from tests.views.web.samples import FAR, FURTHER, OPEN, density, no_fit, settled

JUDGE = StatusJudge(ProductTable(), stale_seconds=3600)


@pytest.mark.parametrize(
    ("results", "state", "reason"),
    [
        ([density()], "ok", None),
        ([density(warning="wide spreads")], "degraded", None),
        ([density(), no_fit(1)], "no_fit", "too few quotes"),
        ([no_fit(), density(1)], "ok", None),
        ([density(), density(3599, FAR), density(3599, FURTHER)], "ok", None),
        ([density(), density(3601, FAR), density(3601, FURTHER)], "stale", None),
        ([density(23_399), density(23_400, FAR), density(23_400, FURTHER)], "expired", None),
        ([density(), settled()], "settled", None),
    ],
)
async def test_state_follows_the_newest_results(view, results, state, reason):
    view.add(results)
    nearest = JUDGE.statuses(await view.maturities())[0]
    assert (nearest.state, nearest.reason) == (state, reason)


async def test_feed_that_stops_altogether_goes_stale_by_the_wall_clock(view):
    view.add([density()])
    (maturity,) = await view.maturities()
    left_alone = maturity.model_copy(update={"updated_at": datetime.now(UTC) - timedelta(hours=2)})
    assert JUDGE.statuses([left_alone])[0].state == "stale"


@pytest.mark.parametrize("stray", [density(7200, FURTHER), no_fit(367 * 86_400, date(2026, 5, 29))])
@pytest.mark.parametrize("sound", [[density()], [density(), density(1, FAR)]])
async def test_one_maturity_with_a_wrong_clock_changes_no_other(view, sound, stray):
    view.add([*sound, stray])
    assert [status.state for status in JUDGE.statuses(await view.maturities())[:-1]] == ["ok"] * len(sound)


async def test_several_maturities_ahead_of_the_wall_clock_change_no_other(view):
    now, expiry = (datetime.now(UTC) - OPEN).total_seconds(), date.today() + timedelta(30)
    view.add([density(now, expiry), *(density(now + 40 * 86_400, expiry + timedelta(days)) for days in (30, 60))])
    assert JUDGE.statuses(await view.maturities())[0].state == "ok"


async def test_a_source_that_is_cut_off_makes_everything_stale_at_once(view):
    view.add([density()])
    assert replace(JUDGE, feed=lambda: "Cut off.").statuses(await view.maturities())[0].state == "stale"


async def test_each_venue_has_a_clock_of_its_own(view):
    saturday = [density(86_400, expiry).model_copy(update={"root": "BTC.DERIBIT"}) for expiry in (FAR, FURTHER)]
    view.add([density(), *saturday])
    statuses = JUDGE.statuses(await view.maturities())
    assert {(each.state, each.zone, each.venue_open) for each in statuses} == {
        ("ok", "America/New_York", True),
        ("ok", "UTC", True),
    }
