"""`despd live` as a process, following a stand-in through a troubled day."""

import asyncio
import gzip
import json
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, closing

import httpx

from despd_stream.store.state_file import StateFile
from scripts.deployment import DESPD, Instance, until
from scripts.servers import HOST
from scripts.stand_ins.broker import Broker
from scripts.stand_ins.databento import KEY
from tests.sources.live.harness import NEXT_WEEK, STAND_INS, TODAY, Day

ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("DESPD_", "DATABENTO_"))}
RULES = '[[tracking.rules]]\nname = "narrow"\nanchor = "every"\nevery_minutes = 10\nlower = 40\nupper = 60\n'


@asynccontextmanager
async def live(day, folder, *options, environment=ENVIRONMENT):
    command = [*DESPD, *day.vendor.arguments(day.root), *map(str, options)]
    async with httpx.AsyncClient(trust_env=False) as http:
        instance = Instance(
            command, environment | day.vendor.environment | {"XDG_STATE_HOME": str(folder)}, folder, http
        )
        try:
            await instance.ready()
            yield instance
        finally:
            await instance.stop(signal.SIGKILL)


async def despd(*arguments, program=DESPD, **variables):
    command = [*program, *map(str, arguments)]
    options = {"env": ENVIRONMENT | variables, "capture_output": True, "text": True, "timeout": 300}
    return await asyncio.to_thread(subprocess.run, command, **options)


async def play(day, feed, record):
    """A fall in a dropped connection, a rise in a silent one, a new listing, and the end of today's expiry."""

    async def move(share):
        counted = await feed.metric("despd_live_quotes_total")
        for _ in range(5):
            day.step(move=share)

        async def is_taken():
            return await feed.metric("despd_live_quotes_total") > counted and not await feed.metric(
                "despd_live_backlog"
            )

        await until(is_taken, "the quotes")

    await move(0.0)
    for fault, share in ((day.vendor.drop, -0.004), (day.vendor.silence, 0.004)):
        fault()
        assert (await until(feed.problems, "the cut"))["feed"].startswith("Cut off from")
        day.step(move=share)
        day.vendor.is_down = False
        await feed.ready()
        await move(share / 2)
    day.expiries.append(NEXT_WEEK)
    await move(0.0)
    await until(lambda: day.step(1) or f'"{NEXT_WEEK}"'.encode() in record.read_bytes(), "the new listing")
    day.step((day.close - day.ts) / 1e9 - 120)
    await move(0.0)


def promised(results):
    kept = [each for each in results if each["type"] in ("anchor", "alert") or each.get("final")]
    return {each["id"]: each for each in kept}


def read(path):
    return [json.loads(line) for line in (gzip.open if path.suffix == ".gz" else open)(path, "rb")]


async def assert_as_replayed(results, folder, *options):
    out = folder / "replayed.jsonl"
    run = await despd("replay", folder / "ticks.jsonl", "--config", folder / "despd.toml", "--out", out, *options)
    assert run.returncode == 0, run.stderr
    expected = promised(read(out))
    assert promised(results) == expected
    assert {each.get("event") for each in expected.values()} >= {"breach", "reentry"}
    assert {each["expiry"] for each in expected.values() if each.get("final")} == {str(TODAY)}
    assert str(NEXT_WEEK) in {each["expiry"] for each in expected.values()}


async def test_alone_it_gives_the_anchors_alerts_and_final_pits_of_a_replay_of_its_recording(tmp_path_factory):
    """Side by side, since each spends most of its time waiting to reconnect."""
    async with asyncio.TaskGroup() as tasks:
        for name in ("deribit", "thetadata"):
            tasks.create_task(assert_alone_as_replayed(name, tmp_path_factory.mktemp(name)))


async def assert_alone_as_replayed(name, tmp_path):
    posted = []

    async def receive(reader, writer):
        headers = (await reader.readuntil(b"\r\n\r\n")).lower()
        posted.append(json.loads(await reader.readexactly(int(headers.split(b"content-length:")[1].split()[0]))))
        writer.write(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
        writer.close()

    config, out, record = tmp_path / "despd.toml", tmp_path / "results.jsonl.gz", tmp_path / "ticks.jsonl"
    config.write_text(RULES)
    async with STAND_INS[name]() as vendor, await asyncio.start_server(receive, HOST, 0) as receiver:
        webhook = {"DESPD_WEBHOOK__URL": f"http://{HOST}:{receiver.sockets[0].getsockname()[1]}/"}
        # An attempt that timed out would be posted twice.
        webhook |= {"DESPD_WEBHOOK__TIMEOUT_SECONDS": "60", "DESPD_WEBHOOK__DRAIN_SECONDS": "60"}
        day, options = Day(vendor), ("--config", config, "--out", out, "--record", record, "--silence", 0.6)
        async with live(day, tmp_path, *options, environment=ENVIRONMENT | webhook) as feed:
            await play(day, feed, record)
            vendor.settlements[day.root, TODAY] = day.level

            async def is_settled():
                return "calibration" in (await feed.get("/api/v1/figures")).text

            await until(is_settled, "the settlement")
            assert await feed.metric("despd_fits_total", outcome="converged") > 0
            if name == "deribit":
                config.write_text(RULES + '[[tracking.rules]]\nname = "ether"\nroots = ["ETH.DERIBIT"]\n')
                await until(lambda: "ether added" in feed.log(), "the edited rules")
            assert await feed.stop(signal.SIGINT) == 0, feed.log()
    results = read(out)
    await assert_as_replayed(results, tmp_path)
    assert posted == [each for each in results if each["type"] == "alert"]


async def test_through_kafka_serve_and_redis_it_gives_them_too_once_settled_by_hand(deployment, tmp_path):
    config, record = tmp_path / "despd.toml", tmp_path / "ticks.jsonl"
    config.write_text(RULES)
    service = deployment.serve("--config", str(config))
    async with STAND_INS["databento"]() as vendor:
        day = Day(vendor)
        async with live(
            day, tmp_path, "--record", record, "--silence", 0.6, "--columnar", environment=deployment.environment
        ) as feed:
            await play(day, feed, record)
            assert await feed.stop(signal.SIGINT) == 0, feed.log()
    assert KEY[-5:] not in feed.log() + record.read_text()
    assert (await deployment.run("settle", "spxw", TODAY, day.level)).returncode == 0
    await service.ready()
    await deployment.settled()

    results, closes = await deployment.messages(), tmp_path / "closes.csv"
    closes.write_text(f"date,close\n{TODAY},{day.level}\n")
    await assert_as_replayed(results, tmp_path, "--settlements", closes)
    alerts = (await service.get("/api/v1/alerts")).json()
    assert {each["id"] for each in alerts} == {each["id"] for each in results if each["type"] == "alert"}
    assert await deployment.messages("dead_letters") == []


async def test_a_polled_chain_is_fitted_and_its_state_holds_no_header(tmp_path):
    async with Broker() as vendor:
        day = Day(vendor)
        async with live(day, tmp_path, "--header", "X-Token:hunter2") as feed:

            async def corridors():
                day.step(1)
                return (await feed.get("/api/v1/corridors")).json()

            await until(corridors, "an anchor")
            assert await feed.stop(signal.SIGINT) == 0, feed.log()
    with closing(StateFile(tmp_path / "despd-stream" / f"poll-SPXW-{HOST}")) as state:
        assert b"hunter2" not in b"".join(state.rows().values()) + feed.log().encode()


async def test_a_polled_chain_reaches_kafka_whole(deployment, tmp_path):
    async with Broker() as vendor:
        day = Day(vendor)
        async with live(day, tmp_path, "--kafka", deployment.kafka, environment=deployment.environment) as feed:
            await until(lambda: feed.metric("despd_live_sent_events_total"), "Kafka to take the quotes")
            assert await feed.stop(signal.SIGINT) == 0, feed.log()
    quotes = [each for record in await deployment.messages("quotes") for each in record if each["type"] == "quote"]
    sent = {(each["expiry"], each["strike"], each["right"] == "C"): (each["bid"], each["ask"]) for each in quotes}
    assert sent == {(str(expiry), *rest): prices for (_, expiry, *rest), prices in day.book().items()}


async def test_a_refusal_is_one_sentence_and_exit_1():
    hiding = "import sys; sys.modules['databento'] = None; from despd_stream.cli import main; main()"
    async with STAND_INS["databento"]() as vendor:
        Day(vendor)
        arguments = *vendor.arguments("SPXW"), "--port", 0, "--no-state"
        runs = await asyncio.gather(
            despd(*arguments, DATABENTO_API_KEY=KEY[:-5] + "WRONG"),
            despd(*arguments, program=(sys.executable, "-c", hiding), DATABENTO_API_KEY=KEY),
        )
    for run, words in zip(runs, ("refused the key", "pip install 'despd-stream[databento]'"), strict=True):
        assert (run.returncode, run.stderr.count("\n"), words in run.stderr) == (1, 1, True), run.stderr
        assert "WRONG" not in run.stdout + run.stderr
