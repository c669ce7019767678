"""The guide's commands print what it shows, figures apart. Live quotes come from a stand-in."""

import asyncio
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
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("DESPD_")}


def blocks(heading, port=0):
    section = (ROOT / "docs/guide.md").read_text(encoding="utf-8").split(f"## {heading}")[1].split("\n## ")[0]
    return re.findall(r"```\w+\n(.*?)```", section.replace("9000", str(port)), re.DOTALL)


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
    printed = folder / f"{program}.log"
    with printed.open("w") as log:
        process = await asyncio.create_subprocess_exec(
            *PROGRAMS[program], *arguments, *more, cwd=folder, env=ENVIRONMENT, stdout=log, stderr=log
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


async def test_a_replay_becomes_a_frame_of_percentiles(folder, monkeypatch, capsys):
    replay, program, shown = blocks("Replay a day")
    async with showing(replay, folder) as process:
        assert await process.wait() == 0
    monkeypatch.chdir(folder)
    exec(program, {})
    assert wording(shown) <= wording(capsys.readouterr().out)


async def test_a_rule_of_ones_own_reaches_a_webhook(folder):
    rules, receiver, replay = blocks("Send an alert", free_port())
    (folder / "rules.toml").write_text(rules)
    async with showing(receiver, folder), showing(replay, folder) as process:
        assert await process.wait() == 0


async def test_a_live_market_is_followed(folder):
    (folder / "rules.toml").write_text(blocks("Send an alert", free_port())[0])
    async with Deribit() as vendor:
        Day(vendor)
        async with showing(*blocks("Follow a live"), folder, "--url", vendor.url, "--port", "0") as process:
            pass
    assert process.returncode < 0, "it should have run until it was stopped"
