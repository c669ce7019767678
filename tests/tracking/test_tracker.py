import json
from datetime import date
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.market.calendar import from_ns
from despd_stream.tracking import forecast
from despd_stream.tracking.tracker import TrackerStateError
from tests.tracking.builders import DAY, MINUTE, SECOND, SETTLES, START, Market, at, normal_fit

SESSION = Rule(name="session", anchor="session")
WEEK = Rule(name="week", anchor="week")
EVERY_MINUTE = Rule(name="minute", anchor="every", every_minutes=1)


def anchor_times(rule, *times):
    market = Market(rule)
    for time in times:
        market.quotes(5000, after=at(f"2025-{time}") - market.now)
    return [f"{anchor.as_of:%m-%d %H:%M}" for anchor in market.of_type("anchor")]


def test_degraded_fit_never_anchors_and_the_next_good_one_does():
    market = Market().quotes(4000, status="degraded").quotes(5000).quotes(5010)

    [anchor] = market.of_type("anchor")
    assert (anchor.lower, anchor.upper) == pytest.approx((4835.5, 5164.5), abs=0.1)
    assert not market.tracker.wants_anchor(market.now)


def test_session_anchors_once_a_trade_date_and_not_overnight():
    times = "03-04 09:29", "03-04 09:30", "03-04 16:30", "03-04 20:15", "03-05 03:00", "03-05 11:00"

    assert anchor_times(SESSION, *times) == ["03-04 09:30", "03-05 11:00"]


def test_session_anchors_on_daily_files_stamped_after_the_close():
    assert anchor_times(SESSION, "03-04 17:20", "03-05 17:20") == ["03-04 17:20", "03-05 17:20"]


@pytest.mark.parametrize(
    ("times", "anchors"),
    [
        (("03-19 16:00", "03-20 09:31", "03-21 09:31"), ["03-20 09:31"]),
        (("03-19 16:00", "03-24 09:31"), []),
    ],
)
def test_week_anchors_once_between_eight_and_six_days_before_expiry(times, anchors):
    assert anchor_times(WEEK, *times) == anchors


def test_every_n_minutes_counts_from_the_last_anchor():
    rule = Rule(name="half-hour", anchor="every", every_minutes=30)

    anchors = anchor_times(rule, "03-04 09:31", "03-04 10:00", "03-04 10:01", "03-04 10:30", "03-04 12:00")

    assert anchors == ["03-04 09:31", "03-04 10:01", "03-04 12:00"]


@pytest.mark.parametrize(
    ("scope", "applies"),
    [
        ({"roots": ["spxw"], "expiries": ["2025-03-28"], "min_days": 25, "max_days": 25}, True),
        ({"roots": ["SPX"]}, False),
        ({"expiries": ["2025-03-27"]}, False),
        ({"max_days": 24}, False),
        ({"min_days": 26}, False),
    ],
)
def test_rule_applies_only_to_its_roots_and_maturities(scope, applies):
    assert Market(Rule(name="some", **scope)).tracker.wants_anchor(START) == applies


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ([{"name": "a", "lower": 95, "upper": 5}], "lower must be below upper"),
        ([{"name": "a", "sides": "upper", "upper": 0.8}], "write 95 for 0.95"),
        ([{"name": "a", "sides": "lower", "upper": 80}], "watches the other bound"),
        ([{"name": "a", "lower": 0.05, "upper": 0.95}], "write 95 for 0.95"),
        ([{"name": "a", "anchor": "every"}], "every_minutes"),
        ([{"name": "a"}, {"name": "a"}], "two rules are named a"),
    ],
)
def test_senseless_rules_are_refused_with_the_cause(rules, cause):
    with pytest.raises(ValidationError, match=cause):
        TrackingSettings(rules=rules)


def test_running_pits_follow_the_level_without_flooding():
    market = Market().moves(5000).prints(*np.linspace(5000, 5100, 6000), every=SECOND // 100)

    pits = market.of_type("pit")
    assert 4 <= len(pits) <= 6
    assert not any(pit.final for pit in pits)
    assert pits[-1].z == pytest.approx(NormalDist(5000, 100).cdf(pits[-1].level), abs=1e-3)


def test_settlement_gives_a_final_pit_for_every_anchor_and_then_closes():
    market = Market(SESSION).moves(5000, 5050, 4900, every=DAY)

    *pits, closed = market.tracker.on_settlement(SETTLES, 5020.0)

    assert [pit.normal for pit in pits] == pytest.approx([0.2, -0.3, 1.2], abs=2e-3)
    assert [pit.anchor_as_of for pit in pits] == [anchor.as_of for anchor in market.of_type("anchor")]
    assert all(pit.final and pit.as_of == from_ns(SETTLES) for pit in pits)
    assert (closed.reason, closed.settlement, market.tracker.settled) == ("settled", 5020, True)


@pytest.mark.parametrize(("price", "sign"), [(1.0, -1), (1e9, 1)])
def test_settlement_outside_the_support_has_a_finite_normal(price, sign):
    *_, first, second, _ = Market(SESSION).moves(5000, 5000, every=DAY).tracker.on_settlement(SETTLES, price)
    pits = first, second

    assert [sign * pit.normal for pit in pits] == pytest.approx([6.0, 6.0], abs=0.01)


def test_correction_repeats_the_ids_with_a_higher_revision_and_duplicates_change_nothing():
    tracker = Market().moves(5000).tracker
    first, _ = tracker.on_settlement(SETTLES, 5100.0)

    assert not tracker.on_settlement(SETTLES + MINUTE, 5100.0)
    corrected, closed = tracker.on_settlement(SETTLES, 4900.0)
    assert not tracker.on_settlement(SETTLES, 5100.0)

    assert (corrected.id, first.revision, corrected.revision) == (first.id, 0, 1)
    assert (corrected.z, closed.settlement) == (pytest.approx(1 - first.z), 4900)


def test_missing_settlement_is_reported_once_and_the_last_print_never_stands_in():
    tracker = Market().moves(5000).prints(5001).tracker

    assert not tracker.on_time(SETTLES + DAY - 1)
    [closed] = tracker.on_time(SETTLES + DAY)
    assert (closed.reason, closed.settlement) == ("unsettled", None)
    assert not tracker.on_time(SETTLES + 7 * DAY)


def test_overdue_settlement_gives_the_same_pit_as_if_never_missed():
    waited, untimed = Market().moves(5000).tracker, Market().moves(5000).tracker
    waited.on_time(SETTLES + 2 * DAY)

    assert waited.on_settlement(SETTLES + 3 * DAY, 5100.0) == untimed.on_settlement(SETTLES + 3 * DAY, 5100.0)


def test_rounding_noise_in_the_fit_reaches_neither_alerts_nor_final_pits():
    def outcome(noise):
        market = Market(SESSION).quotes(5000 + noise, sd=100 + noise).quotes(4800 + noise, after=DAY)
        return market.of_type("alert") + market.tracker.on_settlement(SETTLES, 4900.0)

    assert outcome(0.0)[0].type == "alert"
    assert outcome(1e-12) == outcome(0.0)


def test_state_stays_well_within_a_kafka_record_under_endless_anchoring():
    market = Market(SESSION, EVERY_MINUTE, expiry=date(2030, 3, 15))
    for _ in range(5):
        market.moves(*[5000] * 300, every=MINUTE).now += DAY - 300 * MINUTE

    assert len(json.dumps(market.tracker.to_state())) < 500_000
    *pits, _ = market.tracker.on_settlement(at("2030-03-15 16:00"), 5100.0)
    assert len(pits) == forecast.MAX_REPLACED + 2
    assert sum(pit.rule == "session" for pit in pits) == 5


@pytest.mark.parametrize("state", [{"v": 3}, {"v": 1, "corridors": {"first": {"lower": "?"}}}, {}, []])
def test_corrupt_or_newer_state_is_refused(state):
    with pytest.raises(TrackerStateError):
        Market().restart(state)


def test_rule_removed_from_the_configuration_falls_silent_after_a_restart():
    market = Market(SESSION)
    market.restart(Market().moves(5000).tracker.to_state())

    assert market.prints(4800, 4801).results == []


STEPS = st.lists(
    st.tuples(
        st.sampled_from(["print", "carried", "quotes", "both", "filling"]),
        st.sampled_from([5000, 5003, 5010, 4840, 4834, 4830, 4860, 4750, 5170, 5160, 50, 9000]),
        st.sampled_from([0, SECOND // 10, 20 * SECOND, 2 * MINUTE, 20 * MINUTE]),
    ),
    max_size=25,
)
RULES = (
    Rule(name="first"),
    Rule(name="slow", dwell_seconds=30),
    Rule(name="often", anchor="every", every_minutes=15),
    Rule(name="short", horizon="10m"),
    Rule(name="drop", measure="p5", falls=100, within_minutes=5),
)


def play(steps, between):
    market = Market(*RULES).moves(5000)
    for kind, level, gap in steps:
        between(market, gap)
        if kind in ("print", "carried"):
            market.prints(level, every=gap, carried=kind == "carried")
        else:
            market.quotes(level, level if kind == "both" else None, gap, filling=kind == "filling", sd=level / 50)
            market.results += market.tracker.on_keyframe(market.now, normal_fit(level, level / 50))
    return [*market.results, *market.tracker.on_settlement(SETTLES, 5050.0)]


@given(STEPS)
def test_restarting_from_json_at_every_event_changes_no_result(steps):
    def restart(market, _):
        market.restart(json.loads(json.dumps(market.tracker.to_state(), allow_nan=False)))

    assert play(steps, restart) == play(steps, lambda *_: None)


@given(STEPS)
def test_heartbeats_change_no_result(steps):
    def heartbeat(market, gap):
        market.results += market.tracker.on_time(market.now + gap)

    assert play(steps, heartbeat) == play(steps, lambda *_: None)


@given(STEPS)
def test_alerts_of_a_corridor_alternate_and_have_ids_of_their_own(steps):
    alerts = [result for result in play(steps, lambda *_: None) if result.type == "alert"]

    events = [alert.event for alert in alerts if alert.rule == "first"]
    assert events == (["breach", "reentry"] * len(events))[: len(events)]
    assert len({alert.id for alert in alerts}) == len(alerts)
