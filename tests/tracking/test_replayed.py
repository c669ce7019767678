"""Tracking as a user meets it, through `despd replay`."""

import csv
import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from benchmarks.rules import judged_in_crash
from despd_stream.cli.app import app
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.writer import write_stream

SYNTHETIC = Path(__file__).parent / "synthetic"
JAN_FEB = "spxw_2018_jan_feb_daily.csv"
JAN_FEB_BREACHES = [("2018-01-11", "upper"), ("2018-02-05", "lower"), ("2018-02-08", "lower")]


@pytest.fixture
def replay(tmp_path):
    def run(*arguments):
        out = tmp_path / "results.jsonl"
        done = CliRunner().invoke(app, ["replay", *map(str, arguments), "--out", str(out)], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return [json.loads(line) for line in out.read_text().splitlines()]

    return run


def lasting(results):
    return [result for result in results if result["type"] == "alert" or result.get("final")]


def first_breaches(results):
    alerts = [result for result in results if result["type"] == "alert" and result["rule"] == "first"]
    return [(alert["as_of"][:10], alert["side"]) for alert in alerts if alert["event"] == "breach"]


def first_pits(results):
    return {pit["expiry"]: pit["z"] for pit in results if pit.get("final") and pit["rule"] == "first"}


def test_alerts_and_final_pits_are_identical_for_any_workers_and_speed(replay, tmp_path):
    stream = tmp_path / "synthetic.jsonl"
    write_stream(Scenario(maturities=3, steps=30), stream)

    expected = lasting(replay(stream, "--workers", 1))

    assert {result.get("event", "pit") for result in expected} == {"breach", "reentry", "pit"}
    assert lasting(replay(stream, "--workers", 2, "--speed", 200_000)) == expected


def with_closes(name):
    return SYNTHETIC / f"{name}.csv", "--settlements", SYNTHETIC / f"{name}-closes.csv"


@pytest.mark.parametrize(
    ("arguments", "corridor", "pit"),
    [
        ([SYNTHETIC / "previous-close-at-the-open.jsonl"], (5526.0, 5654.2), None),
        ([SYNTHETIC / "dividend-before-expiry.csv", "--config", SYNTHETIC / "european.toml"], (57.88, 59.82), None),
        ([SYNTHETIC / "dividend-before-expiry.csv"], (57.88, 59.82), None),
        (with_closes("stock-split"), (95.65, 121.14), 0.520),
    ],
    ids=["previous close", "dividend", "dividend of an unknown root", "split"],
)
def test_index_that_only_seems_to_move_raises_no_alert(replay, arguments, corridor, pit):
    results = replay(*arguments)

    *_, anchor = (each for each in results if each["type"] == "anchor" and each["rule"] == "first")
    assert (anchor["lower"], anchor["upper"]) == pytest.approx(corridor, abs=0.02 * (corridor[1] - corridor[0]))
    assert [each for each in results if each["type"] == "alert"] == []
    assert list(first_pits(results).values()) == pytest.approx([pit] if pit else [], abs=0.01)


def test_chain_that_trickles_in_anchors_on_the_whole(replay):
    results = replay(*with_closes("quotes-trickle-in"))

    anchors = [(each["lower"], each["upper"]) for each in results if each["type"] == "anchor"]
    assert anchors == [pytest.approx((5564.4, 5626.0), abs=0.6)] * 2
    assert first_pits(results) == pytest.approx({"2025-05-06": 0.038}, abs=0.004)


def test_adjusted_close_is_warned_of_and_left_out_of_the_backtest(replay):
    results = {each["type"]: each for each in replay(*with_closes("adjusted-close"))}

    assert "is 1.9% from the last level, 507.18" in results["closed"]["warnings"][0]
    assert (results["calibration"]["count"], "alert" in results) == (0, False)


@pytest.mark.usefixtures("real_data")
def test_tail_probability_is_judged_throughout_the_crash_although_fits_are_degraded():
    snapshots, good, judged = judged_in_crash()

    assert judged == snapshots > good


def test_january_and_february_2018_breach_on_three_days_and_match_the_reference_pits(replay, real_data):
    results = replay(real_data / JAN_FEB, "--settlements", real_data / "sp500_closes.csv")

    assert first_breaches(results) == JAN_FEB_BREACHES
    assert first_pits(results) == pytest.approx({"2018-01-31": 0.998, "2018-02-28": 0.10}, abs=0.015)


def test_2018_breaches_a_lower_bound_twice_and_a_probability_on_5_february(replay, real_data, tmp_path):
    (tmp_path / "rules.toml").write_text(
        '[[tracking.rules]]\nname = "first"\nsides = "lower"\n'
        '[[tracking.rules]]\nname = "fall"\nwhen = "probability"\nbelow = 2650\nexceeds = 0.3\n'
    )
    results = replay(real_data / JAN_FEB, "--config", tmp_path / "rules.toml")

    assert first_breaches(results) == [("2018-02-05", "lower"), ("2018-02-08", "lower")]
    fall = next(result for result in results if result.get("rule") == "fall")
    assert (fall["as_of"][:10], fall["event"]) == ("2018-02-05", "breach")


def test_bad_closes_in_a_daily_file_neither_raise_a_breach_nor_hide_one(replay, real_data, tmp_path):
    bad_closes = {"01/04/2018": "272.4", "01/09/2018": "2900", "02/05/2018": "26489.8"}
    with (real_data / JAN_FEB).open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    with (tmp_path / JAN_FEB).open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(
            row | {"underlying_last": bad_closes.get(row["quotedate"], row["underlying_last"])} for row in rows
        )

    assert first_breaches(replay(tmp_path / JAN_FEB)) == JAN_FEB_BREACHES


def test_real_day_matches_the_reference_pits_and_ends_at_the_vix_close(replay, real_data):
    results = replay(real_data / "spxw_2018-01-05_1min.csv.gz", "--settlements", real_data / "sp500_closes.csv")

    expected = {"2018-01-05": 0.90, "2018-02-02": 0.69, "2018-02-09": 0.056}
    assert first_pits(results) == pytest.approx(expected, abs=0.015)
    assert [result for result in results if result["type"] == "index"][-1]["value"] == pytest.approx(9.22, abs=0.05)
    assert not any(result.get("calendar_arbitrage") for result in results)
