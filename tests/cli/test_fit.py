import json
import re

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
        (["--json", "--out", "-"], "choose one"),
        (["--out", "densities.xls"], ".parquet"),
        (["--strict"], "strike 'oops'"),
        (["--column", "bid"], "OURS=THEIRS"),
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
