import gzip
import json
import re
from datetime import date
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import from_ns
from despd_stream.messages.results import FittedQuotes, NoFitResult
from despd_stream.tracking.aggregator import Aggregator
from despd_stream.views.report.digest import Digest
from despd_stream.views.report.history import corridor_charts, moment_charts
from despd_stream.views.report.page import write_report
from despd_stream.views.report.reading import ReportError, ResultsFile
from despd_stream.views.report.sections import period
from scripts.servers import require
from tests.tracking.builders import DAY, EXPIRY, PRODUCTS, SECOND, SETTLES, START, Market, density_result

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
MARKUP = "</script><img src=x onerror=console.error(1)>"


@pytest.fixture(scope="module")
def results():
    """Four synthetic days with one breach, and a settlement that is then corrected."""
    market, aggregator = Market(now=START - DAY), Aggregator(TrackingSettings(), PRODUCTS)
    for level in (5000.0, 4900.0, 4800.0, 4950.0):
        market.moves(level, every=DAY)
        for expiry in (EXPIRY, date(2025, 4, 4), date(2025, 4, 11), date(2025, 6, 20)):
            density = density_result(expiry, market.now, forward=level)
            market.results += [density, *aggregator.add(density)]
    settlements = [result for price in (9000.0, 5100.0) for result in market.tracker.on_settlement(SETTLES, price)]
    return market.results + aggregator.flush() + settlements


def lines(results):
    return "".join(result.model_dump_json() + "\n" for result in results)


def trace(chart, name):
    return next(each for figure in chart for each in figure["marks"] if each["name"] == name)


def test_corridor_chart_shows_the_anchored_bounds_and_marks_the_breach(results):
    chart = corridor_charts(Digest(results))["SPX, nearest expiry, rule first"]

    assert sorted(set(trace(chart, "corridor: first")["y"]) - {None}) == pytest.approx([4835.5, 5164.5], abs=0.1)
    assert (trace(chart, "breach")["x"], trace(chart, "breach")["y"]) == (["2025-03-05 10:00:00"], [4800])


def test_repeats_and_disorder_change_neither_charts_nor_the_corrected_pit(results):
    digest = Digest(results + results[::-1])

    assert corridor_charts(digest) == corridor_charts(Digest(results))
    assert [pit.level for pit in digest.final_pits()["first"]] == [5100]
    assert digest.maturities[0].settlement == 5100


def test_degraded_density_leaves_a_gap_in_the_moments():
    statuses = "ok", "degraded", "ok"
    densities = [density_result(EXPIRY, START + place * SECOND, status=each) for place, each in enumerate(statuses)]

    [chart] = moment_charts(Digest(densities)).values()

    assert [mean is None for mean in trace(chart, "mean")["y"]] == [False, True, False]


def test_a_later_settlement_stands_at_the_edge_of_a_day_of_quotes():
    market = Market(now=SETTLES - 2 * DAY).moves(5000.0)
    densities = [density_result(EXPIRY, market.now + 60 * step * SECOND) for step in range(3)]

    [chart] = corridor_charts(
        Digest(market.results + densities + market.tracker.on_settlement(SETTLES, 5100.0))
    ).values()

    assert (trace(chart, "settlement")["x"], trace(chart, "settlement")["y"]) == (["2025-03-26 16:02:01"], [5100])
    assert max(trace(chart, "corridor: first")["x"]) == "2025-03-26 16:02:01"


def test_an_edited_one_sided_corridor_is_drawn_as_its_one_edge(results):
    anchor = next(result for result in results if result.type == "anchor")
    edited = anchor.model_copy(update={"lower": 4950.0, "sides": "lower", "revision": 1})

    chart = corridor_charts(Digest([edited, *results]))["SPX, nearest expiry, rule first"]

    assert set(trace(chart, "corridor: first")["y"]) == {4950, None}


def test_times_are_on_each_venues_clock():
    digest = Digest(
        density_result(EXPIRY, START + step * SECOND, root) for root in ("SPXW", "BTC.DERIBIT") for step in (0, 1)
    )

    starts = {name: trace(chart, "mean")["x"][0] for name, chart in moment_charts(digest).items() if "2025" in name}

    assert starts == {"SPXW 2025-03-28": "2025-03-03 10:00:00", "BTC.DERIBIT 2025-03-28": "2025-03-03 15:00:00"}
    assert period(digest) == "2025-03-03 15:00, UTC time; 2025-03-03 10:00, New York time"


def test_long_history_is_thinned_and_keeps_its_ends():
    density = density_result(EXPIRY)
    digest = Digest(density.model_copy(update={"as_of": from_ns(START + step * SECOND)}) for step in range(10_001))

    [chart] = moment_charts(digest).values()

    times = trace(chart, "mean")["x"]
    assert (len(times), times[0], times[-1]) == (1000, "2025-03-03 10:00:00", "2025-03-03 12:46:40")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    ],
    ids=["gzip", "utf-16", "windows"],
)
def test_results_read_the_same_however_they_were_saved(results, tmp_path, save):
    (tmp_path / "results").write_bytes(save(lines(results)))
    source = ResultsFile(tmp_path / "results")

    assert lines(source) == lines(results)
    assert source.problems == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ("\n", "it is empty"),
        ("strike,bid,ask\n", "line 1: not one whole JSON object"),
        ('{"type": "quote"}', "a quote event, which is input"),
        ('{"type": "density", "v": 2}', "format version 2"),
    ],
)
def test_file_without_results_is_refused_with_the_cause_and_no_page(tmp_path, content, cause):
    if content:
        (tmp_path / "results").write_text(content)

    with pytest.raises(ReportError, match=cause):
        write_report(tmp_path / "results", tmp_path / "report.html", {})
    assert not (tmp_path / "report.html").exists()


def test_results_are_never_overwritten(results, tmp_path):
    (tmp_path / "results").write_text(lines(results))

    with pytest.raises(ReportError, match="overwrite"):
        write_report(tmp_path / "results", tmp_path / "results", {})


def test_cut_off_last_line_is_named_on_the_page_and_the_rest_is_used(results, tmp_path):
    (tmp_path / "results").write_text(lines(results)[:-20])

    problems = write_report(tmp_path / "results", tmp_path / "report.html", {})

    assert problems == [f"line {len(results)}: not one whole JSON object"]
    assert problems[0] in (tmp_path / "report.html").read_text()


def test_any_one_kind_of_result_alone_makes_a_page(results, tmp_path):
    for kind in {result.type for result in results}:
        (tmp_path / "results").write_text(lines(result for result in results if result.type == kind))

        assert write_report(tmp_path / "results", tmp_path / "report.html", {}) == []
        charts = re.search(r'id="charts">(.*?)</script>', (tmp_path / "report.html").read_text())[1]
        assert any(json.loads(charts)) == (kind in ("density", "pit", "index", "term_structure"))


def test_browser_draws_every_chart_with_no_network_and_shows_markup_as_text(results, tmp_path):
    quotes = FittedQuotes(strike=[4900, 5100], bid=[0, 60], ask=[62, 64])
    hostile = NoFitResult(id="hostile", as_of=from_ns(START), root="SPXW", expiry=EXPIRY, reason=MARKUP)
    (tmp_path / "results").write_text(
        lines([*results, hostile, density_result(EXPIRY, root=MARKUP).model_copy(update={"quotes": quotes})])
    )
    (tmp_path / "vix.csv").write_text("Date,Close\n2025-03-04,19.5\n")
    out = tmp_path / "report.html"
    arguments = ["report", tmp_path / "results", "--out", out, "--vix-closes", tmp_path / "vix.csv"]
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 0

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=require("chromium", "chromium"), args=QUIET).new_page(
            offline=True
        )
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(out.as_uri())
        for select in page.locator("select:enabled").all():
            for place in range(select.locator("option").count()):
                select.select_option(index=place)

        assert page.locator("section:has(.chart svg path)").count() == 8
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        fall = page.locator("figure", has_text="chance of a 10% fall")
        fall.locator(".chart").hover()
        assert re.fullmatch(
            r"2025-03-0\d 10:00:00\nchance of a 10% fall +3\.5\d%", fall.locator(".chart-tip").inner_text()
        )
        with page.expect_download() as saved:
            fall.get_by_text("Save SVG").click()
        assert "var(" not in "".join(node.get("stroke", "") for node in ElementTree.parse(saved.value.path()).iter())
        assert MARKUP in page.inner_text("main")
        assert "SPX\t2025-03-06 10:00:00\t20.0" in page.inner_text("main")
        assert "+0.50 from the VIX close" in page.inner_text("main")
        assert (requests, errors) == ([out.as_uri()], [])
