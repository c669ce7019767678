import json
import re
import signal
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from urllib.request import urlopen

import pytest

from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.writer import write_stream

DESPD = [sys.executable, "-m", "despd_stream"]


def despd(*arguments):
    return subprocess.run([*DESPD, *map(str, arguments)], capture_output=True, text=True)


@pytest.fixture(scope="module")
def quotes(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "synthetic.jsonl"
    write_stream(Scenario(steps=30), path)
    return path


def test_a_replay_writes_results_and_a_summary_that_agrees_with_them(quotes, tmp_path):
    run = despd("replay", quotes, "--out", tmp_path / "results.jsonl")
    assert run.returncode == 0, run.stderr
    results = [json.loads(line) for line in (tmp_path / "results.jsonl").read_text().splitlines()]
    types = [result["type"] for result in results]
    assert set(types) >= {"density", "anchor", "alert", "pit", "closed", "index", "calibration"}
    assert f"gave {types.count('density')} densities" in run.stdout
    assert f"Alerts: {sum(result.get('event') == 'breach' for result in results)} breaches" in run.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "{quotes}"], "would overwrite an input"),
        (["--out", "{folder}/absent/results.jsonl"], "cannot write"),
        (["--workers", "0"], "pipeline.workers: should be greater"),
        (["--speed", "-1"], "must be a positive number"),
        (["--config", "{folder}/absent.toml"], "No such file"),
    ],
)
def test_a_bad_flag_is_explained_without_a_traceback(quotes, flags, message):
    size = quotes.stat().st_size
    run = despd("replay", quotes, *(flag.format(quotes=quotes, folder=quotes.parent) for flag in flags))
    assert run.returncode != 0
    assert message in run.stderr
    assert "Traceback" not in run.stderr
    assert quotes.stat().st_size == size


def test_a_replay_that_gives_no_density_fails_and_says_why(tmp_path):
    path, runs = tmp_path / "quotes.csv", []
    for day in ("28", "04"):
        path.write_text(f"date,root,expiry,strike,right,bid,ask\n2024-03-{day},SPXW,2024-03-05,5000,C,1,2\n")
        runs.append(despd("replay", path))
    expired, thin = runs
    assert (expired.returncode, thin.returncode) == (1, 1)
    assert re.search("no density: .*came after their maturity's last trading time", expired.stderr)
    assert re.search("no density: .*too few quotes", thin.stderr)


def test_a_replay_that_is_stopped_says_so_and_leaves_whole_lines(quotes, tmp_path):
    out = tmp_path / "results.jsonl"
    command = [*DESPD, "replay", quotes, "--out", out, "--speed", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not (out.exists() and out.read_bytes().count(b'"type":"density"') >= 5):
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.05)
            process.send_signal(signal.SIGINT)
            stdout, stderr = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Stopped before the end" in stderr
    assert "gave 5 densities" in stdout
    assert [json.loads(line)["type"] for line in out.read_text().splitlines()].count("density") == 5


def test_the_dashboard_stays_up_after_the_replay_until_it_is_stopped(quotes):
    command = [*DESPD, "replay", quotes, "--dashboard", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout if "dashboard stays" in line)
            with urlopen(re.search(r"http://\S+", line)[0] + "/api/v1/maturities") as response:
                assert b"SPXW" in response.read()
        finally:
            process.terminate()
    assert process.returncode == 0


def test_each_alert_is_posted_to_a_configured_webhook(quotes, tmp_path):
    posted = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        config, out = tmp_path / "despd.toml", tmp_path / "results.jsonl"
        patience = "drain_seconds = 120\ntimeout_seconds = 60"
        config.write_text(f'[webhook]\nurl = "http://127.0.0.1:{server.server_port}/"\n{patience}')
        run = despd("replay", quotes, "--config", config, "--out", out)
        server.shutdown()
    alerts = [result for result in map(json.loads, out.read_text().splitlines()) if result["type"] == "alert"]
    assert posted == alerts != []
    assert f"Webhook: {len(alerts)} delivered" in run.stdout


def test_the_real_day_has_a_density_for_every_minute_that_a_maturity_trades(real_data, tmp_path):
    run = despd("replay", real_data / "spxw_2018-01-05_1min.csv.gz", "--out", tmp_path / "results.jsonl")
    assert run.returncode == 0, run.stderr
    results = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    stamps = {(result["expiry"], result["as_of"]) for result in results if result["type"] == "density"}
    assert len(stamps) >= 0.99 * (389 + 2 * 405)
    assert max(as_of for expiry, as_of in stamps if expiry == "2018-01-05") < "2018-01-05T16:00"
