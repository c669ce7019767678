"""What users install works: from a wheel, from a git URL, and with the lowest versions that we allow.

These tests download packages, so a plain `pytest` leaves them out. The Makefile has a target for each kind.
"""

import asyncio
import json
import os
import subprocess
from pathlib import Path

import pytest

SYNTHETIC = Path(__file__).parents[2] / "replay_data" / "synthetic.jsonl.gz"
# The flags of the real files that do not hold their own date, expiry or right.
FLAGS = {
    "deribit_btc_website_2025-08-30.csv": ["--as-of=2025-08-30", "--expiry=2025-12-26"],
    "option-chain-ED-NIFTY-04-Aug-2026.csv": ["--as-of=2026-07-31"],
    "eurostoxx50_2023-07.csv": ["--as-of=2023-07-09"],
    "ussteel_2025-01-28.csv": ["--as-of=2025-01-28", "--expiry=2025-12-19", "--right=call"],
    "wti_2025-09-08.csv": ["--as-of=2025-09-08", "--expiry=2025-12-16"],
}


def real_files():
    folder = os.environ.get("DESPD_REAL_DATA")
    markets = sorted(path.name for path in Path(folder, "markets").iterdir() if path.suffix != ".md") if folder else []
    return ["spxw_2018-01-05_1min.csv.gz", *(f"markets/{name}" for name in markets)]


def run(*command, environment=None):
    done = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout


def maturities_with_a_density(results):
    return {f"{each['root']}:{each['expiry']}" for each in results if each["type"] == "density"}


async def check_the_way_to_redis(despd, deployment, *inputs):
    """Feed and serve the quotes, then empty Redis and restart. Redis must have what a replay gives."""
    replayed = await asyncio.to_thread(run, despd, "replay", *inputs, "--out", "-")
    replayed = [json.loads(line) for line in replayed.splitlines()]
    expected = maturities_with_a_density(replayed)
    assert expected

    await asyncio.to_thread(run, despd, "feed", *inputs, environment=deployment.environment)
    first = deployment.serve(program=[despd])
    await first.ready()
    await deployment.settled()
    assert await first.stop() == 0, first.log()

    await deployment.redis.delete(*await deployment.redis.keys(deployment.key("*")))
    second = deployment.serve(program=[despd])
    await second.ready()
    await deployment.settled()
    assert maturities_with_a_density(await deployment.messages()) == expected
    still_open = expected - {f"{each['root']}:{each['expiry']}" for each in replayed if each["type"] == "closed"}
    assert still_open <= await deployment.redis.smembers(deployment.key("maturities"))
    assert await second.stop() == 0, second.log()
    assert "Traceback" not in first.log() + second.log()


def test_the_commands_that_need_no_server_write_their_files(despd, tmp_path):
    run(despd, "--help")
    run(despd, "fit", SYNTHETIC, "--out", tmp_path / "plot.png")
    run(despd, "replay", SYNTHETIC, "--out", tmp_path / "results.jsonl.gz")
    run(despd, "replay", SYNTHETIC, "--out", tmp_path / "densities.parquet", "--jobs", "2")
    run(despd, "report", tmp_path / "results.jsonl.gz", "--out", tmp_path / "report.html")
    assert [path.stat().st_size > 10_000 for path in tmp_path.iterdir()] == [True] * 4


async def test_synthetic_quotes_reach_redis_through_a_restart(despd, deployment):
    await check_the_way_to_redis(despd, deployment, SYNTHETIC)


@pytest.mark.parametrize("name", real_files())
async def test_real_quotes_reach_redis_through_a_restart(despd, deployment, real_data, name):
    await check_the_way_to_redis(despd, deployment, real_data / name, *FLAGS.get(Path(name).name, []))
