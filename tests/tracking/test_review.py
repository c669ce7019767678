from datetime import date

import pytest

from despd_stream.config.tracking import Rule
from despd_stream.tracking.review import Standing, is_standing, review
from tests.tracking.builders import EXPIRY, MINUTE, PRODUCTS, START, Market, at

FALL = {"when": "probability", "below": 4900, "exceeds": 0.3}
GOOD = Standing("SPXW", EXPIRY, START, True, {})


@pytest.mark.parametrize(
    ("keys", "standing", "state", "reason"),
    [
        ({}, GOOD._replace(anchors={"desk": START}), "watching", None),
        ({}, GOOD._replace(is_good=False, anchors={"desk": START}), "watching", None),
        ({}, GOOD._replace(is_good=False), "missed", "no good fit to anchor on for SPXW:2025-03-28"),
        ({}, GOOD._replace(is_good=False, is_filling=True), "waiting", "it is waiting for the rest of the quotes"),
        (FALL, GOOD, "watching", None),
        (FALL, GOOD._replace(is_good=False), "watching", None),
        (FALL, GOOD._replace(unjudged=["desk"]), "missed", "no good fit to judge for SPXW:2025-03-28"),
        (FALL, GOOD._replace(has_fit=False), "missed", "no good fit to judge for SPXW:2025-03-28"),
        ({"weekdays": ["monday"]}, GOOD, "unmatched", "it has weekdays = Mon, but the quotes expire on 2025-03-28"),
        ({"horizon": "30d"}, GOOD, "unmatched", "the horizon 30d is past, or lies beyond every expiry"),
        ({"roots": ["SPX"]}, GOOD, "unmatched", "it has roots = SPX, but the quotes are of SPXW"),
        (
            {"expiries": [date(2025, 3, 27)]},
            GOOD,
            "unmatched",
            "it has expiries = 2025-03-27, but the quotes expire on 2025-03-28",
        ),
        ({"min_days": 30}, GOOD, "unmatched", "it needs 30 or more days to expiry, and the quotes have 25"),
        ({"anchor": "week"}, GOOD, "waiting", "it needs 6 to 8 days to expiry, and the quotes have 25"),
        (
            {"anchor": "session"},
            GOOD._replace(ts=at("2025-03-03 04:00")),
            "waiting",
            "it anchors only in regular trading hours",
        ),
    ],
)
def test_a_rule_that_cannot_alert_says_why(keys, standing, state, reason):
    status = review(Rule(name="desk", **keys), [standing], PRODUCTS)

    assert (status.state, status.reason) == (state, reason)


def test_breach_of_a_corridor_stands_until_its_reentry_its_horizon_or_a_new_anchor():
    rule = Rule(name="desk", horizon="30m")
    market = Market(rule).moves(5000, 4900, 5000).moves(5001, every=31 * MINUTE)
    (breach, reentry), (anchor, later) = market.of_type("alert"), market.of_type("anchor")

    assert is_standing(breach, rule, anchor, START + MINUTE)
    assert not is_standing(reentry, rule, anchor, START + MINUTE)
    assert not is_standing(breach, rule, anchor, START + 31 * MINUTE)
    assert not is_standing(breach, rule, later, START + 31 * MINUTE)


def test_breach_of_a_measure_stands_through_an_edit_of_its_limit_but_not_of_its_measure():
    [breach] = Market(Rule(name="desk", measure="sd", over=90)).keyframes(5000).of_type("alert")

    assert is_standing(breach, Rule(name="desk", measure="sd", over=95), None, START)
    assert not is_standing(breach, Rule(name="desk", measure="p5", over=95), None, START)
