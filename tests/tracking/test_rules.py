"""One-sided and probability rules, rules that share an alert, and rules that are edited."""

import json
from datetime import date

import pytest
from pydantic import ValidationError

from despd_stream.config.tracking import DEFAULT_RULES, Rule, TrackingSettings
from despd_stream.tracking.calibration import calibrate
from despd_stream.tracking.wording import describe_alert, explain_alert
from tests.tracking.builders import DAY, MINUTE, SETTLES, Market, at

DOWN, BACK = ("breach", "lower"), ("reentry", "lower")
WIDE, NARROW = Rule(name="desk"), Rule(name="desk", lower=30, upper=70)


def fall(**changes):
    """A density with a standard deviation of 100 gives this 30% at a mean of 4952.4."""
    return Rule(**{"name": "fall", "when": "probability", "below": 4900, "exceeds": 0.3} | changes)


@pytest.mark.parametrize(("side", "percentiles"), [("lower", (5, 100)), ("upper", (0, 95))])
def test_one_sided_corridor_alerts_on_its_side_and_is_calibrated_as_one_sided(side, percentiles):
    market = Market(Rule(name="desk", sides=side)).moves(5000, 5200, 5000, 4800, 5000)

    assert market.alerts == [("breach", side), ("reentry", side)]
    pit, _ = market.tracker.on_settlement(SETTLES, 5000.0)
    assert (pit.lower_percentile, pit.upper_percentile) == percentiles


def test_probability_is_breached_while_it_is_over_the_limit():
    market = Market(fall()).keyframes(5000, 4955, 4950, 4900, 4955, 4950)

    breach, reentry, again = market.of_type("alert")
    assert market.alerts == [DOWN, BACK, DOWN]
    assert breach.probability == pytest.approx(0.3085, abs=1e-3)
    assert reentry.anchor_as_of == breach.as_of != again.anchor_as_of
    assert describe_alert(breach).endswith("[fall] breach: 30.9% to settle below 4900, over 30%")
    assert "back within the limit of 30%" in explain_alert(reentry)
    assert market.of_type("anchor") == []


def test_probability_of_a_range_or_of_the_upper_tail():
    pinned, rise = fall(name="pinned", above=4950, below=5050), fall(name="rise", above=5100, below=None)
    alerts = Market(pinned, rise).keyframes(5000, 5100).of_type("alert")

    assert [(alert.rule, alert.event, round(alert.probability, 2)) for alert in alerts] == [
        ("pinned", "breach", 0.38),
        ("pinned", "reentry", 0.24),
        ("rise", "breach", 0.5),
    ]


def test_probability_waits_out_its_dwell_time_and_margin_and_ignores_degraded_fits():
    market = Market(fall(dwell_seconds=100, reentry_margin=0.2)).keyframes(4900, 4900, 5000, 4900, 4900)
    assert market.keyframes(4800, 4800, status="degraded").alerts == []

    assert market.keyframes(4900, 4960).alerts == [DOWN]
    assert market.keyframes(4980).alerts == [DOWN, BACK]


def test_probability_breach_is_not_told_again_after_a_restart():
    market = Market(fall()).keyframes(4900)
    market.restart(json.loads(json.dumps(market.tracker.to_state())))

    assert market.keyframes(4890, 5000).alerts == [DOWN, BACK]


def test_default_rules_tell_of_one_breach_once():
    market = Market(*DEFAULT_RULES, now=at("2025-03-21 10:00")).moves(5000, 4800, 5000)

    assert [(alert.rule, alert.also) for alert in market.of_type("alert")] == [("first", ["week", "session"])] * 2


def test_rules_that_were_written_out_each_keep_their_alert():
    market = Market(Rule(name="first"), Rule(name="session")).moves(5000, 4800)

    assert [alert.rule for alert in market.of_type("alert")] == ["first", "session"]


@pytest.mark.parametrize(("given", "anchor"), [({}, "week"), ({"anchor": "first"}, "first")])
def test_rule_with_the_name_of_an_anchor_takes_that_anchor(given, anchor):
    assert Rule(name="week", **given).anchor == anchor


@pytest.mark.parametrize("restarts", [False, True])
def test_edited_corridor_is_cut_anew_from_the_anchored_density(restarts):
    market = Market(WIDE).moves(5000, 4980)
    if restarts:
        market.settings = TrackingSettings(rules=[NARROW])
        market.restart(market.tracker.to_state())

    market.edit(NARROW).moves(4940)

    before, after = market.of_type("anchor")
    (alert,) = market.of_type("alert")
    assert (after.as_of, after.pdf, after.revision) == (before.as_of, before.pdf, 1)
    assert after.id != before.id
    assert alert.bound == after.lower == pytest.approx(4947.6, abs=0.1)


def test_edit_judges_the_level_as_it_stands_and_keeps_breaches_and_reentries_in_turn():
    market = Market(WIDE).moves(5000, 4900)

    assert market.edit(NARROW).alerts == [DOWN]
    assert market.edit(Rule(name="desk", lower=25, upper=75)).alerts == [DOWN]
    assert market.edit(WIDE).alerts == [DOWN, BACK]
    assert len({result.id for result in market.results if result.type != "pit"}) == 4 + 2


def test_rules_that_have_not_changed_give_nothing():
    market = Market(WIDE, fall()).keyframes(5000, 4800)

    assert market.tracker.on_rules([fall(), WIDE]) == []


def test_rule_that_is_removed_by_a_slip_gets_its_anchor_back():
    market = Market(WIDE).moves(5000).edit().moves(4800)
    assert market.alerts == []

    first, withdrawn, restored = market.edit(WIDE).of_type("anchor")
    assert (withdrawn.withdrawn, restored.withdrawn, restored.lower) == (True, False, first.lower)
    assert market.alerts == [DOWN]


def test_sessions_of_a_venue_that_is_always_open_are_its_calendar_days():
    market = Market(Rule(name="session"), root="BTC.DERIBIT", expiry=date(2025, 3, 10), now=at("2025-03-07 18:00"))

    market.moves(5000, 5001, 5002, every=40 * MINUTE).moves(5003, 5004, every=DAY).moves(4000, every=DAY)

    days = [f"{anchor.as_of:%a %R %z}" for anchor in market.of_type("anchor")]
    assert days[:4] == ["Fri 23:40 +0000", "Sat 00:20 +0000", "Sun 01:00 +0000", "Mon 01:00 +0000"]
    assert market.alerts == [], "the fall came after the expiry at 08:00"


def test_session_of_another_exchange_anchors_at_its_own_opening():
    market = Market(Rule(name="session"), root="OESX", now=at("2025-03-04 01:00"))

    market.moves(5000, 5001, 5002, every=60 * MINUTE)

    assert [f"{anchor.as_of:%R %z}" for anchor in market.of_type("anchor")] == ["09:00 +0100"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"name": "0DTE wide"}, "letters, digits, dots, dashes or underscores, no spaces"),
        ({"below": 4900}, 'below goes only with when = "probability"'),
        ({"when": "probability", "exceeds": 0.3}, "give the level"),
        ({"when": "probability", "below": 4900, "exceeds": 30}, "0.3 for 30%"),
        ({"when": "probability", "below": 4900, "above": 5100, "exceeds": 0.3}, "write two rules"),
        ({"when": "probability", "below": 4900, "exceeds": 0.3, "sides": "lower"}, "sides goes only with"),
        ({"lower": 0.05, "upper": 0.95}, "write 95 for 0.95"),
    ],
)
def test_senseless_rule_is_refused_in_words(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        Rule(**{"name": "desk"} | keys)


@pytest.mark.parametrize("name", ["Eröffnung", "急落", "गिरावट", "باز\u200cگشت", "007"])
def test_rule_name_may_be_in_any_script_and_ids_stay_ascii(name):
    market = Market(Rule(name=name)).moves(5000, 4800).settle(4800)

    assert {result.rule for result in market.results[:-1]} == {name}
    assert all(result.id.isascii() for result in [*market.results, calibrate([market.results[-2]])])


def test_names_that_differ_only_in_their_unicode_form_are_one_name():
    with pytest.raises(ValidationError, match="two rules are named"):
        TrackingSettings(rules=[{"name": "\u00f6"}, {"name": "o\u0308"}])


@pytest.mark.parametrize(
    "keys", [{"roots": ["\x1b[2JSPX"]}, {"roots": ["\x9b2J"]}, {"name": "a\u202eb"}, {"horizon": "30m\x1b[2J"}]
)
def test_control_characters_are_refused_and_not_repeated(keys):
    with pytest.raises(ValidationError) as refused:
        Rule(**{"name": "desk"} | keys)

    assert refused.value.errors()[0]["msg"].isprintable()


@pytest.mark.parametrize(
    ("given", "seconds"), [({}, 5), ({"interval_seconds": 60}, 60), ({"interval_seconds": 60, "surface_seconds": 2}, 2)]
)
def test_interval_that_the_user_has_set_paces_the_term_structure_too(given, seconds):
    assert TrackingSettings(**given).surface_seconds == seconds
