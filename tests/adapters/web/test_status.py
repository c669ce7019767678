from datetime import UTC, datetime, timedelta

import pytest

from despd_stream.adapters.web.status import StatusJudge
from despd_stream.market.products import ProductTable
from tests.adapters.web.samples import FAR, density, no_fit, settled

JUDGE = StatusJudge(ProductTable(), stale_seconds=3600)


@pytest.mark.parametrize(
    ("results", "state", "reason"),
    [
        ([density()], "ok", None),
        ([density(warning="wide spreads")], "degraded", None),
        ([density(), no_fit(1)], "no_fit", "too few quotes"),
        ([no_fit(), density(1)], "ok", None),
        ([density(), density(3599, FAR)], "ok", None),
        ([density(), density(3601, FAR)], "stale", None),
        ([density(23_399), density(23_400, FAR)], "expired", None),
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
