import json

import pytest

from tests.views.web.samples import FAR, breach, density, no_fit, vix

NEAR_PATH = "/api/v1/maturities/SPXW/2025-05-02"


async def next_event(lines):
    """The fields of the next server-sent event that has data."""
    fields = {}
    async for line in lines:
        if line:
            name, _, value = line.partition(": ")
            fields[name] = value
        elif "data" in fields:
            return {**fields, "data": json.loads(fields["data"])}


async def test_maturities_are_listed_soonest_first_with_their_state(view, client):
    view.add([density(expiry=FAR, warning="wide spreads"), density()])
    listed = (await client.get("/api/v1/maturities")).json()
    assert [(item["expiry"], item["state"]) for item in listed] == [("2025-05-02", "ok"), ("2025-05-30", "degraded")]
    assert listed[0]["days"] == pytest.approx(6.5 / 24)


async def test_density_is_the_newest_published_message_and_says_when_it_is_not_current(view, client):
    view.add([density(), density(1, forward=5010), no_fit(2)])
    response = await client.get("/api/v1/maturities/spxw/2025-05-02/density")
    assert response.text == density(1, forward=5010).model_dump_json()
    assert response.headers["Despd-State"] == "no_fit"


@pytest.mark.parametrize(
    ("query", "expected"), [("above=4950&below=5050", 0.75), ("above=5050", 0.125), ("below=5000", 0.5), ("below=0", 0)]
)
async def test_probability_is_the_area_between_the_levels(view, client, query, expected):
    view.add([density(warning="wide spreads")])
    answer = (await client.get(f"{NEAR_PATH}/probability?{query}")).json()
    assert answer["probability"] == pytest.approx(expected)
    assert (answer["state"], answer["warnings"]) == ("degraded", ["wide spreads"])


async def test_alerts_come_newest_first_and_are_filtered_before_the_limit(view, client):
    view.add([breach(1), breach(2), breach(3, FAR)])
    assert [alert["id"][-1] for alert in (await client.get("/api/v1/alerts")).json()] == ["3", "2", "1"]
    assert [alert["id"][-1] for alert in (await client.get("/api/v1/alerts?expiry=2025-05-02&limit=1")).json()] == ["2"]


async def test_figures_are_the_newest_of_each(view, client):
    view.add([vix(15), vix(16)])
    assert [figure["value"] for figure in (await client.get("/api/v1/figures")).json()] == [16]


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        (f"{NEAR_PATH}/probability", 400, "give above, below or both"),
        (f"{NEAR_PATH}/probability?above=5100&below=5000", 400, "both above 5100 and below 5000"),
        (f"{NEAR_PATH}/probability?above=nan", 400, "above: Input should be a finite number"),
        (f"{NEAR_PATH}/probability?above=1&above=2", 400, "above: Input should be a valid number"),
        (f"{NEAR_PATH}/probability?above=4900&bellow=5000", 400, "bellow"),
        ("/api/v1/maturities/SPXW/2025-02-30/density", 400, "expiry"),
        ("/api/v1/maturities/SPX/2025-05-02/density", 404, "SPX 2025-05-02 is not among"),
        ("/api/v1/maturities/SPXW/2025-05-30/density", 404, "has no density: too few quotes"),
        ("/api/v1/alerts?limit=0", 400, "limit"),
        ("/api/v1/events?type=densities", 400, "choose from alert, anchor"),
        ("/api/v2/maturities", 404, "Not Found"),
    ],
)
async def test_bad_request_is_refused_with_its_cause(view, client, path, status, cause):
    view.add([density(), no_fit(expiry=FAR)])
    response = await client.get(path)
    assert response.status_code == status
    assert cause in response.json()["error"]


async def test_api_is_read_only(client):
    assert (await client.post("/api/v1/alerts")).status_code == 405


async def test_event_stream_gives_new_results_that_match_and_resumes_from_an_id(view, client):
    path = "/api/v1/events?type=alert,density&expiry=2025-05-02"
    view.add([density(0)])
    async with client.stream("GET", path) as response:
        view.add([vix(15), breach(1, FAR), no_fit(2), breach(3), density(4)])
        first = await next_event(response.aiter_lines())
    assert (first["event"], first["data"]["id"]) == ("alert", breach(3).id)
    async with client.stream("GET", path, headers={"Last-Event-ID": first["id"]}) as response:
        assert (await next_event(response.aiter_lines()))["data"]["id"] == density(4).id
    assert (await client.get(path, headers={"Last-Event-ID": "yesterday"})).status_code == 400


async def test_outage_of_the_store_is_a_503_and_ends_the_event_stream(view, client):
    view.is_down = True
    response = await client.get("/api/v1/maturities")
    assert (response.status_code, response.json()) == (503, {"error": "the store is down"})
    assert 'event: unavailable\ndata: {"error":"the store is down"}' in (await client.get("/api/v1/events")).text
