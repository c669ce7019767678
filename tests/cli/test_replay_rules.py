"""Rules and `--out`, as a new user meets them."""

import gzip
import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from despd_stream import read_results
from despd_stream.cli.app import app
from tests.tracking.days import AFTERNOON, MORNING, NARROW, WIDE, chain, write

ROOT = Path(__file__).parents[2]


@pytest.fixture
def replay(tmp_path, monkeypatch):
    def run(rules, *flags, chains=(MORNING, AFTERNOON)):
        (tmp_path / "rules.toml").write_text(rules)
        write(tmp_path / "day.jsonl", *chains)
        done = CliRunner().invoke(
            app, ["replay", "day.jsonl", "--config", "rules.toml", *flags], catch_exceptions=False
        )
        assert done.exit_code == 0
        return done

    monkeypatch.chdir(tmp_path)
    return run


def test_a_narrow_corridor_is_breached_and_a_wide_one_is_not(replay):
    assert "2025-05-02 15:59:00 SPXW 2025-05-30 [desk] breach: 4840.00 < 48" in replay(NARROW).stdout
    assert replay(WIDE).stdout.endswith("Alerts: 0 breaches, 0 reentries.\n")


def test_a_rule_that_matches_nothing_is_named(replay):
    told = replay(NARROW + 'roots = ["SPX"]').stdout

    assert "Rule desk anchored nothing: it has roots = SPX, but the quotes are of SPXW." in told


def test_a_rule_named_week_waits_for_the_week_before_expiry(replay):
    told = replay(NARROW.replace("desk", "week")).stdout

    assert "0 breaches" in told
    assert "Rule week anchored nothing: it needs 6 to 8 days to expiry, and the quotes have 28." in told


def test_a_missed_anchor_is_named(replay):
    told = replay(WIDE, chains=(MORNING[:2], AFTERNOON)).stdout

    assert "Rule desk missed 1 snapshot of SPXW 2025-05-30: there was no good fit to anchor on." in told


def test_the_default_rules_tell_of_a_breach_once(replay):
    told = replay("", chains=(MORNING, chain("2025-05-02 15:59", 4600))).stdout

    assert "[first, session] breach" in told
    assert "Alerts: 1 breach," in told


def test_an_index_that_rests_at_its_close_hides_no_breach(replay):
    night = [chain(f"2025-05-06 {hour}:00", forward, index=5000) for hour, forward in (("01", 4900), ("03", 4600))]

    told = replay(WIDE, chains=(chain("2025-05-05 15:59", 5000), *night)).stdout

    assert "2025-05-06 03:00:00 SPXW 2025-05-30 [desk] breach: 4" in told


def test_both_kinds_of_rule_alert_on_a_sunday_at_deribit_in_its_own_time(replay):
    weekend = [chain(*each, root="BTC.DERIBIT") for each in (("2025-05-03 12:00", 5000), ("2025-05-03 23:00", 4840))]
    fall = '[[tracking.rules]]\nname = "fall"\nwhen = "probability"\nbelow = 4800\nexceeds = 0.3\n'

    told = replay(NARROW + 'anchor = "session"\n' + fall, chains=weekend).stdout

    assert "2025-05-04 03:00:00 BTC.DERIBIT 2025-05-30 [desk] breach: 4840.00" in told
    assert "2025-05-04 03:00:00 BTC.DERIBIT 2025-05-30 [fall] breach: 4" in told


def test_the_manual_shows_the_alerts_of_its_rules(tmp_path):
    page = (ROOT / "docs/tracking.md").read_text(encoding="utf-8")
    rules, shown = re.search(r"```toml\n(.*?)```\n\n```console\n.*?\n(.*?)```", page, re.DOTALL).groups()
    (tmp_path / "rules.toml").write_text(rules)

    arguments = ["replay", ROOT / "replay_data/synthetic.jsonl.gz", "--config", tmp_path / "rules.toml"]
    told = CliRunner().invoke(app, list(map(str, arguments))).stdout

    alert = re.compile(r"^(\S+) \S+ (.* (?:breach|reentry)):", re.MULTILINE)
    assert {*alert.findall(told)} >= {*alert.findall(shown)} != set()


def test_the_manual_shows_the_verdict_of_its_backtest(replay):
    page = (ROOT / "docs/backtest.md").read_text(encoding="utf-8")
    rules, shown = re.search(r"```toml\n(.*?)```\n\n```console\n.*?\n\.\.\.\n(.*?)```", page, re.DOTALL).groups()
    with gzip.open(ROOT / "replay_data/synthetic.jsonl.gz", "rt") as lines:
        same_day = [json.loads(line) for line in lines if re.search(r'"expiry": ?"2025-05-02"', line)]

    told = replay(rules, chains=[same_day]).stdout

    assert re.sub(r"\d[\d.e-]*", "#", shown) in re.sub(r"\d[\d.e-]*", "#", told)


def test_each_of_the_manuals_four_alerts_fires_on_a_shock_and_not_before(replay):
    page = (ROOT / "docs/tracking.md").read_text(encoding="utf-8")
    rules = re.search(r"### Four common alerts.*?```toml\n(.*?)```", page, re.DOTALL)[1]
    strikes = range(3000, 7500, 50)
    calm = [chain(f"2025-05-02 10:0{minute}", 5000 - minute, shift=8000, strikes=strikes) for minute in range(3)]
    shock = chain("2025-05-02 10:03", 4900, volatility=0.4, strikes=strikes)

    told = replay(rules, chains=(*calm, shock)).stdout

    breaches = re.findall(r"^\S+ (\S+) .* \[(.*)\] breach", told, re.MULTILINE)
    assert breaches == [("10:03:00", name) for name in ("tail-jumps", "width-doubles", "skew-flips", "nears-4800")]


def test_likely_slips_and_a_window_that_is_too_short_are_named(replay):
    told = replay(
        WIDE + 'lower = 0.1\n[[tracking.rules]]\nname = "jump"\nmeasure = "sd"\nrises = 1\nwithin_minutes = 5'
    )

    assert "If you meant 10%, write lower = 10." in told.stdout
    assert "Rule jump judged nothing: no two snapshots came within its 5 minutes." in told.stdout


def test_a_note_that_many_densities_share_is_one_line_with_a_count(replay):
    days = [chain(f"2025-05-0{day} 10:00", 5000 + day, root="ACME") for day in (5, 6, 7)]

    notes = [line for line in replay(WIDE, chains=days).stdout.splitlines() if line.startswith("Note: unknown root")]

    assert len(notes) == 1 and notes[0].endswith("(and likewise for 2 more densities).")


def test_out_follows_its_ending(replay, tmp_path):
    ids = [json.loads(line)["id"] for line in replay(NARROW, "--out", "-").stdout.splitlines()]
    for name in ("r.jsonl.gz", "r.csv", "r.parquet"):
        replay(NARROW, "--out", name)
        assert read_results(name)["id"].to_list() == [each for each in ids if each.startswith("density")] != []

    assert gzip.decompress((tmp_path / "r.jsonl.gz").read_bytes()).count(b"\n") == len(ids)
    assert not (tmp_path / "-").exists()
