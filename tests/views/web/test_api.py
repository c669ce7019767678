import json

import httpx
import pytest

from despd_stream.config.rulebook import Rulebook
from despd_stream.config.rules import Rule
from tests.views.web.samples import FAR, anchor, breach, density, no_fit, settled, vix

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
        (f"{NEAR_PATH}/probability", 400, "the parameter above, the parameter below or both"),
        (f"{NEAR_PATH}/probability?above=5100&below=5000", 400, "both above 5100 and below 5000"),
        (f"{NEAR_PATH}/probability?above=nan", 400, "above: Input should be a finite number"),
        (f"{NEAR_PATH}/probability?above=1&above=2", 400, "above: Input should be a valid number"),
        (f"{NEAR_PATH}/probability?above=4900&bellow=5000", 400, "bellow"),
        ("/api/v1/maturities/SPXW/2025-02-30/density", 400, "expiry"),
        ("/api/v1/maturities/SPX/2025-05-02/density", 404, "SPX 2025-05-02 is not among"),
        ("/api/v1/maturities/SPXW/2025-05-30/density", 404, "has no density: too few quotes"),
        (f"{NEAR_PATH}/density?at=noon", 400, "at: give a time such as 10:30"),
        (f"{NEAR_PATH}/density?at=0001-01-01", 400, "at: give a time such as 10:30"),
        (f"{NEAR_PATH}/density?at=09:00", 404, "the oldest that is kept is of 2025-05-02T09:30:00-04:00"),
        (f"{NEAR_PATH}/measures?name=kurtosys", 400, "Did you mean kurtosis?"),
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


@pytest.mark.parametrize(
    ("at", "forward"),
    [
        ("9:30", 5000),
        ("09:44:59", 5000),
        ("09:45", 5010),
        ("2025-05-02T09:50", 5010),
        ("2025-05-02T13:50:00Z", 5010),
        ("2025-05-02T15:50:00+02:00", 5010),
        ("2025-05-02", 5030),
    ],
)
async def test_at_gives_the_last_density_kept_by_then_on_the_venues_clock(view, client, at, forward):
    view.add(density(seconds, forward=level) for seconds, level in ((0, 5000), (900, 5010), (1800, 5020), (1801, 5030)))
    assert (await client.get(f"{NEAR_PATH}/density?at={at}")).json()["forward"] == forward
    assert (await client.get(f"{NEAR_PATH}/probability?at={at}&below={forward}")).json()["probability"] == 0.5


async def test_history_lists_the_times_and_an_earlier_density_has_its_own_state(view, client):
    view.add([density(0, warning="wide spreads"), density(1), density(60), density(61)])
    times = (await client.get(f"{NEAR_PATH}/history")).json()
    assert times == [f"2025-05-02T09:{time}-04:00" for time in ("30:00", "31:00", "31:01")]
    assert (await client.get(f"{NEAR_PATH}/density", params={"at": times[0]})).headers["Despd-State"] == "degraded"


async def test_corridors_are_the_present_ones_as_last_edited(view, client):
    edited, withdrawn = {"lower": 4990.0, "revision": 1}, {"withdrawn": True, "revision": 1}
    view.add([density(), density(expiry=FAR), anchor(rule="session"), anchor(60, rule="session"), anchor(expiry=FAR)])
    view.add([anchor(), anchor().model_copy(update=edited), anchor(rule="old").model_copy(update=withdrawn)])
    listed = (await client.get("/api/v1/corridors?expiry=2025-05-02")).json()
    assert [(each["rule"], each["as_of"][11:16], each["lower"]) for each in listed] == [
        ("first", "09:30", 4990),
        ("session", "09:31", 4931.6),
    ]


async def test_measures_take_several_names_and_give_the_errors_that_were_published(view, client):
    published = {"measures": {"width": 0.03}, "measure_se": {"width": 0.001}}
    view.add([density().model_copy(update=published), density(60, forward=5050).model_copy(update=published)])
    answer = (await client.get(f"{NEAR_PATH}/measures?name=between(4950,5050),p50&name=width&at=09:30")).json()
    assert answer["measures"] == pytest.approx({"between(4950,5050)": 0.75, "p50": 5000, "width": 0.03})
    assert answer["measure_se"] == {"p50": 1, "width": 0.001}
    assert (await client.get(f"{NEAR_PATH}/measures")).json()["measures"] == {"width": 0.03}


async def test_a_settled_maturity_answers_for_a_past_moment(view, client):
    view.add([density(0), density(16_200, forward=4950), density(23_000, forward=4900), settled()])
    answer = (await client.get(f"{NEAR_PATH}/probability?below=4950&at=14:00")).json()
    assert (answer["probability"], answer["state"]) == (0.5, "ok")
    assert (await client.get(f"{NEAR_PATH}/probability?below=4950")).json()["state"] == "settled"


async def test_breaches_are_those_that_stand_under_the_rules_in_force(view, serve):
    merged = breach().model_copy(update={"also": ["session", "removed"]})
    view.add([density(), *(anchor(rule=name) for name in ("first", "session", "removed")), merged])
    view.add([anchor(60, rule="session")])
    rulebook = Rulebook((Rule(name="first"), Rule(name="session")))
    async with serve(rulebook=rulebook) as url, httpx.AsyncClient(base_url=url, trust_env=False) as client:
        assert [each["rule"] for each in (await client.get("/api/v1/breaches")).json()] == ["first"]
        assert [each["rule"] for each in (await client.get("/api/v1/corridors")).json()] == ["first", "session"]
