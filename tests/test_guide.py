"""The guide's commands print what it shows, figures apart. Live quotes come from a stand-in."""

import asyncio
import json
import os
import re
import shlex
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from scripts.deployment import DESPD, until
from scripts.servers import free_port
from scripts.stand_ins.deribit import Deribit
from tests.sources.live.harness import Day

ROOT = Path(__file__).parents[1]
PROGRAMS = {"despd": DESPD, "python": [sys.executable]}


def blocks(heading, replacements=None):
    section = (ROOT / "docs/guide.md").read_text(encoding="utf-8").split(f"## {heading}")[1].split("\n## ")[0]
    for old, new in (replacements or {}).items():
        section = section.replace(old, str(new))
    return re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)


def wording(text):
    return {" ".join(re.sub(r"\d+", "0", line).split()) for line in text.splitlines()} - {"..."}


@pytest.fixture
def folder(tmp_path):
    for name in ("replay_data", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


@asynccontextmanager
async def showing(console, folder, *more):
    """Run the block's command. On leaving, wait until it has printed the block's other lines."""
    command, _, shown = console.removeprefix("$ ").partition("\n")
    program, *arguments = shlex.split(command)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DESPD_")}
    printed = folder / f"{program}.log"
    with printed.open("w") as log:
        process = await asyncio.create_subprocess_exec(
            *PROGRAMS[program], *arguments, *more, cwd=folder, env=environment, stdout=log, stderr=log
        )
    try:
        yield process

        async def is_done():
            return process.returncode is not None or wording(shown) <= wording(printed.read_text())

        await until(is_done, command)
        assert wording(shown) <= wording(printed.read_text())
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def run_and_compare(console, folder):
    async with showing(console, folder) as process:
        assert await process.wait() == 0


async def test_the_mornings_questions_are_answered(folder):
    questions = blocks("Ask the morning")
    assert len(questions) == 3
    for question in questions:
        await run_and_compare(question, folder)


async def test_an_alert_on_a_measure_reaches_a_webhook(folder):
    rules, receiver, replay = blocks("Send an alert", {"9000": free_port()})
    (folder / "rules.toml").write_text(rules)
    async with showing(receiver, folder):
        await run_and_compare(replay, folder)


async def test_a_backtest_gives_a_verdict_a_report_and_a_frame(folder, monkeypatch, capsys):
    rules, replay, report, program, shown = blocks("Backtest a rule")
    (folder / "half-hour.toml").write_text(rules)
    await run_and_compare(replay, folder)
    await run_and_compare(report, folder)
    monkeypatch.chdir(folder)
    exec(program, {})
    assert wording(shown) <= wording(capsys.readouterr().out)


async def test_a_live_market_is_followed(folder):
    async with Deribit() as vendor:
        Day(vendor)
        async with showing(*blocks("Follow a live"), folder, "--url", vendor.url, "--port", "0") as process:
            pass
    assert process.returncode < 0, "it should have run until it was stopped"


async def test_a_producer_of_ones_own_reaches_the_api(folder, deployment):
    addresses = {"127.0.0.1:9092": deployment.kafka, "redis://127.0.0.1:6379": deployment.environment["DESPD_REDIS"]}
    serve, publish, curl = blocks("Serve your own", addresses)
    instance = deployment.serve(*shlex.split(serve)[3:])
    await instance.ready()
    async with showing(publish, folder, deployment.topic("quotes")) as process:
        assert await process.wait() == 0
    await deployment.settled()
    command, shown = curl.splitlines()
    answer = (await instance.get(shlex.split(command)[-1].removeprefix("http://127.0.0.1:8000"))).json()
    assert answer == json.loads(shown) | {"probability": pytest.approx(json.loads(shown)["probability"], abs=0.003)}
