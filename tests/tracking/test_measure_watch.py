"""Rules on measures, by level and by change."""

import json

import pytest
from pydantic import ValidationError

from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.tracking.measure_watch import WINDOW_SLICES
from despd_stream.tracking.wording import describe_event, describe_rule, explain_alert
from tests.tracking.builders import MINUTE, SECOND, Market

UP, UP_ENDS = ("breach", "upper"), ("reentry", "upper")
DOWN, DOWN_ENDS = ("breach", "lower"), ("reentry", "lower")
TAIL = Rule(name="tail", measure="below(4900)", over=0.3)


def forward(**keys):
    return Rule(name="desk", measure="forward", **keys)


def test_level_under_its_limit_is_breached_until_it_is_back_by_the_margin():
    market = Market(forward(under=4900, reentry_margin=0.01)).keyframes(5000, 4890, 4940, 4960)

    breach, reentry = market.of_type("alert")
    assert market.alerts == [DOWN, DOWN_ENDS]
    assert (breach.source, breach.value, breach.limit, reentry.value) == ("measure", 4890, 4900, 4960)
    assert reentry.anchor_as_of == breach.as_of
    assert describe_event(breach) == "breach: forward is 4890.00, under 4900.00"
    assert "That ends the breach of rule desk" in explain_alert(reentry)


@pytest.mark.parametrize("rises", [49, "0.98%"])
def test_rise_is_counted_from_the_lowest_value_in_the_window_and_ends_when_that_leaves_it(rises):
    market = Market(forward(rises=rises, within_minutes=3)).keyframes(5030, 5000, 5040, 5050, 5055, 5055)

    breach, reentry = market.of_type("alert")
    assert market.alerts == [UP, UP_ENDS]
    assert (breach.value, breach.reference, breach.limit, reentry.reference) == (5050, 5000, 5049, 5040)
    assert describe_event(breach) == "breach: forward is 5050.00, up from 5000.00 within 3 minutes"


def test_slow_fall_is_no_change_within_the_window_and_a_quick_one_is():
    rule = forward(falls=50, within_minutes=2)

    assert Market(rule).keyframes(*range(5000, 4800, -20)).alerts == []
    assert Market(rule).keyframes(5000, 4970, 4940).alerts == [DOWN]
    assert describe_rule(rule) == "forward falls by 50 within 2 minutes"


def test_window_is_bounded_and_survives_a_restart():
    market = Market(forward(rises=1500, within_minutes=240)).keyframes(*range(4000, 5400), every=10 * SECOND)
    state = json.loads(json.dumps(market.tracker.to_state()))
    market.restart(state)

    assert len(state["measures"]["desk"]["window"]) <= WINDOW_SLICES + 1
    assert [alert.reference for alert in market.keyframes(5600, every=SECOND).of_type("alert")] == [4000]


def test_imprecise_dip_is_no_start_of_a_rise():
    market = Market(forward(rises=50, within_minutes=10)).keyframes(5000).keyframes(4900, error=60).keyframes(5000)

    assert market.alerts == []


@pytest.mark.parametrize(
    ("mean", "fit", "alerts", "unjudged"),
    [
        (4900, {"doubts": ["beyond_strikes", "uncertain"], "error": 0.01}, [UP], []),
        (4950, {"doubts": ["beyond_strikes"], "error": 0.01}, [UP], []),
        (4950, {"doubts": ["beyond_strikes"], "error": 0.1}, [], ["tail"]),
        (4800, {"doubts": ["beyond_strikes"], "error": 0.1}, [UP], []),
        (4800, {"doubts": ["contradictory"]}, [], ["tail"]),
    ],
)
def test_rule_is_judged_when_its_own_measure_can_decide_it(mean, fit, alerts, unjudged):
    market = Market(TAIL).keyframes(mean, **fit)

    assert (market.alerts, market.tracker.unjudged) == (alerts, unjudged)


def test_book_that_cannot_be_trusted_neither_raises_nor_ends_a_breach():
    market = Market(TAIL).keyframes(4800)

    assert (market.tracker.on_keyframe(market.now + MINUTE, None), market.tracker.unjudged) == ([], ["tail"])


def test_edit_of_the_limit_keeps_a_breach_and_an_edit_of_the_measure_starts_afresh():
    market = Market(TAIL).keyframes(4800)

    assert market.edit(Rule(name="tail", measure="below(4900)", over=0.4)).keyframes(4800).alerts == [UP]
    assert market.edit(Rule(name="tail", measure="below(4950)", over=0.4)).keyframes(4800).alerts == [UP, UP]


def test_probability_breach_of_release_0_2_0_is_ended_under_its_own_id():
    odds = {"above": None, "below": 4900.0, "over_since": 7, "breached_at": 7}
    market = Market(Rule(name="fall", when="probability", below=4900, exceeds=0.3))
    market.restart({"v": 1, "odds": {"fall": odds}})

    [reentry] = market.keyframes(4800, 5000).of_type("alert")
    assert reentry.id == "alert:SPXW:2025-03-28:fall:7:reentry"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"measure": "atm_vl", "over": 0.2}, r"Did you mean atm_vol\? The measures are p5, "),
        ({"measure": "below(-1%)", "over": 20}, "between 0 and 1, so over = 20 is out of reach; it is a fraction"),
        ({"measure": "below(-1%)", "over": "20%"}, "0.2 for 20%"),
        ({"measure": "below(-1%)", "rises": 5, "within_minutes": 5}, "out of reach"),
        ({"measure": "shortfall(5)", "over": 0.05}, "between -1 and 0"),
        ({"measure": "width", "falls": "100%", "within_minutes": 5}, "cannot fall by 100%"),
        ({"measure": "l_skewness", "rises": "10%", "within_minutes": 5}, "can be negative"),
        ({"measure": "width", "rises": -0.1, "within_minutes": 5}, "above zero"),
        ({"measure": "width", "rises": 0.1, "within_minutes": 1e6}, "less than or equal to 44640"),
        ({"measure": "width", "rises": 0.1}, "need within_minutes"),
        ({"measure": "width", "over": 0.1, "under": 0.01}, "exactly one"),
        ({"measure": "width"}, "exactly one"),
        ({"over": 0.1}, "name the measure"),
        ({"measure": "width", "exceeds": 0.1}, "takes over, under, rises or falls"),
        ({"measure": "width", "over": 0.1, "horizon": "30m"}, "horizon goes only with"),
        ({"measure": "shortfall(5)", "over": 0.2}, "write under = -0.2"),
        ({"horizon": "soon"}, "cannot be read"),
        ({"horizon": "-5m"}, "at least a minute"),
        ({"horizon": "1h", "anchor": "every", "every_minutes": 30}, "one corridor at a time"),
        ({"weekdays": ["Fry"]}, "'Fri'"),
    ],
)
def test_senseless_rule_is_refused_with_the_cause(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        Rule(name="desk", **keys)


@pytest.mark.parametrize(
    ("keys", "hint"),
    [
        ({"when": "probability", "below": 0.99, "exceeds": 0.3}, 'measure = "below(-1%)"'),
        ({"measure": "above(0.02)", "over": 0.3}, 'measure = "above(+2%)"'),
        ({"lower": 0.1}, "write lower = 10."),
        ({"measure": "atm_vol", "over": 30}, "write 0.3."),
        ({"measure": "p5", "under": 0.95}, "is a price"),
    ],
)
def test_likely_slip_is_warned_of_with_its_likely_meaning(keys, hint):
    [warning] = TrackingSettings(rules=[{"name": "desk"} | keys]).warnings

    assert hint in warning


@pytest.mark.parametrize("rule", [TAIL, forward(rises="25%", within_minutes=5), Rule(name="a", horizon="2h")])
@pytest.mark.parametrize("exclude_unset", [False, True])
def test_sound_rule_has_no_warning_and_comes_back_from_json(rule, exclude_unset):
    assert Rule.model_validate_json(rule.model_dump_json(exclude_unset=exclude_unset)) == rule
    assert rule.warnings == []
