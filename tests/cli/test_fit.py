import json
import re
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from despd_stream import read_results
from despd_stream.cli.app import app
from despd_stream.errors import DespdError
from despd_stream.messages.results import RESULT
from despd_stream.sources.synthetic.truth import TrueDensity


def synthetic_rows(time, expiry, forward):
    truth = TrueDensity.skewed(forward, years=0.05, volatility=0.2, rate=0.03)
    strikes = np.arange(4200.0, 5600.0, 25.0)
    return [
        f"{time},SPXW,{expiry},{strike},{'PC'[is_call]},{max(price - 0.2, 0):.2f},{price + 0.2:.2f}\n"
        for is_call in (False, True)
        for strike, price in zip(strikes, truth.price(strikes, np.full(len(strikes), is_call)), strict=True)
    ]


@pytest.fixture
def run(tmp_path):
    rows = [
        "time,root,expiry,strike,right,bid,ask\n",
        *synthetic_rows("2024-03-05 10:00", "2024-03-22", 5000),
        *synthetic_rows("2024-03-05 15:00", "2024-03-22", 5050),
        *synthetic_rows("2024-03-05 15:00", "2024-03-25", 5055),
        "2024-03-05 15:00,SPXW,2024-03-28,5000,C,1,2\n",
        "2024-03-05 15:00,SPXW,2024-03-04,5000,C,1,2\n",
        "2024-03-05 15:00,SPXW,2024-03-28,oops,C,1,2\n",
    ]
    path = tmp_path / "quotes.csv"
    path.write_text("".join(rows))
    return lambda *flags, **settings: CliRunner().invoke(app, ["fit", str(path), *map(str, flags)], **settings)


def forward(result, expiry):
    return float(re.search(rf"SPXW +{expiry} +\S+ +(\S+)", result.stdout)[1])


def test_each_maturity_gets_a_line_from_its_last_snapshot(run):
    result = run()
    assert result.exit_code == 0
    assert forward(result, "2024-03-22") == pytest.approx(5050, abs=0.5)
    assert re.search(r"2024-03-04 +expired", result.stdout)
    assert "SPXW 2024-03-28: too few quotes" in result.stdout
    assert result.stdout.count("From forward") == 2
    assert "strike 'oops'" in result.stderr


def test_at_and_expiry_choose_a_moment_and_a_maturity(run):
    assert forward(run("--at", "2024-03-05 12:00"), "2024-03-22") == pytest.approx(5000, abs=0.5)
    assert "2024-03-22" not in run("--expiry", "2024-03-25").stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--expiry", "2024-03-28"], "no maturity could be fitted"),
        (["--expiry", "2024-04-05"], "its expiries are 2024-03-04, 2024-03-22"),
        (["--at", "2024-03-01"], "no quotes at or before"),
        (["--above", "5100", "--below", "4900"], "no level is both above 5100 and below 4900"),
        (["--horizon", "90d"], "beyond the last expiry. The expiries of SPX reach from 2024-03-05 15:00"),
        (["--measure", "atmvol"], "Did you mean atm_vol"),
        (["--json", "--out", "-"], "choose one"),
        (["--out", "densities.xls"], ".parquet"),
        (["--strict"], "strike 'oops'"),
        (["--column", "bid"], "OURS=THEIRS"),
        (("--moves", "--below", "5000"), "add --horizon"),
    ],
)
def test_a_request_that_cannot_be_met_names_the_cause(run, flags, cause):
    with pytest.raises(DespdError, match=cause):
        run(*flags, catch_exceptions=False)


def test_a_variable_stands_in_for_a_flag(run):
    assert "16:00:00 EST" in run(env={"DESPD_TIMEZONE": "America/Chicago"}).stdout


@pytest.mark.parametrize(
    ("name", "mark"), [("a.png", b"\x89PNG"), ("a.svg", b"SPXW 2024-03-25"), ("a.pdf", b"/Count 2")]
)
def test_plot_writes_the_format_of_its_name(run, tmp_path, name, mark):
    assert run("--plot", tmp_path / name).exit_code == 0
    assert mark in (tmp_path / name).read_bytes()


def test_a_plot_that_cannot_be_written_names_the_cause(run, tmp_path):
    assert run("--plot", "a.doc").exit_code == 2
    with pytest.raises(DespdError, match="cannot write"):
        run("--expiry", "2024-03-25", "--plot", tmp_path / "absent" / "a.png", catch_exceptions=False)


@pytest.mark.parametrize(("above", "below"), [(5100, None), (None, 4900), (4900, 5100)])
def test_above_and_below_give_the_same_chance_in_tables_and_json_and_it_is_the_true_one(run, above, below):
    flags = ["--expiry", "2024-03-22", *(["--above", above] if above else []), *(["--below", below] if below else [])]
    truth = TrueDensity.skewed(5050, years=0.05, volatility=0.2, rate=0.03)
    [answer] = json.loads(run(*flags, "--json").stdout)
    assert answer["probability"] == pytest.approx(truth.cdf(below or 1e6) - truth.cdf(above or 1), abs=0.005)
    assert re.search(rf"Chance of settling .*: {answer['probability']:.1%}", run(*flags).stdout)


def test_json_and_out_hold_a_message_for_each_maturity(run, tmp_path):
    listed = json.loads(run("--json").stdout)
    assert [RESULT.validate_python(each).type for each in listed] == ["no_fit", "density", "density", "no_fit"]
    assert [json.loads(line)["id"] for line in run("--out", "-").stdout.splitlines()] == [each["id"] for each in listed]
    run("--out", tmp_path / "densities.csv")
    assert read_results(tmp_path / "densities.csv")["forward"].to_list() == pytest.approx([5050, 5055], abs=0.5)


def test_repeated_levels_and_measures_are_all_answered(run):
    flags = "--expiry", "2024-03-22", "--below", 4900, "--below", 4700, "--measure", "below(4700)"
    [answer], printed = json.loads(run(*flags, "--json").stdout), run(*flags).stdout
    assert [each["below"] for each in answer["probabilities"]] == [4900, 4700]
    assert answer["probabilities"][1]["probability"] == pytest.approx(answer["measures"]["below(4700)"])
    assert answer["measure_se"]["below(4700)"] > 0
    assert all(f"below {each['below']:g}: {each['probability']:.1%}" in printed for each in answer["probabilities"])


def test_horizons_and_moves_are_the_same_in_tables_json_and_files(run, tmp_path):
    flags = "--horizon", "18d", "--horizon", "2024-03-22", "--measure", "touch(-5%)", "--moves"
    *horizons, structure = json.loads(run(*flags, "--json").stdout)
    printed = run(*flags, "--out", tmp_path / "a.csv", "--plot", tmp_path / "a.svg").stdout
    run(*flags, "--out", tmp_path / "a.jsonl")

    assert [(each["type"], each["horizon"]) for each in horizons] == [("horizon", "18d"), ("horizon", "2024-03-22")]
    assert re.search(rf"18d .* {horizons[0]['percentiles']['5']:.2f} ", printed)
    for name in ("a.csv", "a.jsonl"):
        touches = read_results(tmp_path / name, "horizon")["touch(-5%)"].to_list()
        assert touches == [each["measures"]["touch(-5%)"] for each in horizons]
    assert read_results(tmp_path / "a.jsonl", "move")["move"].to_list() == [each["move"] for each in structure["moves"]]
    assert "Percentiles by horizon" in (tmp_path / "a.svg").read_text()


def test_a_snapshot_of_a_stream_says_that_it_is_fitted_without_memory(run, tmp_path):
    assert "memory" not in run().stderr
    with (tmp_path / "quotes.csv").open("a") as file:
        file.writelines(
            row for minute in "123" for row in synthetic_rows(f"2024-03-05 15:0{minute}", "2024-03-22", 5050)
        )
    assert "a frozen feed would go unnoticed" in run().stderr


@pytest.mark.parametrize(("flag", "name"), [("--out", "quotes.csv"), ("--plot", "link.png")])
def test_an_input_is_never_overwritten(run, tmp_path, flag, name):
    before = (tmp_path / "quotes.csv").read_bytes()
    (tmp_path / "link.png").symlink_to(tmp_path / "quotes.csv")
    with pytest.raises(DespdError, match="overwrite"):
        run(flag, tmp_path / name, catch_exceptions=False)
    assert (tmp_path / "quotes.csv").read_bytes() == before


def test_a_first_small_fit_with_a_horizon_loads_neither_the_compiler_nor_the_service(run, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "despd_stream",
        "fit",
        tmp_path / "quotes.csv",
        "--horizon=18d",
    ]
    imported = subprocess.run([*command, "--json"], capture_output=True, text=True, check=True).stderr
    assert "despd_stream.surface.ordering" in imported
    assert not re.search(r"\| +(numba|scipy|despd_stream\.service)$", imported, re.MULTILINE)
