"""`despd live` is killed at random moments of a market with breaches, and must lose and repeat nothing."""

import asyncio
import json
import math
import random
import signal
from contextlib import asynccontextmanager
from itertools import count

import httpx

from despd_stream.views.report.reading import ReportError, ResultsFile
from scripts.deployment import DESPD, Instance, until
from scripts.servers import HOST
from scripts.stand_ins.deribit import Deribit
from tests.cli.test_live import ENVIRONMENT, RULES, despd
from tests.sources.live.harness import NEXT_MONTH, TODAY, Day

# The market falls out of this corridor in its first minutes, and never comes back.
MORNING = '[[tracking.rules]]\nname = "morning"\nanchor = "first"\nlower = 49\nupper = 99\nsides = "lower"\n'


class Receiver:
    """A webhook that refuses every alert while it is down."""

    def __init__(self):
        self.is_down = False
        self.alerts = []

    async def __call__(self, reader, writer):
        try:
            headers = (await reader.readuntil(b"\r\n\r\n")).lower()
            alert = json.loads(await reader.readexactly(int(headers.split(b"content-length:")[1].split()[0])))
        except (asyncio.IncompleteReadError, ConnectionError):
            return writer.close()
        if not self.is_down:
            self.alerts.append(alert)
        writer.write(b"HTTP/1.1 %d X\r\nConnection: close\r\n\r\n" % (503 if self.is_down else 204))
        return writer.close()


def promised(paths):
    """The anchors, alerts and final PITs in these files by id. Two that share an id must be the same."""
    found = {}
    for path in paths:
        try:
            for result in ResultsFile(path):
                if result.type in ("anchor", "alert") or getattr(result, "final", False):
                    assert found.setdefault(result.id, result) == result
        except ReportError:
            continue  # A run that was killed before its first result.
    return found


def in_order(folder, name):
    earlier = sorted(folder.glob(f"{name}.*.jsonl.gz"), key=lambda path: int(path.name.split(".")[1]))
    return [*earlier, folder / f"{name}.jsonl.gz"]


async def test_after_a_kill_it_gives_what_a_replay_of_its_recordings_gives(tmp_path):
    await assert_kills_lose_nothing(1, tmp_path)


async def assert_kills_lose_nothing(kills, tmp_path):
    """`tests/faults` runs this with twenty."""
    chance, receiver, config, steps = random.Random(kills), Receiver(), tmp_path / "despd.toml", count(1)
    config.write_text(f"[state]\ncheckpoint_seconds = 0.8\n{RULES}{MORNING}")
    files = "--out", tmp_path / "results.jsonl.gz", "--record", tmp_path / "ticks.jsonl.gz"

    @asynccontextmanager
    async def running(*arguments):
        instance = Instance([*DESPD, *map(str, arguments)], environment, tmp_path, http)
        try:
            yield instance
        finally:
            await instance.stop(signal.SIGKILL)

    def step(seconds):
        day.step(seconds, move=start * (0.98 + 0.003 * math.sin(next(steps) / 2)) / day.level - 1)

    async def get(instance, path):
        return (await instance.get(f"/api/v1/{path}")).json()

    async with (
        Deribit() as vendor,
        await asyncio.start_server(receiver, HOST, 0) as webhook,
        httpx.AsyncClient(trust_env=False) as http,
    ):
        url = f"http://{HOST}:{webhook.sockets[0].getsockname()[1]}/"
        environment = ENVIRONMENT | {"DESPD_WEBHOOK__URL": url, "XDG_STATE_HOME": str(tmp_path)}
        day = Day(vendor)
        start, live = day.level, (*vendor.arguments(day.root), "--config", config, *files)
        for kill in range(kills):
            receiver.is_down = kill % 3 == 0
            async with running(*live) as feed:
                if kill % 5 == 3:
                    await until(lambda: "Dashboard" in feed.log(), "the start")
                    await asyncio.sleep(chance.uniform(0, 1.5))
                    continue
                await feed.ready()
                if kill == 0:
                    await until(lambda: day.step(1) or get(feed, "corridors"), "the morning's corridor")
                    await until(lambda: step(1) or "morning] breach" in feed.log(), "the morning's breach")
                for _ in range(chance.randint(20, 45)):
                    step(min(200 / kills, 100))
                    await asyncio.sleep(chance.uniform(0, 0.06))
            step(30)

        # The near maturity settles while nothing is running.
        receiver.is_down, vendor.settlements[day.root, TODAY] = False, day.level
        step((day.close - day.ts) / 1e9 + 60)
        async with running(*live) as feed:
            await until(lambda: settled(get(feed, "maturities")), "the settlement")
            assert "Resumed 2 maturities, 4 corridors" in feed.log()
            standing = await get(feed, "breaches")
            assert [each["expiry"] for each in standing if each["rule"] == "morning"] == [str(NEXT_MONTH)]
            assert f"{NEXT_MONTH} [morning]" not in feed.log()
            assert await feed.stop(signal.SIGHUP) == 0, feed.log()
            assert "anchored nothing" not in feed.log()

        async with running("view") as view:
            alerts = await get(view, f"alerts?expiry={NEXT_MONTH}&limit=1000")
            assert [each["event"] for each in alerts if each["rule"] == "morning"] == ["breach"]
            answer = await get(view, f"maturities/{day.root}/{TODAY}/probability?below={start}&at=04:30")
            assert 0.5 < answer["probability"] <= 1 and "04:20" < answer["as_of"][11:] < "04:31", answer

    replay = await despd("replay", *in_order(tmp_path, "ticks"), "--config", config, "--out", tmp_path / "replay.jsonl")
    assert replay.returncode == 0, replay.stderr
    expected = promised([tmp_path / "replay.jsonl"])
    assert promised(in_order(tmp_path, "results")) == expected
    alerts = {name: json.loads(each.model_dump_json()) for name, each in expected.items() if each.type == "alert"}
    assert {each["id"]: each for each in receiver.alerts} == alerts
    assert len(alerts) > 2 * kills
    assert sum(each.type == "pit" for each in expected.values()) > 3


async def settled(maturities):
    return any(each["state"] == "settled" for each in await maturities)
