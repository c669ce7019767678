"""The dashboard in headless Chromium, served by `despd replay`, `despd live` and `despd serve` as processes."""

import asyncio
import json
import os
import re
from contextlib import asynccontextmanager, suppress
from datetime import UTC

import httpx
from playwright.async_api import expect

from despd_stream.market.calendar import from_ns
from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from scripts.deployment import DESPD, until
from scripts.servers import HOST, free_port
from tests.sources.live.harness import STAND_INS, Day
from tests.views.browser import PHONE, mark_of, place_of

# Half an hour apart. The index breaches the same-day corridor before the last step, which settles it.
STEPS = Scenario(steps=13)


def own_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("DESPD_")}


def rule(name, lower=5, upper=95):
    return f'[[tracking.rules]]\nname = "{name}"\nlower = {lower}\nupper = {upper}\n'


def ticks_of(steps):
    return [event for step in steps for event in events(step.ticks)]


async def send_steps(deployment, steps):
    await deployment.send(
        (f"{event['root']}:{event['expiry']}", json.dumps(event).encode()) for event in ticks_of(steps)
    )


@asynccontextmanager
async def running(port, environment, *arguments, ready="/readyz"):
    """Run a command on a port until the end of the block, and give a client of it."""
    process = await asyncio.create_subprocess_exec(*DESPD, *map(str, arguments), "--port", str(port), env=environment)
    try:
        async with httpx.AsyncClient(base_url=f"http://{HOST}:{port}", timeout=60, trust_env=False) as client:

            async def is_ready():
                assert process.returncode is None
                with suppress(httpx.TransportError):
                    return (await client.get(ready)).is_success

            await until(is_ready, "the command")
            yield client
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        try:
            await asyncio.wait_for(process.wait(), 120)
        finally:
            with suppress(ProcessLookupError):
                process.kill()


async def expect_first_breach_to_open(page, client):
    """Click the oldest alert, and compare what the page then draws with the API's alert and its density."""
    await page.locator("#alerts a").last.click()
    await expect(page.locator("#notice")).to_contain_text("This is the density of that moment.")
    alert = (await client.get("/api/v1/alerts")).json()[-1]
    path = f"/api/v1/maturities/{alert['root']}/{alert['expiry']}/density"
    density = (await client.get(path, params={"at": alert["as_of"]})).json()
    curve = page.locator("#density")
    assert await mark_of(curve, alert["as_of"][11:19], "y") == density["pdf"]
    assert alert["bound"] in await mark_of(curve, "Corridor", "x")
    assert await mark_of(curve, alert["source"].capitalize(), "x") == [alert["level"]]


async def test_replay_leads_from_an_alert_to_its_density_after_the_settlement_and_shows_as_finished(page, tmp_path):
    quotes = tmp_path / "quotes.jsonl"
    quotes.write_text("".join(json.dumps(event) + "\n" for event in ticks_of(simulate(STEPS))))
    async with running(free_port(), own_environment(), "replay", quotes, "--dashboard", ready="/") as client:
        await page.goto(f"{client.base_url}/#SPXW:2025-05-02")
        await expect(page.locator("#connection")).to_have_text("Finished")
        await expect(page.locator("#state")).to_have_text("Settled")
        await page.set_viewport_size(PHONE)
        await expect(page.locator("#pits svg svg")).to_be_visible()
        await expect_first_breach_to_open(page, client)


async def test_live_shows_the_mornings_breach_after_a_restart_and_drops_a_rule_that_was_removed(new_page, tmp_path):
    page, port, config = await new_page(PHONE), free_port(), tmp_path / "despd.toml"
    config.write_text(rule("kept", 40, 60) + rule("removed", 45, 55))
    async with STAND_INS["deribit"]() as vendor:
        day, environment = Day(vendor), own_environment() | vendor.environment
        command = *vendor.arguments(day.root), "--config", config, "--state", tmp_path / "state"
        async with running(port, environment, *command) as client:
            await page.goto(f"{client.base_url}/#{day.root}:2025-05-02")
            await expect(page.locator("#statistics")).to_contain_text(re.compile(r"Corridor( breached)?\d"))
            # Each step waits for its density. A busy pipeline would skip a snapshot, which an alert could then lack.
            for _ in range(3):
                day.step(move=-0.002)
                await expect(page.locator("#as-of")).to_have_text(f"as of {from_ns(day.ts, UTC):%T}")
            await expect(page.locator("#rules button")).to_have_text(["kept breached", "removed breached"])
        await expect(page.locator("#connection")).to_have_text("Disconnected")

        config.write_text(rule("kept", 40, 60))
        async with running(port, environment, *command, ready="/") as client:
            await expect(page.locator("#rules button")).to_have_text(["kept breached"])
            await expect(page.locator("#breach-count")).to_be_in_viewport()
            await expect_first_breach_to_open(page, client)


async def test_serve_on_one_of_two_instances_follows_a_day_through_a_restart_with_other_rules(
    deployment, page, tmp_path
):
    steps, port, config, as_of = list(simulate(STEPS)), free_port(), tmp_path / "despd.toml", page.locator("#as-of")
    config.write_text(rule("session") + rule("removed", 10, 90))
    other = deployment.serve("--config", str(config))
    async with running(port, deployment.environment, "serve", "--config", config) as client:
        await other.ready()
        await send_steps(deployment, steps[:1])
        await page.goto(f"{client.base_url}/#SPXW:2025-05-02")
        await expect(page.locator("nav a:not(.underlying)")).to_have_count(5)
        await expect(as_of).to_have_text("as of 09:30:00")
        await send_steps(deployment, steps[1:13])
        await expect(as_of).to_have_text("as of 15:30:00")
        await expect(page.locator("#rules button")).to_have_text(["removed breached", "session breached"])
        await expect(page.locator("#vix")).to_contain_text("vix30")

    await expect(page.locator("#connection")).to_have_text("Disconnected")
    config.write_text(rule("session"))
    async with running(port, deployment.environment, "serve", "--config", config) as client:
        await expect(page.locator("#rules button")).to_have_text(["session breached"])
        await send_steps(deployment, steps[13:])
        await expect(page.locator("#state")).to_have_text("Settled")
        await expect(page.locator("#calibration-rule")).to_have_text("session, 1 forecast")
        await expect_first_breach_to_open(page, client)
        await page.get_by_role("link", name="Any date").click()
        await expect(page.locator("#notice")).to_contain_text("rests on SPXW 2025-05-30 and SPXW 2025-06-06")


async def test_a_user_reads_a_chance_slides_back_after_a_rebuild_and_edits_a_rule_of_a_running_service(
    deployment, page, tmp_path
):
    async def chance_from_api(query=""):
        answer = await service.get(f"/api/v1/maturities/SPXW/2025-05-30/probability?below=4900{query}")
        return f"{answer.json()['probability']:.1%}"

    config, steps = tmp_path / "despd.toml", list(simulate(STEPS))
    config.write_text(rule("desk"))
    service = deployment.serve("--config", str(config))
    await service.ready()
    await send_steps(deployment, steps[:12])
    await page.goto(f"{service.url}/#SPXW:2025-05-30")
    await expect(page.locator("#as-of")).to_have_text("as of 15:00:00")
    await expect(page.locator("#smile-legend")).to_contain_text("Quotes, 15:00:00")
    await page.mouse.move(*await place_of(page.locator("#density"), 4900))
    await expect(page.locator("#pointed")).to_contain_text(f"{await chance_from_api()} below 4,900")

    await deployment.redis.delete(*await deployment.redis.keys(deployment.key("*")))
    await until(lambda: deployment.redis.sismember(deployment.key("maturities"), "SPXW:2025-05-30"), "the rebuild")
    await page.get_by_label("Below", exact=True).fill("4900")
    await page.get_by_label("Earlier density").fill("1")
    await expect(page.locator("#chance")).to_contain_text(f"At 10:00:00: {await chance_from_api('&at=10:00')}")
    assert await chance_from_api("&at=10:00") != await chance_from_api()
    await page.get_by_role("button", name="Newest").click()

    config.write_text(rule("desk", 95, 5))
    await expect(page.locator("#refused")).to_contain_text("the old ones stay in force")
    await expect(page.locator("#alerts")).not_to_contain_text("SPXW 2025-05-30")
    config.write_text(rule("desk", 40, 60))
    await expect(page.locator("#review")).to_contain_text("40 to 60")
    await send_steps(deployment, steps[12:13])
    await expect(page.locator("#notice")).to_contain_text("spans 40% to 60% of the density anchored at 09:30:00")
    await expect(page.locator("#alerts")).to_contain_text("Breach SPXW 2025-05-30")
    await expect(page.locator("#refused")).to_be_hidden()
