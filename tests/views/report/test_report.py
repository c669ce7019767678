import gzip
import json
import re
from datetime import date
from xml.etree import ElementTree

import pytest
from playwright.async_api import expect
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import from_ns
from despd_stream.messages.results import FittedQuotes, IndexResult, NoFitResult
from despd_stream.tracking.aggregator import Aggregator
from despd_stream.tracking.calibration import calibrate
from despd_stream.views.report import daily
from despd_stream.views.report.digest import Digest
from despd_stream.views.report.history import corridor_charts, moment_charts, thirty_day_charts
from despd_stream.views.report.page import write_report
from despd_stream.views.report.reading import ReportError, ResultsFile
from despd_stream.views.report.sections import build_sections, headline, period
from tests.tracking.builders import DAY, EXPIRY, PRODUCTS, SECOND, SETTLES, START, Market, density_result, final_pits
from tests.views.browser import PHONE, mark_of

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


def test_repeats_and_disorder_change_neither_charts_nor_counts_nor_the_corrected_pit(results):
    digest = Digest(results + results[::-1])

    assert corridor_charts(digest) == corridor_charts(Digest(results))
    assert headline(digest) == headline(Digest(results))
    assert [pit.level for pit in digest.final_pits()["first"]] == [5100]
    assert digest.maturities[0].settlement == 5100


def test_the_pit_beside_a_settlement_is_never_that_of_a_shorter_horizon(results):
    def shown(results):
        return build_sections(Digest(results), {}, ())[-1].tables[0].rows[0][-1]

    pit = Digest(results).final_pits()["first"][0]
    changes = {
        "id": "other",
        "rule": "half-hour",
        "horizon": "30m",
        "z": 0.123,
        "anchor_as_of": from_ns(START - 2 * DAY),
    }
    assert shown([*results, pit.model_copy(update=changes)]) == f"{pit.z:.3f}"


def test_degraded_density_leaves_a_gap_in_the_moments():
    statuses = "ok", "degraded", "ok"
    densities = [density_result(EXPIRY, START + place * SECOND, status=each) for place, each in enumerate(statuses)]

    [chart] = moment_charts(Digest(densities)).values()

    assert [mean is None for mean in trace(chart, "mean")["y"]] == [False, True, False]


def test_a_later_settlement_is_written_with_its_own_date_beside_a_day_of_quotes():
    market = Market(now=SETTLES - 2 * DAY).moves(5000.0)
    densities = [density_result(EXPIRY, market.now + 60 * step * SECOND) for step in range(3)]
    settlement = market.tracker.on_settlement(SETTLES, 5100.0)

    [chart] = corridor_charts(Digest(market.results + densities + settlement)).values()

    mark = trace(chart, "later settlement")
    assert (mark["y"], mark["text"], mark["isUndated"]) == ([5100], "settled 2025-03-28 at 5,100.00", True)
    assert max(trace(chart, "corridor: first")["x"]) == "2025-03-26 16:02:01"


def test_the_level_is_drawn_wherever_it_was_quoted_and_nowhere_else():
    """The rule has a corridor only in the last week, and nothing is quoted from 10 to 14 March."""
    days = [0, 1, 2, 3, 4, 14, 15, 16, 17, 18, 21, 22]
    early = [density_result(date(2025, 3, 21), START + day * DAY, forward=5000.0 - day) for day in days[:-2]]
    late = [density_result(EXPIRY, START + day * DAY, forward=5000.0 - day) for day in days[-2:]]
    market = Market(now=START + 21 * DAY - SECOND).moves(4979.0)

    chart = corridor_charts(Digest(early + late + market.results))["SPX, nearest expiry, rule first"]

    assert trace(chart, "forward")["y"] == [*(5000 - day for day in days[:5]), None, *(5000 - day for day in days[5:])]


def test_a_line_through_the_day_breaks_at_an_outage_but_not_overnight():
    minutes = [340, 350, 360, 1410, 1420, 1430, 1600, 1610]  # From 10:00, so 360 is the close and 1410 the next open.
    densities = [density_result(EXPIRY, START + 60 * minute * SECOND) for minute in minutes]

    mean = trace(moment_charts(Digest(densities))["SPXW 2025-03-28"], "mean")

    assert [time for time, value in zip(mean["x"], mean["y"], strict=True) if value is None] == ["2025-03-04 09:50:00"]


def test_vix30_breaks_on_a_trading_day_with_no_value_but_not_over_a_weekend():
    values = {day: 15.0 + day for day in (3, 4, 7, 8, 10, 11)}
    indices = [
        IndexResult(id=str(day), as_of=from_ns(START + day * DAY), name="vix30", value=values[day]) for day in values
    ]
    closes = {date(2025, 3, 6): 19.0, date(2025, 3, 7): 18.0}

    [section] = [each for each in build_sections(Digest(indices), closes, ()) if each.title == "vix30"]

    assert trace(section.charts["30-day volatility"], "vix30")["y"] == [18, 19, 22, 23, None, 25, 26]
    assert "on average 1.00 away from the VIX close" in section.text


def test_the_30_day_series_is_that_of_the_horizon_results_and_an_older_file_gets_the_same(results):
    horizons = [each for each in results if each.type == "horizon" and each.horizon == "30d"]
    older = [each for each in results if each.type != "horizon"]

    _, volatility, *_ = thirty_day_charts(Digest(horizons))["SPX"]

    assert volatility["marks"][0]["y"] == pytest.approx([100 * each.measures["atm_vol"] for each in horizons])
    assert volatility["marks"][0]["y"] == pytest.approx([20] * 4, abs=0.5)
    assert thirty_day_charts(Digest(older)) == thirty_day_charts(Digest(results))


def test_days_beyond_the_pages_budget_are_thinned_evenly_and_the_page_says_so(monkeypatch):
    monkeypatch.setattr(daily, "MOST_DENSITIES", 3)
    digest = Digest(density_result(EXPIRY, START + day * DAY) for day in range(5))

    assert [each["day"][-2:] for each in digest.daily.for_page()] == ["07", "05", "03"]
    assert any("even sample of the days" in each.text for each in build_sections(digest, {}, ()))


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
        write_report([tmp_path / "results"], tmp_path / "report.html", {})
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("out", "cause"),
    [("results", "would overwrite an input"), ("closes", "would overwrite an input"), ("x.pdf", "print it from a")],
)
def test_out_is_neither_an_input_nor_another_format(results, tmp_path, monkeypatch, out, cause):
    monkeypatch.chdir(tmp_path)
    inputs = {"results": lines(results), "closes": "Date,Close\n2025-03-04,19.5\n"}
    for name, text in inputs.items():
        (tmp_path / name).write_text(text)

    result = CliRunner().invoke(app, ["report", "results", "--vix-closes", "closes", "--out", out])

    assert result.exit_code == 1
    assert cause in result.output + str(result.exception)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == inputs


def test_cut_off_last_line_is_named_on_the_page_and_the_rest_is_used(results, tmp_path):
    (tmp_path / "results").write_text(lines(results)[:-20])

    problems = write_report([tmp_path / "results"], tmp_path / "report.html", {})

    assert problems == [f"line {len(results)}: not one whole JSON object"]
    assert problems[0] in (tmp_path / "report.html").read_text()


def test_any_one_kind_of_result_alone_makes_a_page(results, tmp_path):
    for kind in {result.type for result in results}:
        (tmp_path / "results").write_text(lines(result for result in results if result.type == kind))

        assert write_report([tmp_path / "results"], tmp_path / "report.html", {}) == []
        data = json.loads(re.search(r'id="data">(.*?)</script>', (tmp_path / "report.html").read_text())[1])
        assert any(each["charts"] for each in data["sections"]) == (
            kind in ("density", "index", "term_structure", "horizon")
        )


def report_on(folder, results, *options):
    (folder / "results").write_text(lines(results))
    arguments = ["report", folder / "results", "--out", folder / "report.html", *options]
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 0
    return (folder / "report.html").as_uri()


async def test_browser_draws_every_chart_and_day_and_keeps_menus_and_charts_together_after_back(
    results, tmp_path, page
):
    quotes = FittedQuotes(strike=[4900, 5100], bid=[0, 60], ask=[62, 64])
    hostile = NoFitResult(id="hostile", as_of=from_ns(START), root="SPXW", expiry=EXPIRY, reason=MARKUP)
    quoted = density_result(EXPIRY, root=MARKUP).model_copy(update={"quotes": quotes})
    await page.goto(report_on(tmp_path, [*results, hostile, quoted]))
    densities = page.locator("section", has=page.get_by_label("Expiry", exact=True))

    for menu in await page.locator("select").all():
        for place in range(await menu.locator("option").count()):
            await menu.select_option(index=place)
    assert await page.locator("section:has(.chart svg path)").count() == 6
    assert MARKUP in await page.inner_text("main")
    assert "SPX\t2025-03-06 10:00:00\t19.8" in await page.inner_text("main")

    await page.get_by_label("Expiry", exact=True).select_option("SPXW 2025-04-11")
    for day, forward in (("2025-03-04", 4900), ("2025-03-05", 4800)):
        await page.get_by_label("Day", exact=True).select_option(day)
        assert await mark_of(densities.locator(".chart").first, "Forward", "x") == [forward]
        await expect(densities.locator("figcaption").nth(1)).to_contain_text(f"volatility of SPXW 2025-04-11 at {day}")

    await page.get_by_label("Chart", exact=True).first.select_option(index=1)
    await page.goto("about:blank")
    await page.go_back()
    for section in await page.locator("section:has(select)").all():
        for menu in await section.locator("select").all():
            await expect(section.locator("figcaption").first).to_contain_text(await menu.input_value())


async def test_a_chart_is_read_by_keyboard_zoomed_by_finger_and_saved_whole(results, tmp_path, new_page):
    page = await new_page(PHONE, has_touch=True)
    await page.goto(report_on(tmp_path, results))
    figure = page.locator("figure", has_text="5th percentile")
    chart = figure.locator(".chart")

    assert await page.evaluate(
        "[...document.querySelectorAll('html, .scroll')].every((n) => n.scrollWidth <= n.clientWidth)"
    )
    await chart.press("ArrowRight")
    assert re.fullmatch(
        r"2025-03-03 10:00:00\n95th percentile +5,4\S+\nmean +5,000.0\d\n5th percentile +4,5\S+",
        await chart.locator(".chart-tip").inner_text(),
    )

    box, touch = await chart.bounding_box(), await page.context.new_cdp_session(page)
    for kind, share in (("touchStart", 0.3), ("touchMove", 0.5), ("touchMove", 0.7), ("touchEnd", None)):
        points = [{"x": box["x"] + share * box["width"], "y": box["y"] + 100}] if share else []
        await touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    await expect(chart.get_by_role("button", name="Zoom out")).to_be_visible()

    async with page.expect_download() as saved:
        await figure.get_by_text("Save SVG").click()
    picture = ElementTree.parse(await (await saved.value).path()).getroot()
    for words in ("Mean and standard deviation · SPX, nearest expiry", "95th percentile", "2025-03-03 10:00 to"):
        assert words in "".join(picture.itertext())
    assert b"var(" not in ElementTree.tostring(picture)


async def test_the_verdict_leads_every_dot_shows_and_paper_gets_all_rows_and_no_menus(tmp_path, page):
    pits = final_pits([(place * 0.618034) % 1 for place in range(1, 301)])
    await page.goto(report_on(tmp_path, pits))
    first = page.locator("section").first

    await expect(first.locator(".finding strong")).to_have_text(calibrate(pits).verdict)
    await expect(first.locator(".finding strong")).to_be_in_viewport()
    await expect(first.locator(".finding h3")).to_contain_text("anchored a week before expiry")
    # All the dots of a mark are one path, whose outline is painted before its fill.
    await expect(first.locator('.chart > svg > path[fill="var(--live)"]').first).to_have_attribute(
        "paint-order", "stroke"
    )

    await page.emulate_media(media="print")
    await page.evaluate("dispatchEvent(new Event('beforeprint'))")
    await expect(page.locator("tbody tr:visible")).to_have_count(300)
    assert await page.evaluate(
        "[...document.querySelectorAll('.scroll')].every((n) => n.scrollHeight <= n.clientHeight)"
    )
    await expect(page.locator("select:visible, nav:visible, a:visible")).to_have_count(0)


async def test_a_single_snapshot_opens_on_its_densities(results, tmp_path, page):
    await page.goto(report_on(tmp_path, [each for each in results if each.as_of == results[0].as_of]))

    await expect(page.locator("figcaption").first).to_contain_text("Density of SPXW 2025-04-04")
    await expect(page.locator(".chart").first).to_be_in_viewport()
    await expect(page.locator("footer")).to_contain_text("Index and corridor is left out.")
