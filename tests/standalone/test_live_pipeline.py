"""The live pipeline in this process, on a state that is settled by hand, or resumed after a stop or a crash."""

import asyncio
import sqlite3
from contextlib import asynccontextmanager, closing

import pytest
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.config.loading import Settings
from despd_stream.market.products import ProductTable
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.poll import Poll
from despd_stream.sources.live.supervisor import Supervisor
from despd_stream.standalone.live_pipeline import LivePipeline
from despd_stream.standalone.state import open_state
from despd_stream.store.sqlite import SqliteStore
from despd_stream.store.state_file import FILE_NAME, visiting
from despd_stream.views.tables.reading import read_results
from scripts.deployment import until
from scripts.stand_ins.broker import KEY, Broker
from scripts.stand_ins.market import Market
from tests.sources.live.harness import TODAY, Day


@asynccontextmanager
async def live(day, folder, out=None, lower=40):
    rules = [{"name": "narrow", "anchor": "first", "lower": lower, "upper": 60}]
    settings = Settings(web={"port": 0}, tracking={"rules": rules}, state={"checkpoint_seconds": 3600})
    products, stop = ProductTable(), asyncio.Event()
    headers = [f"Authorization: Bearer {KEY}"]
    source = Poll([day.root], products, ReadOptions(), url=day.vendor.url, headers=headers, every=0.05)
    supervisor = Supervisor(source, Intake(products), 250_000_000)
    with open_state(folder, settings, pytest.fail) as state:
        async with LivePipeline(settings, out, state).running(supervisor, [day.root], None, None) as outlet:
            following = asyncio.create_task(supervisor.run(outlet, stop))
            try:
                await until(lambda: day.step(1) or state.store.anchors(day.root, TODAY), "an anchor")
                yield state.store
            finally:
                stop.set()
                await following


@pytest.fixture
async def day():
    async with Broker() as vendor:
        day = Day(vendor)
        day.expiries = [TODAY]
        vendor.book.clear()
        day.step(0)
        yield day


async def breach_and_crash(day, folder, copy):
    """Run until a breach is saved, and leave in `copy` the state that a crash would leave then."""
    copy.mkdir()
    async with live(day, folder) as store:
        day.level *= 0.996
        (breach,) = await until(lambda: day.step(1) or store.breaches(), "a breach")
        with (
            closing(sqlite3.connect(folder / FILE_NAME)) as running,
            closing(sqlite3.connect(copy / FILE_NAME)) as crashed,
        ):
            await until(lambda: running.execute("SELECT 1 FROM rows WHERE kind = 'alerts'").fetchone(), "its saving")
            running.backup(crashed)
    return breach


@pytest.mark.parametrize(("root", "level"), [("SPXW", 5000.0), ("SPY", 500.0)])
async def test_a_corridor_outlasts_a_stop_and_its_breach_a_crash(day, tmp_path, root, level):
    day.root, day.level, day.market, day.vendor.book = root, level, Market(root, 30), {}
    day.step(0)
    async with live(day, tmp_path / "first") as store:
        (anchor,) = await store.anchors(root, TODAY)
    breach = await breach_and_crash(day, tmp_path / "first", tmp_path / "crashed")
    assert (breach.alert.anchor_as_of, breach.alert.bound) == (anchor.as_of, anchor.lower)

    async with live(day, tmp_path / "crashed") as store:
        assert await store.breaches() == [breach]

        async def has_reentered():
            day.step(1)
            return not await store.breaches()

        day.level = (anchor.lower + anchor.upper) / 2
        await until(has_reentered, "the reentry")
        reentry, first = await store.alerts(9)
        assert (first, reentry.event, await store.anchors(root, TODAY)) == (breach.alert, "reentry", [anchor])


async def test_the_api_cannot_stream_an_anchor_before_its_ticks_are_in_the_journal(day, tmp_path, monkeypatch):
    add, journals = SqliteStore.add, []

    def note_journal(store, results):
        if any(result.type == "anchor" for result in results):
            with visiting(tmp_path) as file:
                journals.append(file.journal())
        add(store, results)

    monkeypatch.setattr(SqliteStore, "add", note_journal)
    async with live(day, tmp_path):
        assert journals[0]


async def test_settle_finds_the_state_whether_or_not_live_is_running(day, tmp_path, monkeypatch):
    async def settle(price, expiry=TODAY, *options):
        arguments = ["settle", day.root, str(expiry), str(price), *options]
        environment = {"XDG_STATE_HOME": str(tmp_path), "DESPD_KAFKA": None}
        return await asyncio.to_thread(CliRunner().invoke, app, arguments, env=environment)

    monkeypatch.setattr("despd_stream.cli.settle._send_to_kafka", lambda *_: pytest.fail("it went to Kafka"))
    folder = tmp_path / "despd-stream" / "feed"
    async with live(day, folder) as store:
        assert "Settled" in (await settle(4000, TODAY, "--state", str(folder))).output
        assert [pit.z for pit in await store.final_pits(9)] == [pytest.approx(0, abs=0.001)]
    assert "Rule narrow" in (await settle(6000)).output
    assert "has no maturity" in str((await settle(1, "2025-05-03", "--state", str(folder))).exception)

    async with live(day, folder, tmp_path / "out.jsonl"):
        pass
    pits = read_results(tmp_path / "out.jsonl", "pit").filter(final=True)
    assert pits.select("revision", "z").rows() == [(1, pytest.approx(1, abs=0.001))]


async def test_a_breach_is_not_raised_again_when_its_rule_is_edited_after_a_crash(day, tmp_path):
    breach = await breach_and_crash(day, tmp_path / "first", tmp_path / "crashed")
    async with live(day, tmp_path / "crashed", lower=45) as store:

        async def is_edited():
            return [anchor.lower_percentile for anchor in await store.anchors(day.root, TODAY)] == [45]

        await until(is_edited, "the edited corridor")
        assert breach in await store.breaches()
        assert await store.alerts(9) == [breach.alert]
