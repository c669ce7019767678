"""Corridors with a horizon, touches, settlements and splits."""

import math
from datetime import date

import numpy as np
import pytest

from despd_stream.config.tracking import Rule
from despd_stream.market.calendar import from_ns
from despd_stream.market.venues import US
from despd_stream.messages.results.tracking import RISK_AVERSIONS
from despd_stream.surface.clock import TradingClock
from tests.tracking.builders import DAY, MINUTE, SECOND, SETTLES, START, Market, at

HALF_HOUR = Rule(name="half-hour", horizon="30m")
DOWN, BACK, UP = ("breach", "lower"), ("reentry", "lower"), ("breach", "upper")
LADDER = np.arange(340.0, 521.0, 10.0)


def final_pits(market):
    return [pit for pit in market.of_type("pit") if pit.final]


def test_half_hour_corridor_shrinks_by_the_clock_and_is_centred_on_the_index():
    [anchor] = Market(HALF_HOUR).quotes(5015, index=5000).of_type("anchor")

    share = TradingClock.usual(US).share(START + SECOND, START + SECOND + 30 * MINUTE, SETTLES)
    assert anchor.upper - anchor.lower == pytest.approx(329 * math.sqrt(share), rel=0.01)
    assert (anchor.lower + anchor.upper) / 2 == pytest.approx(5000, abs=0.05)
    assert (anchor.horizon, anchor.ends_at) == ("30m", from_ns(START + SECOND + 30 * MINUTE))


def test_each_horizon_ends_with_a_final_pit_of_the_level_then_and_a_new_anchor():
    market = Market(HALF_HOUR).moves(5000, 5003, 5001, 5002, 4970, 4990, 5003, every=10 * MINUTE)

    anchors, pits = market.of_type("anchor"), final_pits(market)
    assert [(pit.level, pit.touched) for pit in pits] == [(5002, False), (5003, True)]
    assert [pit.as_of for pit in pits] == [anchor.ends_at for anchor in anchors[:2]]
    assert [pit.as_of for pit in pits] == [anchor.as_of for anchor in anchors[1:]]


def test_horizon_that_ends_in_a_gap_has_no_pit_and_the_level_after_it_raises_no_alert():
    market = Market(HALF_HOUR).moves(5000).moves(4800, every=DAY)

    assert (final_pits(market), market.alerts, len(market.of_type("anchor"))) == ([], [], 2)


def test_fall_across_the_end_of_a_horizon_breaches_the_corridor_that_ends():
    market = Market(HALF_HOUR).moves(5000, 5001, every=29 * MINUTE).moves(4900, every=3 * MINUTE)

    assert (market.alerts, [pit.level for pit in final_pits(market)]) == ([DOWN], [5001])


def test_horizon_never_reaches_past_the_expiry_and_one_that_ends_there_takes_the_settlement():
    assert Market(HALF_HOUR, now=SETTLES - 20 * MINUTE).moves(5000).results == []

    market = Market(Rule(name="close", horizon=date(2025, 3, 28))).moves(5000, 5001).settle(5100)
    assert [pit.normal for pit in final_pits(market)] == pytest.approx([1.0], abs=0.01)


def test_session_rule_with_a_horizon_anchors_once_a_day():
    market = Market(Rule(name="session", horizon="30m")).moves(*range(5000, 5008), every=10 * MINUTE)

    assert len(market.moves(5000, every=DAY).of_type("anchor")) == 2


@pytest.mark.parametrize(("sides", "touch"), [("both", 0.2), ("lower", 0.1)])
def test_anchor_states_its_chance_of_a_touch_which_for_a_normal_is_twice_that_of_a_miss(sides, touch):
    [anchor] = Market(Rule(name="desk", sides=sides)).moves(5000).of_type("anchor")

    assert anchor.touch == pytest.approx(touch, abs=0.004)


def test_replaced_corridor_is_still_followed_for_its_touch():
    market = Market(Rule(name="session")).moves(5000, 4900, every=DAY).prints(*range(4890, 4810, -10)).settle(4950)

    assert (market.alerts, [pit.touched for pit in final_pits(market)]) == ([], [True, False])


def test_final_pit_carries_the_likelihood_ratios_of_power_utility():
    [pit] = final_pits(Market().moves(5000).settle(5100))

    expected = [g * math.log(1.02) - g * (g - 1) * 0.02**2 / 2 for g in RISK_AVERSIONS]
    assert pit.log_likelihood_ratios == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("levels", "settlement", "alerts"),
    [((), 4800, [DOWN]), ((4820,), 4800, [DOWN]), ((4820,), 5000, [DOWN]), ((4820,), 5200, [DOWN, BACK, UP])],
)
def test_settlement_outside_its_corridor_is_a_breach_unless_one_stands_on_that_side(levels, settlement, alerts):
    assert Market().moves(5000, *levels).settle(settlement).alerts == alerts


@pytest.mark.parametrize(
    ("last_seen", "settlement", "is_doubtful"),
    [(MINUTE, 4900, True), (MINUTE, 4990, False), (15 * MINUTE, 4960, False), (DAY, 4400, False), (DAY, 1250, True)],
)
def test_settlement_is_doubtful_only_if_the_time_since_the_last_level_cannot_explain_it(
    last_seen, settlement, is_doubtful
):
    market = Market().moves(5000)
    market.moves(5001, every=SETTLES - last_seen - market.now).settle(settlement)

    assert bool(final_pits(market)[0].warnings) == bool(market.of_type("closed")[0].warnings) == is_doubtful
    assert market.alerts == [DOWN] * (settlement == 4400)


def share_at_440():
    market = Market(Rule(name="session"), root="ACME", now=at("2025-03-03 15:00"))
    return market.quotes(440, 440, strikes=LADDER, sd=30).quotes(440.1, 440.1, DAY, strikes=LADDER, sd=30)


@pytest.mark.parametrize("ratio", [4, 2, 1.5, 0.1])
@pytest.mark.parametrize("still_listed", [[], LADDER])
def test_split_rescales_every_anchor_and_raises_no_alert(ratio, still_listed):
    strikes = np.append(np.round(LADDER / ratio, 2), still_listed)
    market = share_at_440().quotes(445 / ratio, 445 / ratio, DAY, strikes=strikes, sd=30 / ratio)

    _, before, rescaled, _ = market.of_type("anchor")
    assert (rescaled.as_of, rescaled.revision, "split" in rescaled.warnings[0]) == (before.as_of, 1, True)
    assert rescaled.lower == pytest.approx(before.lower / ratio)
    market.settle(470 / ratio)
    assert market.alerts == []
    assert [pit.normal for pit in final_pits(market)] == pytest.approx([1, 1, 25 / 30], abs=0.01)


@pytest.mark.parametrize("strikes", [LADDER, np.arange(170.0, 521.0, 5.0), np.append(np.arange(170.0, 340, 5), LADDER)])
def test_share_that_halves_while_its_strikes_stay_has_crashed(strikes):
    assert share_at_440().quotes(220, 220, DAY, strikes=strikes, sd=30).alerts == [DOWN]


def test_share_that_halves_in_a_feed_of_only_the_nearest_strikes_has_crashed():
    market = Market(root="ACME").quotes(100, 100, strikes=np.arange(70.0, 131.0), sd=8)

    assert market.quotes(50, 50, DAY, strikes=np.arange(35.0, 66.0), sd=8).alerts == [DOWN]


def test_split_is_seen_in_the_first_few_quotes_of_a_book():
    assert share_at_440().quotes(220, 220, DAY, strikes=np.array([200.0, 220.0, 250.0]), sd=15).alerts == []


def test_weekdays_choose_the_expiries():
    fridays = Rule(name="desk", weekdays=["fri"])

    assert [fridays.covers("SPXW", date(2025, 3, day)) for day in (27, 28)] == [False, True]
