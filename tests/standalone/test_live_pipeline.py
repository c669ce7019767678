"""The live pipeline in this process, on a state that is settled by hand or resumed under other rules."""

import asyncio
import sqlite3
from contextlib import asynccontextmanager, closing

import pytest
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.config.loading import Settings
from despd_stream.market.products import ProductTable
from despd_stream.sources.live.deribit import Deribit
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.supervisor import Supervisor
from despd_stream.standalone.live_pipeline import LivePipeline
from despd_stream.standalone.state import open_state
from despd_stream.store.state_file import FILE_NAME
from despd_stream.views.tables.reading import read_results
from scripts.deployment import until
from scripts.stand_ins.deribit import Deribit as StandIn
from tests.sources.live.harness import TODAY, Day


@asynccontextmanager
async def live(day, folder, out=None, lower=40):
    rules = [{"name": "narrow", "anchor": "first", "lower": lower, "upper": 60}]
    settings = Settings(web={"port": 0}, tracking={"rules": rules}, state={"checkpoint_seconds": 3600})
    products, stop = ProductTable(), asyncio.Event()
    supervisor = Supervisor(Deribit([day.root], products, day.vendor.url), Intake(products), 250_000_000)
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
    async with StandIn() as vendor:
        day = Day(vendor)
        day.expiries = [TODAY]
        yield day


async def test_settle_finds_the_state_whether_or_not_live_is_running(day, tmp_path, monkeypatch):
    async def settle(price, expiry=TODAY, *options):
        arguments = ["settle", day.root, str(expiry), str(price), *options]
        environment = {"XDG_STATE_HOME": str(tmp_path), "DESPD_KAFKA": None}
        return await asyncio.to_thread(CliRunner().invoke, app, arguments, env=environment)

    monkeypatch.setattr("despd_stream.cli.settle._send_to_kafka", lambda *_: pytest.fail("it went to Kafka"))
    folder = tmp_path / "despd-stream" / "feed"
    async with live(day, folder) as store:
        assert "Settled" in (await settle(80_000, TODAY, "--state", str(folder))).output
        assert [pit.z for pit in await store.final_pits(9)] == [pytest.approx(0, abs=0.001)]
    assert "Rule narrow" in (await settle(100_000)).output
    assert "holds nothing of" in str((await settle(1, "2025-05-03", "--state", str(folder))).exception)

    async with live(day, folder, tmp_path / "out.jsonl"):
        pass
    pits = read_results(tmp_path / "out.jsonl", "pit").filter(final=True)
    assert pits.select("revision", "z").rows() == [(1, pytest.approx(1, abs=0.001))]


async def test_a_breach_is_not_raised_again_when_its_rule_is_edited_after_a_crash(day, tmp_path):
    (tmp_path / "crashed").mkdir()
    async with live(day, tmp_path / "first") as store:
        day.level *= 0.996
        await until(lambda: day.step(1) or store.breaches(), "a breach")
        (breach,) = [each for each in await store.breaches() if each.alert.expiry == TODAY]
        with (
            closing(sqlite3.connect(tmp_path / "first" / FILE_NAME)) as running,
            closing(sqlite3.connect(tmp_path / "crashed" / FILE_NAME)) as copy,
        ):
            await until(lambda: running.execute("SELECT 1 FROM rows WHERE kind = 'alerts'").fetchone(), "its saving")
            running.backup(copy)
    async with live(day, tmp_path / "crashed", lower=45) as store:
        (anchor,) = await store.anchors(day.root, TODAY)
        assert anchor.lower_percentile == 45
        assert breach in await store.breaches()
        assert [alert for alert in await store.alerts(9) if alert.expiry == TODAY] == [breach.alert]
