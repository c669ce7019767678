import re

import numpy as np
import pytest
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.errors import DespdError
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
    assert result.stdout.count("Standard error") == 2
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
