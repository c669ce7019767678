"""The dashboard in headless Chromium."""

import asyncio
import json
from contextlib import asynccontextmanager, suppress
from datetime import timedelta

import httpx
import pytest
from playwright.async_api import async_playwright, expect

from despd_stream.config.rulebook import Rulebook
from despd_stream.config.rules import Rule
from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from scripts.deployment import DESPD, until
from scripts.servers import HOST, free_port, require
from tests.views.web import samples
from tests.views.web.samples import FAR, NEAR, anchor, breach, density

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = '<img src="x"><b>bold</b>'

expect.set_options(timeout=120_000)


@pytest.fixture
async def page():
    """A page that fails its test on any console error, but for the browser's own note of a refused reconnection."""
    problems = []

    def note(message):
        is_reconnection = "ERR_CONNECTION_REFUSED" in message.text and "/dashboard/frames" in message.location["url"]
        if message.type == "error" and not is_reconnection:
            problems.append(message.text)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=require("chromium", "chromium"), args=QUIET)
        page = await browser.new_page(viewport={"width": 1366, "height": 768}, timezone_id="Asia/Tokyo")
        page.set_default_timeout(120_000)
        page.on("console", note)
        page.on("pageerror", problems.append)
        page.on("request", lambda request: httpx.URL(request.url).host == "127.0.0.1" or problems.append(request.url))
        yield page
        await browser.close()
    assert problems == []


async def expect_trace(page, chart, name, axis, values):
    """Wait until a chart draws these values."""
    is_drawn = """([chart, name, axis, values]) => {
        const trace = document.getElementById(chart).chart?.figure?.marks.find((trace) => trace.name === name);
        return String(trace?.[axis]) === String(values);
    }"""
    await until(lambda: page.evaluate(is_drawn, [chart, name, axis, values]), f"{name} at {values} in {chart}")


async def place_of(page, level):
    """Where a level lies on the page, in the density's chart."""
    box = await page.locator("#probe").bounding_box()
    across = await page.evaluate("(level) => document.getElementById('density').chart.across.pixel(level)", level)
    return box["x"] + across, box["y"] + box["height"] / 2


async def drag(page, start, end):
    await page.mouse.move(*start)
    await page.mouse.down()
    await page.mouse.move(*end, steps=3)
    await page.mouse.up()


async def send_steps(deployment, steps):
    ticks = [event for step in steps for event in events(step.ticks)]
    await deployment.send((f"{event['root']}:{event['expiry']}", json.dumps(event).encode()) for event in ticks)


async def test_charts_draw_what_was_published_and_lose_nothing_over_a_disconnection(view, serve, page):
    async with serve() as url:
        await page.goto(url)
        await expect(page.locator("#title")).to_have_text("Waiting for the first density")
        view.add([density(), anchor(), density(expiry=FAR, forward=5020)])
        await expect_trace(page, "density", "Live", "x", [4900, 5000, 5100])

        view.add([density(10, forward=4990), density(60, forward=4900), breach(60)])
        await expect_trace(page, "density", "Live", "x", [4800, 4900, 5000])
        await expect_trace(page, "density", "Anchored", "x", [4900, 5000, 5100])
        await expect_trace(page, "fan", "Level", "y", [4990, 4900])
        await expect_trace(page, "fan", "Breach", "x", ["2025-05-02 09:31:00"])
        await expect(page.locator("#alerts")).to_contain_text("Breach SPXW 2025-05-02")
        await expect(page.locator("#statistics")).to_contain_text("Corridor breached")

        await page.get_by_role("button", name="SPXW 2025-05-30").click()
        await expect_trace(page, "density", "Live", "x", [4920, 5020, 5120])
        await expect_trace(page, "fan", "Breach", "x", [])

    await expect(page.locator("#connection")).to_have_text("Disconnected")
    await expect(page.locator("#outage")).to_contain_text("out of date")
    view.add([density(90, FAR, forward=5030)])
    async with serve(port=httpx.URL(url).port):
        await expect_trace(page, "fan", "Level", "y", [5020, 5030])
        await expect(page.locator("#connection")).to_have_text("Connected")
        await expect(page.locator("#outage")).to_be_hidden()


async def test_pointing_and_dragging_give_chances_and_a_zoom_outlasts_new_densities(view, serve, page):
    def shown_levels():
        return page.evaluate("document.getElementById('density').chart.across.range")

    async def is_reset_by_double_click():
        await page.locator("#probe").dblclick()
        low, high = await shown_levels()
        return low <= 4700 and high >= 5068

    async with serve() as url:
        view.add([density(), anchor()])
        await page.goto(url)
        await expect_trace(page, "density", "Anchored", "x", [4900, 5000, 5100])
        await page.mouse.move(*await place_of(page, 5050))
        await expect(page.locator("#pointed")).to_have_text("87.5% below 5,050 12.5% above")
        await drag(page, await place_of(page, 5030), await place_of(page, 4950))
        await expect(page.locator("#chance")).to_have_text("63.0% to settle between 4,950 and 5,030, 37.0% outside")
        await page.get_by_role("button", name="Zoom in").click()
        await expect(page.locator("#zoom")).to_have_text("Zoom out")
        zoomed = await shown_levels()
        assert zoomed == [4950, 5030]

        view.add([density(2, forward=4700)])
        await expect_trace(page, "density", "Live", "x", [4600, 4700, 4800])
        assert await shown_levels() == zoomed
        # On a busy machine, two clicks may come too far apart to count as one double click.
        await until(is_reset_by_double_click, "the zoom to end")


async def test_the_day_keeps_its_axis_its_past_corridors_and_its_venues_clock(view, serve, page):
    def on_deribit(*results):
        return [result.model_copy(update={"root": "BTC.DERIBIT", "expiry": FAR}) for result in results]

    day = page.locator("#fan")
    async with serve() as url:
        view.add(on_deribit(density(), anchor()))
        await page.goto(url)
        await expect(page.locator("#clock")).to_have_text("2025-05-02 13:30:00 UTC")
        await expect(day).to_contain_text("13:2813:3013:32")

        higher = anchor(3600).model_copy(update={"lower": 4990.0})
        view.add(on_deribit(density(3600, warning="wide spreads"), higher, density(7200), samples.settled(28 * 86_400)))
        await expect(day).to_contain_text("Settled 2025-05-30 at 4,950.00")
        await expect_trace(page, "fan", "Settlement", "x", ["2025-05-02 15:30:00"])
        await expect_trace(page, "fan", "Corridor, lower", "y", [4931.6, 4931.6, None, 4990, 4990, None])
        await expect_trace(page, "term", "50%", "y", [5000])

        await day.click()
        await expect(page.locator("#scrubbed")).to_have_text("14:30:00, degraded")
        box = await day.bounding_box()
        await drag(page, *((box["x"] + share * box["width"], box["y"] + 50) for share in (0.45, 0.65)))
        await expect(day).not_to_contain_text("13:30")


async def test_sixty_maturities_and_the_warnings_of_idle_rules_and_a_lost_source_fit_both_widths(view, serve, page):
    clipped = """() => [...document.querySelectorAll("html, header, main, nav button, #statistics *, .card")]
        .filter((node) => node.scrollWidth > node.clientWidth + 1).map((node) => node.outerHTML.slice(0, 200))"""
    rules = Rulebook((Rule(name="first"), Rule(name="desk", roots=["SPX"])))
    view.add([density(forward=25_000), anchor(), breach()])
    view.add(density(0, NEAR + timedelta(weeks=weeks), warning="wide spreads") for weeks in range(1, 60))
    async with serve(feed=lambda: "Cut off from the source.", rulebook=rules) as url:
        await page.goto(url)
        await expect(page.locator("#feed")).to_have_text("Cut off from the source.")
        await expect(page.locator("#connection")).to_have_text("Source cut off")
        await expect(page.locator("#state")).to_have_text("Stale")
        await expect(page.locator("#idle-rules")).to_contain_text("Rule first: no good fit to anchor on for SPXW")
        await expect(page.locator("#idle-rules")).to_contain_text("Rule desk: nothing matches")
        for width in (1440, 390):
            await page.set_viewport_size({"width": width, "height": 900})
            assert await page.evaluate(clipped) == []


async def test_each_doubtful_state_is_named_on_a_phone_and_text_from_the_feed_stays_text(view, serve, page):
    await page.set_viewport_size({"width": 375, "height": 700})
    state, notice = page.locator("#state"), page.locator("#notice")
    async with serve(label="Staging") as url:
        view.add([density(warning=MARKUP), anchor(rule=MARKUP), breach(rule=MARKUP)])
        await page.goto(url)
        await expect(state).to_have_text("Degraded")
        await expect(page.locator("#label")).to_have_text("Staging")
        for place in ("#notice", "#rules", "#alerts"):
            await expect(page.locator(place)).to_contain_text(MARKUP)
        await expect(page.locator("main img, main b")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") == 375

        view.add([samples.no_fit(1)])
        await expect(state).to_have_text("No fit")
        await expect(notice).to_contain_text("Too few quotes")
        view.add([density(600, FAR), density(600, samples.FURTHER)])
        await expect(state).to_have_text("Stale")
        view.add([samples.settled()])
        await expect(page.locator("#statistics")).to_contain_text("Settlement4,950.00")

        view.is_down = True
        await expect(page.locator("#outage")).to_contain_text("he store is down")
        view.is_down = False
        await page.goto(f"{url}/#SPX:2025-06-20")
        await expect(state).to_have_text("Not live")


@asynccontextmanager
async def service_on(port, deployment):
    process = await asyncio.create_subprocess_exec(*DESPD, "serve", "--port", str(port), env=deployment.environment)
    try:
        async with httpx.AsyncClient(trust_env=False) as client:

            async def is_ready():
                with suppress(httpx.TransportError):
                    return (await client.get(f"http://{HOST}:{port}/readyz")).is_success

            await until(is_ready, "the service")
        yield
    finally:
        process.terminate()
        await process.wait()


async def test_page_on_one_of_two_instances_updates_switches_maturity_alerts_and_reconnects(deployment, page):
    # Half an hour apart: the index breaches the same-day corridor in the second part, and settles in the third.
    steps = list(simulate(Scenario(steps=13)))
    port, as_of = free_port(), page.locator("#as-of")
    other = deployment.serve()
    async with service_on(port, deployment):
        await other.ready()
        await send_steps(deployment, steps[:1])
        await page.goto(f"http://{HOST}:{port}/#SPXW:2025-05-02")
        await expect(page.locator("#maturities button")).to_have_count(5)
        await expect(as_of).to_have_text("as of 09:30:00")
        opening_curve = await page.locator("#density svg svg").inner_html()

        await send_steps(deployment, steps[1:13])
        await expect(as_of).to_have_text("as of 15:30:00")
        assert await page.locator("#density svg svg").inner_html() != opening_curve
        await expect(page.locator("#alerts")).to_contain_text("Breach SPXW 2025-05-02")

        await page.get_by_role("button", name="SPX 2025-07-18").click()
        await expect(page.locator("#title")).to_have_text("SPX 2025-07-18")
        await expect(page.locator("#vix")).to_contain_text("vix30")
        await page.get_by_role("button", name="SPXW 2025-05-02").click()
        await expect(page.locator("#statistics")).to_contain_text("Corridor breached")

    await expect(page.locator("#connection")).to_have_text("Disconnected")
    await send_steps(deployment, steps[13:])
    async with service_on(port, deployment):
        await expect(page.locator("#connection")).to_have_text("Connected")
        await expect(page.locator("#state")).to_have_text("Settled")
        await expect(page.locator("#calibration-rule")).to_have_text("session, 1 settled")


async def test_a_user_reads_a_chance_scrubs_back_after_a_rebuild_and_edits_a_rule_of_a_running_service(
    deployment, page, tmp_path
):
    def set_rule(lower, upper):
        config.write_text(f'[[tracking.rules]]\nname = "desk"\nlower = {lower}\nupper = {upper}\n')

    async def chance_from_api(query=""):
        answer = await service.get(f"/api/v1/maturities/SPXW/2025-05-30/probability?below=4900{query}")
        return f"{answer.json()['probability']:.1%}"

    config, steps = tmp_path / "despd.toml", list(simulate(Scenario(steps=13)))
    set_rule(5, 95)
    service = deployment.serve("--config", str(config))
    await service.ready()
    await send_steps(deployment, steps[:12])
    await page.goto(f"{service.url}/#SPXW:2025-05-30")
    await expect(page.locator("#as-of")).to_have_text("as of 15:00:00")
    await expect(page.locator("#quotes-legend")).to_have_text("Bid to ask, 15:00:00")
    await page.mouse.move(*await place_of(page, 4900))
    await expect(page.locator("#pointed")).to_contain_text(f"{await chance_from_api()} below 4,900")

    await deployment.redis.delete(*await deployment.redis.keys(deployment.key("*")))
    await until(lambda: deployment.redis.sismember(deployment.key("maturities"), "SPXW:2025-05-30"), "the rebuild")
    await page.get_by_label("Below", exact=True).fill("4900")
    await page.get_by_label("Earlier density").fill("1")
    await expect(page.locator("#earlier-legend")).to_have_text("10:00:00")
    await expect(page.locator("#chance")).to_contain_text(f"{await chance_from_api('&at=10:00')} at 10:00:00")
    assert await chance_from_api("&at=10:00") != await chance_from_api()

    set_rule(95, 5)
    await expect(page.locator("#refused")).to_contain_text("the old ones go on")
    await expect(page.locator("#alerts")).not_to_contain_text("SPXW 2025-05-30")
    set_rule(40, 60)
    await expect(page.locator("#review")).to_contain_text("40 to 60")
    await send_steps(deployment, steps[12:13])
    await expect(page.locator("#notice")).to_contain_text("spans 40% to 60% of the density anchored at 09:30:00")
    await expect(page.locator("#alerts")).to_contain_text("Breach SPXW 2025-05-30")
    await expect(page.locator("#refused")).to_be_hidden()
