"""Headless Chromium, and ways to read and work the charts in it."""

from contextlib import asynccontextmanager

import httpx
from playwright.async_api import async_playwright, expect

from scripts.deployment import until
from scripts.servers import require

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}

expect.set_options(timeout=60_000)


@asynccontextmanager
async def chromium():
    """Give a function that opens a page in a fresh profile. A script error or a request to elsewhere fails the test."""
    problems = []

    def note_message(message):
        # The browser reports each request that a stopped server refuses.
        if message.type == "error" and "net::ERR_" not in message.text and "status of 503" not in message.text:
            problems.append(message.text)

    def note_request(request):
        if request.url.startswith("http") and httpx.URL(request.url).host != "127.0.0.1":
            problems.append(request.url)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=require("chromium", "chromium"), args=QUIET)

        async def new_page(viewport=DESKTOP, **options):
            page = await browser.new_page(viewport=viewport, timezone_id="Asia/Tokyo", **options)
            page.set_default_timeout(60_000)
            page.on("console", note_message)
            page.on("pageerror", problems.append)
            page.on("request", note_request)
            return page

        try:
            yield new_page
        finally:
            await browser.close()
            assert not problems, problems


async def mark_of(chart, name, axis):
    """The values of the first mark with this name in a chart, or None."""
    return await chart.evaluate(
        "(node, [name, axis]) => node.chart?.figure?.marks.find((m) => m.name === name)?.[axis]", [name, axis]
    )


async def expect_mark(chart, name, axis, values):
    """Wait until a chart draws these values."""

    async def is_drawn():
        return await mark_of(chart, name, axis) == values

    await until(is_drawn, f"{name} at {values}")


async def place_of(chart, x):
    """Where a value of the x axis lies on the page, half way up a chart."""
    await chart.scroll_into_view_if_needed()
    box = await chart.bounding_box()
    return box["x"] + await chart.evaluate("(node, x) => node.chart.across.pixel(x)", x), box["y"] + box["height"] / 2


async def drag(page, start, end):
    await page.mouse.move(*start)
    await page.mouse.down()
    await page.mouse.move(*end, steps=3)
    await page.mouse.up()


async def drag_across(chart, first, last):
    """Drag between two shares of a chart's width."""
    await chart.scroll_into_view_if_needed()
    box = await chart.bounding_box()
    await drag(
        chart.page, *((box["x"] + share * box["width"], box["y"] + box["height"] / 2) for share in (first, last))
    )
