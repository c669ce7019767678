from datetime import date

import pytest

from despd_stream.config.tracking import Rule
from tests.tracking.builders import DAY, MINUTE, SECOND, Market, at

BREACH_DOWN, BACK_UP = ("breach", "lower"), ("reentry", "lower")
BREACH_UP, BACK_DOWN = ("breach", "upper"), ("reentry", "upper")


def test_leaving_and_returning_gives_one_breach_and_one_reentry():
    market = Market().moves(5000, 4900, 4830, 4800, 4700, 4845, 4860, 5000)

    breach, reentry = market.of_type("alert")
    assert market.alerts == [BREACH_DOWN, BACK_UP]
    assert (breach.level, reentry.level) == (4830, 4860)
    assert breach.bound == reentry.bound == pytest.approx(4835.5, abs=0.1)
    assert breach.anchor_as_of == market.of_type("anchor")[0].as_of


def test_hovering_at_the_edge_gives_one_alert():
    market = Market().moves(5000, 5160).prints(*[5166, 5160, 5170, 5150] * 200)

    assert market.alerts == [BREACH_UP]


def test_jump_across_the_corridor_ends_one_breach_and_starts_the_other():
    market = Market().moves(5000, 5200, 4800)

    assert market.alerts == [BREACH_UP, BACK_DOWN, BREACH_DOWN]
    assert len({alert.id for alert in market.of_type("alert")}) == 3


def test_dwell_time_restarts_when_the_level_comes_back_or_changes_side():
    market = Market(Rule(name="slow", dwell_seconds=60)).moves(5000)

    market.moves(4830, 4830, 4840, 4830, 4830, 5200, 5200, every=40 * SECOND)
    assert market.alerts == []

    market.moves(5201, every=20 * SECOND)
    assert market.alerts == [BREACH_UP]


def test_dwell_time_runs_out_while_the_index_rests():
    market = Market(Rule(name="slow", dwell_seconds=60)).moves(5000, 4830).moves(4830, every=MINUTE)

    assert market.alerts == [BREACH_DOWN]


def test_each_rule_has_its_own_percentiles_and_margin():
    narrow = Rule(name="narrow", lower=25, upper=75, reentry_margin=0)
    market = Market(Rule(name="first"), narrow).moves(5000, 5070, 5067)

    assert [(alert.rule, alert.event) for alert in market.of_type("alert")] == [
        ("narrow", "breach"),
        ("narrow", "reentry"),
    ]


def test_close_is_judged_by_the_old_corridor_and_the_new_one_starts_clean():
    market = Market(Rule(name="session", anchor="session"), now=at("2025-03-02 16:00"))

    market.moves(5000, 4800, 4900, 4700, every=DAY)

    anchors = [anchor.as_of for anchor in market.of_type("anchor")]
    assert market.alerts == [BREACH_DOWN, BREACH_DOWN]
    assert [alert.anchor_as_of for alert in market.of_type("alert")] == [anchors[0], anchors[2]]


@pytest.mark.parametrize(("root", "last_moment"), [("SPXW", "2025-03-21 16:00"), ("SPX", "2025-03-20 17:00")])
def test_levels_after_the_last_trading_time_raise_nothing(root, last_moment):
    market = Market(root=root, expiry=date(2025, 3, 21), now=at(last_moment) - 2 * SECOND).moves(5000, 4840)
    before = len(market.results)

    market.prints(4830, 4820, 4810, every=MINUTE).moves(4800)

    assert market.of_type("anchor") and len(market.results) == before
