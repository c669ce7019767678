"""`despd view` on files of results. `tests/standalone/test_restarts.py` has it on a state folder."""

import signal

import httpx
import pytest
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.errors import DespdError
from scripts.deployment import DESPD, Instance, until
from tests.cli.test_live import ENVIRONMENT
from tests.views.web.samples import NEAR, density, settled


async def test_it_answers_for_any_moment_of_a_settled_maturity_from_files_that_were_cut_short(tmp_path):
    lines = [density(seconds, forward=5000.0 + seconds / 100).model_dump_json() for seconds in range(0, 23_400, 90)]
    (tmp_path / "out.1.jsonl").write_text("\n".join(lines[:200]) + "\n" + lines[200][:50])
    (tmp_path / "out.jsonl").write_text("\n".join([*lines[201:], settled().model_dump_json()]))
    (tmp_path / "out.2.jsonl").touch()
    (tmp_path / "rules.toml").write_text('[[tracking.rules]]\nname = "desk"')
    async with httpx.AsyncClient(trust_env=False) as http:
        command = [*DESPD, "view", *(str(tmp_path / f"out{part}.jsonl") for part in ("", ".1", ".2"))]
        view = Instance([*command, "--config", str(tmp_path / "rules.toml")], ENVIRONMENT, tmp_path, http)
        try:
            await until(lambda: "Showing 1 maturity" in view.log() or view.process.poll(), "the files to be read")
            answer = (await view.get(f"/api/v1/maturities/SPXW/{NEAR}/probability?below=5162&at=14:00")).json()
            rules = (await view.get("/api/v1/rules")).json()["rules"]
        finally:
            assert await view.stop(signal.SIGINT) == 0, view.log()
    assert (answer["as_of"], answer["probability"]) == ("2025-05-02T14:00:00-04:00", pytest.approx(0.5))
    assert [rule["name"] for rule in rules] == ["desk"]
    assert "out.1.jsonl: line 201" in view.log()
    assert "out.2.jsonl holds no results" in view.log()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [("", "name a file"), (".", "not a state folder"), ("out.csv", "holds no curves"), ("no.jsonl", "cannot read")],
)
def test_what_cannot_be_viewed_is_explained(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    error = CliRunner().invoke(app, ["view", *arguments.split()], env={"XDG_STATE_HOME": str(tmp_path)}).exception
    assert isinstance(error, DespdError)
    assert words in str(error)
