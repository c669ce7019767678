import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from scripts.servers import free_port

RESULTS_SCHEMA = Path(__file__).parents[2] / "schemas/results.schema.json"


def demo(folder, *options, **variables):
    command = [sys.executable, "-m", "despd_stream", "demo", "--speed", "0", *options]
    return subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    (folder / "rules.toml").write_text('[[tracking.rules]]\nname = "session"\n[[tracking.rules]]\nname = "desk"')
    variables = {"DESPD_CONFIG": "rules.toml", "DESPD_WEBHOOK__URL": f"http://127.0.0.1:{free_port()}"}
    done = demo(folder, "--port", "0", "--out", "r.jsonl", **variables)
    return done, [json.loads(line) for line in (folder / "r.jsonl").read_text().splitlines()]


def test_without_a_terminal_it_prints_the_address_plays_through_a_breach_and_a_settlement_and_exits(played):
    done, results = played
    assert done.returncode == 0, done.stderr
    assert "http://127.0.0.1:" in done.stdout
    session = [result for result in results if result.get("rule") == "session"]
    assert [result["event"] for result in session if result["type"] == "alert"] == ["breach", "reentry", "breach"]
    assert [result["z"] < 0.05 for result in session if result.get("final")] == [True]


def test_the_configured_rules_are_played(played):
    assert {result["rule"] for result in played[1] if "rule" in result} == {"session", "desk"}


def test_synthetic_alerts_are_not_sent_to_a_configured_webhook(played):
    assert "webhook" not in (played[0].stdout + played[0].stderr).lower()


def test_results_of_each_type_fit_the_published_schema(played):
    last_of_type = {result["type"]: result for result in played[1]}
    assert last_of_type.keys() >= {
        "density",
        "anchor",
        "alert",
        "pit",
        "closed",
        "index",
        "term_structure",
        "calibration",
    }
    validator = Draft202012Validator(json.loads(RESULTS_SCHEMA.read_text()))
    for result in last_of_type.values():
        validator.validate(result)


def test_chosen_port_that_is_taken_is_an_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = demo(tmp_path, "--port", str(taken.getsockname()[1]))
    assert done.returncode != 0
    assert "Address already in use" in done.stderr
