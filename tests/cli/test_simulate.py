import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from despd_stream.sources.synthetic.truth import TrueDensity

COMMITTED = Path(__file__).parents[2] / "replay_data/synthetic.jsonl.gz"


def simulate(folder, *options):
    command = [sys.executable, "-m", "despd_stream", "simulate", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_committed_stream_is_small_and_is_what_the_command_writes(tmp_path):
    assert "synthetic events" in simulate(tmp_path).stdout
    is_same = gzip.decompress((tmp_path / COMMITTED.name).read_bytes()) == gzip.decompress(COMMITTED.read_bytes())
    assert is_same, "run despd simulate --out replay_data/synthetic.jsonl.gz"
    assert COMMITTED.stat().st_size < 2_000_000


def test_truth_file_gives_the_densities_that_price_the_quotes(tmp_path):
    simulate(tmp_path, "--out", "q.jsonl", "--truth", "t.jsonl", "--steps", "3", "--maturities", "2", "--seed", "7")
    truths = {
        (line["as_of"], line["expiry"]): TrueDensity(
            *(np.array(line[name]) for name in ("weights", "means", "log_sds")), line["discount"]
        )
        for line in read_lines(tmp_path / "t.jsonl")
    }
    quotes = [event for event in read_lines(tmp_path / "q.jsonl") if event["type"] == "quote"]
    assert {(quote["ts"], quote["expiry"]) for quote in quotes} == truths.keys()
    assert len(truths) == 6
    for quote in quotes:
        price = truths[quote["ts"], quote["expiry"]].price(quote["strike"], quote["right"] == "C")
        assert quote["bid"] <= price <= quote["ask"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "missing/q.jsonl"], "cannot write missing/q.jsonl"),
        (["--out", "kept.jsonl", "--truth", "missing/t.jsonl"], "cannot write missing/t.jsonl"),
        (["--out", "kept.jsonl", "--truth", "kept.jsonl"], "cannot both go to"),
        (["--out", "kept.jsonl", "--step-seconds", "3600"], "390 steps do not fit"),
    ],
)
def test_bad_options_give_one_line_and_overwrite_no_stream(tmp_path, options, cause):
    (tmp_path / "kept.jsonl").write_text("kept")
    done = simulate(tmp_path, *options)
    assert done.returncode != 0
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert (tmp_path / "kept.jsonl").read_text() == "kept"
