"""The dashboard in headless Chromium."""

import asyncio
import json
from contextlib import asynccontextmanager, suppress

import httpx
import pytest
from playwright.async_api import async_playwright, expect

from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from scripts.deployment import DESPD, until
from scripts.servers import HOST, free_port, require
from tests.views.web import samples
from tests.views.web.samples import FAR, anchor, breach, density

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
        const trace = document.getElementById(chart).data?.find((trace) => trace.name === name);
        return String(trace?.[axis]) === String(values);
    }"""
    await until(lambda: page.evaluate(is_drawn, [chart, name, axis, values]), f"{name} at {values} in {chart}")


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


async def test_zoom_outlasts_new_densities_and_ends_with_a_double_click(view, serve, page):
    def shown_levels():
        return page.evaluate("document.getElementById('density').layout.xaxis.range")

    async def is_reset_by_double_click():
        await page.locator("#probe").dblclick()
        low, high = await shown_levels()
        return low <= 4700 and high >= 5068

    async with serve() as url:
        view.add([density(), anchor()])
        await page.goto(url)
        await expect_trace(page, "density", "Anchored", "x", [4900, 5000, 5100])
        await page.locator("#probe").hover()
        await page.mouse.down()
        box = await page.locator("#density").bounding_box()
        await page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 0.5 * box["height"], steps=5)
        await page.mouse.up()
        await page.get_by_role("button", name="Zoom in").click()
        await expect(page.locator("#zoom")).to_have_text("Zoom out")
        zoomed = await shown_levels()
        assert zoomed[1] - zoomed[0] < 100

        view.add([density(2, forward=4700)])
        await expect_trace(page, "density", "Live", "x", [4600, 4700, 4800])
        assert await shown_levels() == zoomed
        # On a busy machine, two clicks may come too far apart to count as one double click.
        await until(is_reset_by_double_click, "the zoom to end")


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
    async def send(steps):
        ticks = [event for step in steps for event in events(step.ticks)]
        await deployment.send((f"{event['root']}:{event['expiry']}", json.dumps(event).encode()) for event in ticks)

    # Half an hour apart: the index breaches the same-day corridor in the second part, and settles in the third.
    steps = list(simulate(Scenario(steps=13)))
    port, as_of = free_port(), page.locator("#as-of")
    other = deployment.serve()
    async with service_on(port, deployment):
        await other.ready()
        await send(steps[:1])
        await page.goto(f"http://{HOST}:{port}/#SPXW:2025-05-02")
        await expect(page.locator("#maturities button")).to_have_count(5)
        await expect(as_of).to_have_text("as of 09:30:00")
        opening_curve = await page.locator("#density .js-line").last.get_attribute("d")

        await send(steps[1:13])
        await expect(as_of).to_have_text("as of 15:30:00")
        await expect(page.locator("#density .js-line").last).not_to_have_attribute("d", opening_curve)
        await expect(page.locator("#alerts")).to_contain_text("Breach SPXW 2025-05-02")

        await page.get_by_role("button", name="SPX 2025-07-18").click()
        await expect(page.locator("#title")).to_have_text("SPX 2025-07-18")
        await expect(page.locator("#vix")).to_contain_text("vix30")
        await page.get_by_role("button", name="SPXW 2025-05-02").click()
        await expect(page.locator("#statistics")).to_contain_text("Corridor breached")

    await expect(page.locator("#connection")).to_have_text("Disconnected")
    await send(steps[13:])
    async with service_on(port, deployment):
        await expect(page.locator("#connection")).to_have_text("Connected")
        await expect(page.locator("#state")).to_have_text("Settled")
        await expect(page.locator("#calibration-rule")).to_have_text("session, 1 settled")
