"""The API for any date, on lognormal densities at a volatility of 20%."""

from datetime import timedelta

import pytest

from despd_stream.market.calendar import to_ns
from despd_stream.messages.results import RESULT
from despd_stream.views.web import surfaces
from tests.tracking.builders import density_result
from tests.views.web.samples import NEAR, OPEN, no_fit, settled

PATH = "/api/v1/surfaces/spx"


@pytest.fixture(autouse=True)
def expiries(view):
    view.add(density_result(NEAR + timedelta(weeks=weeks), to_ns(OPEN)) for weeks in (1, 4, 8))


async def test_a_date_between_expiries_has_a_density_a_probability_and_measures(client):
    response = await client.get(f"{PATH}/density?horizon=2025-06-13")
    result = RESULT.validate_json(response.text)
    assert (result.type, result.ends.isoformat()) == ("horizon", "2025-06-13T16:00:00-04:00")
    assert response.headers["Despd-State"] == "ok"

    answer = (await client.get(f"{PATH}/probability?horizon=2025-06-13&below={result.percentiles['5']}")).json()
    assert answer["probability"] == pytest.approx(0.05, abs=1e-3)
    assert answer["rests_on"] == ["SPXW 2025-05-30", "SPXW 2025-06-27"]

    measures = (await client.get(f"{PATH}/measures?horizon=2025-06-13&name=atm_vol&name=above(0%25)")).json()[
        "measures"
    ]
    assert measures == pytest.approx({"atm_vol": 0.2, "above(0%)": 0.486}, abs=0.004)


async def test_moves_cover_each_span_up_to_the_last_expiry(client):
    moves = (await client.get(f"{PATH}/moves")).json()["moves"]
    assert [move["end"] for move in moves] == ["2025-05-09", "2025-05-30", "2025-06-27"]
    assert moves[2]["move"] == pytest.approx(0.2 * (28 / 365) ** 0.5, rel=0.02)


@pytest.mark.parametrize("horizon", ["horizon=2025-05-01", "horizon=1y", "horizon=soon", "horizon=-2h", ""])
async def test_a_horizon_that_is_past_too_far_or_unreadable_gets_the_range_and_the_forms(client, horizon):
    response = await client.get(f"{PATH}/density?{horizon}")
    assert response.status_code == 400
    assert "2025-06-27" in response.json()["error"]
    assert "a length of time (30m" in response.json()["error"]


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/api/v1/surfaces/SPXW/moves", 404, "the underlyings with open maturities are NDX, SPX"),
        ("/api/v1/surfaces/NDX/moves", 404, "no expiry that still trades has a current density"),
        (f"{PATH}/probability?horizon=30d", 400, "the parameter above, the parameter below or both"),
        (f"{PATH}/measures?horizon=30d&name=atmvol", 400, "Did you mean atm_vol?"),
        (f"{PATH}/moves?horizon=30d", 400, "horizon"),
    ],
)
async def test_bad_request_is_refused_with_its_cause(view, client, path, status, cause):
    view.add([no_fit().model_copy(update={"root": "NDX"})])
    response = await client.get(path)
    assert response.status_code == status
    assert cause in response.json()["error"]


async def test_a_surface_is_built_again_only_for_new_densities(view, client, monkeypatch):
    built, build = [], surfaces.surface_of_results
    monkeypatch.setattr(surfaces, "surface_of_results", lambda *given: built.append(1) or build(*given))
    monkeypatch.setattr(surfaces, "_FRESH_SECONDS", 0)
    for horizon in ("7d", "30d"):
        await client.get(f"{PATH}/density?horizon={horizon}")
    view.add(density_result(NEAR + timedelta(weeks=weeks), to_ns(OPEN) + 10**9, forward=4900) for weeks in (1, 4, 8))

    assert (await client.get(f"{PATH}/density?horizon=30d")).json()["forward"] == pytest.approx(4900, abs=1)
    assert len(built) == 2


async def test_a_surface_whose_source_is_cut_off_is_stale(serve, client):
    async with serve(feed=lambda: "Cut off.") as url:
        assert (await client.get(f"{url}{PATH}/probability?horizon=30d&below=4900")).json()["state"] == "stale"


async def test_a_replay_that_settled_its_maturities_weeks_later_keeps_its_last_surface(view, client):
    view.add(settled(weeks * 7 * 86_400 + 23_400, NEAR + timedelta(weeks=weeks)) for weeks in (1, 4, 8))
    answer = (await client.get(f"{PATH}/probability?horizon=50d&below=4900")).json()
    assert (answer["state"], answer["rests_on"][-1]) == ("stale", "SPXW 2025-06-27")
