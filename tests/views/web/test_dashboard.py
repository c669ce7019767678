"""The dashboard in headless Chromium, on results made to order."""

import re
from datetime import date, timedelta

import httpx
from playwright.async_api import expect

from despd_stream.config.rulebook import Rulebook
from despd_stream.config.rules import Rule
from despd_stream.market.calendar import to_ns
from despd_stream.messages.results import FittedQuotes
from despd_stream.store.memory import MemoryStore
from scripts.deployment import until
from tests.tracking.builders import density_result
from tests.views.browser import DESKTOP, PHONE, drag, drag_across, expect_mark, mark_of, place_of
from tests.views.web import samples
from tests.views.web.samples import FAR, NEAR, OPEN, anchor, breach, density

MARKUP = '<img src="x"><b>bold</b>'
CLIPPED = """() => [...document.querySelectorAll("html, header, main, nav a, #statistics *, .card")]
    .filter((node) => node.scrollWidth > node.clientWidth + 1).map((node) => node.outerHTML.slice(0, 200))"""


def changed(result, **changes):
    return result.model_copy(update=changes)


async def expect_nothing_clipped(page, viewport):
    await page.set_viewport_size(viewport)
    # Charts take their new size while a frame is drawn, so the second frame is the first that is sure to have it.
    await page.evaluate("new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve)))")
    assert await page.evaluate(CLIPPED) == []


async def test_charts_draw_what_was_published_and_lose_nothing_over_a_disconnection(view, serve, page):
    curve, day = page.locator("#density"), page.locator("#day")
    async with serve(notice=lambda: "Compiling the estimator.") as url:
        await page.goto(url)
        await expect(page.locator("main")).to_have_text(
            re.compile(r"^\s*Waiting for the first density\s*Compiling the estimator.\s*$"), use_inner_text=True
        )
        view.add([density(), anchor(), density(expiry=FAR, forward=5020)])
        await expect_mark(curve, "Live", "x", [4900, 5000, 5100])
        await expect(page.locator("#waiting")).to_have_text("Compiling the estimator.")
        await expect(page.locator("#statistics")).to_contain_text("L-skewness")

        view.add([density(10, forward=4990), density(60, forward=4900), breach(60)])
        await expect_mark(curve, "Live", "x", [4800, 4900, 5000])
        await expect_mark(curve, "Anchored", "x", [4900, 5000, 5100])
        await expect_mark(day, "Forward", "y", [4990, 4900])
        await expect_mark(day, "Breach", "x", ["2025-05-02 09:31:00"])

        await page.locator("nav").get_by_text("SPXW 2025-05-30").click()
        await expect_mark(curve, "Live", "x", [4920, 5020, 5120])
        await expect_mark(day, "Breach", "x", [])

    await expect(page.locator("#outage")).to_contain_text("out of date")
    view.add([density(90, FAR, forward=5030)])
    async with serve(port=httpx.URL(url).port):
        await expect_mark(day, "Forward", "y", [5020, 5030])
        await expect(page.locator("#connection")).to_have_text("Connected")
        await expect(page.locator("#outage")).to_be_hidden()


async def test_an_alert_opens_its_own_density_corridor_and_level_and_so_does_its_address(view, serve, new_page):
    async def expect_the_alert(page):
        await expect(page.locator("#notice")).to_contain_text(
            "At 09:34:10 rule first was breached: 4,900.00 below 4,931.60. This is the density of that moment."
        )
        await expect(page.locator("#notice")).to_be_in_viewport()
        curve = page.locator("#density")
        await expect_mark(curve, "09:34:10", "x", [4805, 4905, 5005])
        assert await mark_of(curve, "Corridor", "x") == [4931.6, 5068.4]
        assert await mark_of(curve, "Forward", "x") == [4900]

    # The density of the alert is not the first of its minute, and the rule has anchored anew since.
    view.add(
        [density(), density(expiry=FAR), anchor(expiry=FAR), anchor(expiry=FAR, rule="session"), density(240, FAR)]
    )
    view.add([density(250, FAR, forward=4905), breach(250, FAR), density(255, FAR, forward=4990)])
    view.add([density(7200), density(7200, FAR, forward=4950), changed(anchor(7200, FAR), lower=4000.0)])
    async with serve() as url:
        for viewport in (DESKTOP, PHONE):
            page = await new_page(viewport)
            await page.goto(url)
            await expect(page.locator("#title")).to_have_text("SPXW 2025-05-02")
            await page.locator("#alerts a").click()
            await expect_the_alert(page)
            await page.get_by_label("Below", exact=True).fill("4905")
            await expect(page).to_have_url(f"{url}/#SPXW:2025-05-30?rule=first&at=2025-05-02T09:34:10-04:00&below=4905")

            other = await new_page(viewport)
            await other.goto(page.url)
            await expect_the_alert(other)
            await expect(other.locator("#chance > span")).to_have_text(
                [
                    "At 09:34:10: 50.0% to settle below 4,905, 50.0% above",
                    "At 11:30:00: 15.1% to settle below 4,905, 84.9% above",
                ]
            )
            await other.close()
            await page.go_back()
            await expect(page.locator("#title")).to_have_text("SPXW 2025-05-02")

        # The dot of the alert leads to the same place.
        await page.goto(f"{url}/#SPXW:2025-05-30?rule=first")
        await expect_mark(page.locator("#day"), "Breach", "y", [4900])
        await page.locator("#day").scroll_into_view_if_needed()
        await page.locator('#day > svg > path[fill="var(--bad)"]').click(force=True)
        await expect(page.locator("#notice")).to_contain_text("This is the density of that moment.")


async def test_a_standing_breach_of_any_rule_is_on_the_first_screen_however_many_alerts_follow(view, serve, page):
    view.add([density(), anchor(), density(expiry=FAR), anchor(expiry=FAR, rule="session"), anchor(expiry=FAR)])
    view.add(
        [breach(1, FAR), *(changed(breach(2 + step), event=("breach", "reentry")[step % 2]) for step in range(1100))]
    )
    async with serve() as url:
        await page.goto(url)
        await expect(page.locator("#title")).to_have_text("SPXW 2025-05-30")
        await expect(page.locator("#statistics")).to_contain_text("Corridor breached")
        await expect(page.locator("#state")).to_have_text("Fit OK")
        await expect(page.locator("#alerts")).to_contain_text("Only the newest 100 alerts are listed.")
        await expect(page.locator("#notice")).to_contain_text("since 09:30:01 (4,900.00 below 4,931.60).")
        await page.get_by_role("button", name="session").click()
        await expect(page.locator("#statistics")).not_to_contain_text("breached")
        for viewport in (DESKTOP, PHONE):
            await page.set_viewport_size(viewport)
            await expect(page.get_by_text("Breach: SPXW 2025-05-30")).to_be_in_viewport()
            await expect(page.get_by_role("button", name="first breached")).to_be_in_viewport()
            await expect(page.locator("nav a", has_text="Breach")).to_contain_text("SPXW 2025-05-30")
        await page.locator("#breach-count").click()
        await page.locator("#breach-list a").click()
        await expect(page.locator("#notice")).to_contain_text("At 09:30:01 rule first was breached")

        view.add([changed(breach(2000, FAR), event="reentry")])
        await expect(page.locator("#breaches")).to_be_hidden()


async def test_nothing_of_an_earlier_server_outlives_its_restart(view, serve, page):
    view.add([density(), anchor(), breach(), density(60), density(expiry=FAR)])
    async with serve() as url:
        await page.goto(url)
        await expect_mark(page.locator("#density"), "Corridor", "x", [4931.6, 5068.4])
    fresh = MemoryStore()
    fresh.add([density(30, forward=5010)])
    async with serve(store=fresh, port=httpx.URL(url).port):
        await expect_mark(page.locator("#day"), "Forward", "y", [5010])
        assert await mark_of(page.locator("#density"), "Anchored", "x") is None
        await expect(page.locator("#notice")).to_have_text("No rule watches this maturity.")
        await expect(page.locator("#breaches")).to_be_hidden()
        await expect(page.locator("nav a")).to_have_count(2)


async def test_addresses_typed_levels_and_the_keyboard(view, serve, page):
    title, notice, chance = page.locator("#title"), page.locator("#notice"), page.locator("#chance")
    view.add([density(), changed(density(expiry=date(2026, 12, 18)), root="SPX")])
    view.add(density(0, NEAR + timedelta(weeks=weeks)) for weeks in range(1, 58))
    async with serve() as url:
        await page.goto(f"{url}/#spx:2026-12-18")
        await expect(title).to_have_text("SPX 2026-12-18")
        await expect(page.locator("#as-of")).to_have_text("as of 09:30:00")
        for _ in range(4):  # The list, and the two entries of the legend, come before the density.
            await page.keyboard.press("Tab")
        await expect(page.locator("#probe")).to_be_focused()

        await page.get_by_label("Below", exact=True).fill("4 950")
        await expect(chance).to_have_text("12.5% to settle below 4,950, 87.5% above")
        await page.locator('nav [aria-current="true"]').focus()
        for key in ("Home", "ArrowDown", "Enter"):
            await page.keyboard.press(key)
        await expect(title).to_have_text("SPXW 2025-05-02")
        await expect(chance).to_have_text("12.5% to settle below 4,950, 87.5% above")
        await page.get_by_label("Below", exact=True).fill("4950,5")
        await expect(chance).to_contain_text("“4950,5” is not a level.")

        for address, cause in {
            "SPX:2026-13-45": "“SPX:2026-13-45” is not a maturity",
            "SPX:2026-02-30": "“SPX:2026-02-30” is not a maturity",
            "SPXW:2025-05-02?at=noon": "“noon” is not a time",
            "SPXW:2025-05-02?at=2025-05-01T10:00:00Z": "No density at or before 2025-05-01 06:00 is kept",
            "SPX:2025-06-20": "The server does not hold this maturity",
            "NDX": "There is no surface of NDX: the underlyings with open maturities are SPX",
        }.items():
            await page.goto(f"{url}/#{address}")
            await expect(notice).to_contain_text(cause)
            await expect(page.locator("#connection")).to_have_text("Connected")


async def test_pointing_and_dragging_give_chances_and_a_zoom_outlasts_new_densities(view, serve, page):
    curve = page.locator("#density")

    def shown_levels():
        return curve.evaluate("(node) => node.chart.across.range")

    async with serve() as url:
        view.add([density(), anchor()])
        await page.goto(url)
        await expect_mark(curve, "Anchored", "x", [4900, 5000, 5100])
        await page.mouse.move(*await place_of(curve, 5050))
        await expect(page.locator("#pointed")).to_have_text("87.5% below 5,050 12.5% above")
        await drag(page, await place_of(curve, 5030), await place_of(curve, 4950))
        await expect(page.locator("#chance")).to_have_text("63.0% to settle between 4,950 and 5,030, 37.0% outside")
        await page.get_by_role("button", name="Zoom in").click()
        await expect(page).to_have_url(re.compile("above=4950&below=5030&zoom-density=4950,5030"))

        view.add([density(2, forward=4700)])
        await expect_mark(curve, "Live", "x", [4600, 4700, 4800])
        assert await shown_levels() == [4950, 5030]
        await page.locator("#probe").press("Escape")
        await expect(page.locator("#zoom")).to_be_hidden()
        assert (await shown_levels())[0] <= 4700


async def test_the_day_keeps_its_past_corridors_and_its_venues_clock_and_zooms_out_without_a_click(view, serve, page):
    def on_deribit(*results):
        return [changed(result, root="BTC.DERIBIT", expiry=FAR) for result in results]

    day = page.locator("#day")
    async with serve() as url:
        view.add(on_deribit(density(), anchor()))
        await page.goto(url)
        await expect(page.locator("#clock")).to_have_text("2025-05-02 13:30:00 UTC")
        await expect(day).to_contain_text("13:2813:3013:32")

        higher = changed(anchor(3600), lower=4990.0)
        view.add(on_deribit(density(3600, warning="wide spreads"), higher, density(7200), samples.settled(28 * 86_400)))
        await expect(day).to_contain_text("Settled 2025-05-30 at 4,950.00")
        await expect_mark(day, "Corridor", "y", [4931.6, 4931.6, None, 4990, 4990, None])

        await day.hover()
        await expect(day.get_by_text("Drag to zoom")).to_have_css("opacity", "1")
        await drag_across(day, 0.45, 0.65)
        await expect(day).not_to_contain_text("13:30")
        await day.dblclick()
        await expect(day).to_contain_text("13:30")
        # A single click in a zoom acts after a delay. The page's own timers fire in order, however slow it is.
        await page.evaluate("new Promise((resolve) => setTimeout(resolve, 600))")
        assert "at=" not in page.url
        await day.click()
        await expect(page.locator("#scrubbed")).to_have_text("14:30:00")
        await expect(page.locator("#state")).to_have_text("Degraded")


async def test_a_measure_is_charted_with_its_band_and_its_rules_limit(view, serve, page):
    def with_volatility(seconds, value):
        return changed(density(seconds), measures={"atm_vol": value}, measure_se={"atm_vol": 0.01})

    day = page.locator("#day")
    rules = (
        Rule(name="high", measure="atm_vol", over=0.3),
        Rule(name="jump", measure="atm_vol", rises="50%", within_minutes=1),
    )
    alert = changed(breach(120, rule="high"), side="upper", measure="atm_vol", value=0.5, limit=0.3, bound=0.3)
    view.add([with_volatility(0, 0.25), with_volatility(60, 0.125), with_volatility(120, 0.5), alert])
    async with serve(rulebook=Rulebook(rules)) as url:
        await page.goto(url)
        await page.locator("#alerts a").click()
        await expect(page.locator("#notice")).to_contain_text("breached: atm_vol 50.00%, limit 30.00%")
        await expect_mark(day, "atm_vol", "y", [25, 12.5, 50])
        assert await mark_of(day, "Limit", "y") == [30, 30, 30]
        assert await mark_of(day, "Breach", "y") == [50]
        assert round(max(filter(None, await mark_of(day, "95% band", "y"))), 2) == 51.96
        await page.get_by_role("button", name="jump").click()
        await expect_mark(day, "Limit", "y", [37.5, 18.75, 18.75])

        for name in ("below(5000)", "widht"):
            await page.get_by_label("Measure", exact=True).select_option("Another measure…")
            await page.get_by_label("Name of a measure").fill(name)
            await page.keyboard.press("Enter")
            if name == "widht":
                await expect(page.locator("#day-notes")).to_contain_text("Did you mean width?")
            else:
                await expect_mark(day, name, "y", [50, 50, 50])


async def test_a_single_density_has_its_limit_across_the_chart_and_sparse_days_have_a_scale(view, serve, new_page):
    def on_day(day):
        return changed(density(86_400 * day, FAR), measures={"atm_vol": 0.25})

    page = await new_page(PHONE)
    view.add([on_day(0)])
    async with serve(rulebook=Rulebook((Rule(name="high", measure="atm_vol", over=0.3),))) as url:
        await page.goto(f"{url}/#SPXW:2025-05-30?rule=high&measure=atm_vol")
        await expect_mark(page.locator("#day"), "Limit", "y", [30, 30])
        view.add(map(on_day, range(1, 10)))
        await expect_mark(page.locator("#day"), "atm_vol", "y", [25] * 10)
        assert (await page.locator("#day svg").first.text_content()).count("May") > 1


async def test_a_date_before_the_first_expiry_is_marked_on_the_fan(view, serve, page):
    view.add(density_result(NEAR + timedelta(weeks=weeks), to_ns(OPEN)) for weeks in (4, 5))
    async with serve() as url:
        await page.goto(f"{url}/#SPX?horizon=4d")
        (place,) = await until(lambda: mark_of(page.locator("#term"), "Chosen date", "x"), "the chosen date")
        assert await page.locator("#term").evaluate("(node, x) => node.chart.across.holds(x)", place)


async def test_the_whole_underlying_gives_the_chance_for_any_date_and_zooms_keep_their_labels(view, serve, page):
    densities = [density_result(NEAR + timedelta(weeks=weeks), to_ns(OPEN)) for weeks in (1, 2, 4, 8)]
    strikes = list(range(4700, 5300, 5))
    quotes = FittedQuotes(strike=strikes, bid=[10.0] * len(strikes), ask=[60.0] * len(strikes))
    view.add([changed(densities[0], quotes=quotes), *densities[1:]])
    smile, term = page.locator("#smile"), page.locator("#term")
    async with serve() as url, httpx.AsyncClient(base_url=url, trust_env=False) as client:
        await page.goto(url)
        await expect(page.locator("#smile-legend")).to_contain_text("Quotes, 09:30:00")
        await page.mouse.move(*await place_of(smile, 5000))
        await expect(smile.locator(".chart-tip")).to_contain_text(re.compile(r"Live +(19\.9|20\.0)\d%"))
        # The fit is drawn over the quotes.
        await expect(smile.locator("svg svg path").nth(1)).to_have_attribute("stroke", "var(--live)")
        whole = await smile.evaluate("(node) => node.chart.figure.y.range")
        await drag_across(smile, 0.5, 0.6)
        await expect(smile.get_by_role("button", name="Zoom out")).to_be_visible()
        labels = re.findall(r"([\d.]+)%", await smile.locator("svg").first.text_content())
        assert [float(labels[0]), float(labels[-1])] != whole
        await drag_across(term, 0.72, 0.8)
        await expect(term).to_contain_text("Jun")

        await page.get_by_label("Below", exact=True).fill("4800")
        await page.get_by_role("link", name="Any date").click()
        await expect(page.locator("#title")).to_have_text("SPX at 2025-06-01 09:30")
        await page.get_by_label("or date").fill("2025-05-21")
        answer = await client.get("/api/v1/surfaces/SPX/probability?horizon=2025-05-21&below=4800")
        await expect(page.locator("#chance")).to_contain_text(f"{answer.json()['probability']:.1%} to be below 4,800")
        await expect(page.locator("#notice")).to_contain_text("rests on SPXW 2025-05-16 and SPXW 2025-05-30")
        assert len(await mark_of(page.locator("#moves"), "An ordinary day", "y")) == 8
        await expect(page).to_have_url(f"{url}/#SPX?horizon=2025-05-21&below=4800")
        await expect_nothing_clipped(page, PHONE)

        await page.get_by_label("Horizon").fill("2y")
        await page.keyboard.press("Enter")
        await expect(page.locator("#notice")).to_contain_text("2025-06-27")
        await expect(page.locator("#statistics")).to_be_empty()


async def test_sixty_maturities_and_the_warnings_of_idle_rules_and_a_lost_source_fit_both_widths(view, serve, page):
    rules = Rulebook((Rule(name="first"), Rule(name="desk", roots=["SPX"])))
    view.add([density(forward=25_000), anchor(), breach()])
    view.add(density(0, NEAR + timedelta(weeks=weeks), warning="wide spreads") for weeks in range(1, 60))
    async with serve(feed=lambda: "Cut off from the source.", rulebook=rules, label="Synthetic data") as url:
        await page.goto(url)
        await expect(page.locator("#feed")).to_have_text("Cut off from the source.")
        await expect(page.locator("#connection")).to_have_text("Source cut off")
        await expect(page.locator("#state")).to_have_text("Stale")
        await expect(page.locator("#idle-rules")).to_contain_text("Rule first: no good fit for 59 maturities")
        await expect(page.locator("#idle-rules")).to_contain_text("Rule desk: nothing matches")
        for viewport in (DESKTOP, PHONE):
            await expect_nothing_clipped(page, viewport)


async def test_each_state_is_named_on_a_phone_and_text_from_the_feed_stays_text(view, serve, new_page):
    page, finished = await new_page(PHONE), []
    state, notice = page.locator("#state"), page.locator("#notice")
    async with serve(label="Staging", finished=lambda: bool(finished)) as url:
        view.add([density(warning=MARKUP), anchor(rule=MARKUP), breach(rule=MARKUP)])
        await page.goto(url)
        await expect(state).to_have_text("Degraded")
        await expect(page.locator("#label")).to_have_text("Staging")
        for place in ("#notice", "#rules", "#alerts"):
            await expect(page.locator(place)).to_contain_text(MARKUP)
        await expect(page.locator("main img, main b")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

        view.add([samples.no_fit(1)])
        await expect(state).to_have_text("No fit")
        await expect(notice).to_contain_text("Too few quotes")
        view.add([density(600, FAR), density(600, samples.FURTHER)])
        await expect(state).to_have_text("Stale")
        finished.append(True)
        await expect(state).to_have_text("Ended")
        view.add([samples.settled()])
        await expect(page.locator("#statistics")).to_contain_text("Settlement4,950.00")

        view.is_down = True
        await expect(page.locator("#outage")).to_contain_text("he store is down")


async def test_a_finished_replay_does_not_go_stale(view, serve, page):
    finished = []
    view.add([density(), density(expiry=FAR)])
    async with serve(finished=lambda: bool(finished), stale_seconds=0.01) as url:
        await page.goto(url)
        await expect(page.locator("#state")).to_have_text("Stale")
        finished.append(True)
        await expect(page.locator("#connection")).to_have_text("Finished")
        await expect(page.locator("#state")).to_have_text("Fit OK")
        await until(lambda: page.evaluate("!document.querySelector('.bad, .dimmed')?.textContent"), "no red")
