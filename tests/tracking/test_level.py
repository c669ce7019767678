from datetime import date

import pytest

from despd_stream.config.tracking import Rule
from despd_stream.market.calendar import from_ns
from despd_stream.tracking.wording import describe_event
from tests.tracking.builders import DAY, MINUTE, SECOND, SETTLES, Market, at

BREACH_DOWN = ("breach", "lower")


def test_forward_is_watched_when_the_feed_has_no_index():
    market = Market().quotes(5000).quotes(4800)

    assert market.alerts == [BREACH_DOWN]


def test_index_is_watched_rather_than_the_forward():
    market = Market().quotes(5000, index=4960).quotes(4870, index=4830)

    assert [alert.level for alert in market.of_type("alert")] == [4830]


@pytest.mark.parametrize("absurd", [0.01, 500, 4750, 5300, 50_000, 1e300])
@pytest.mark.parametrize("spacing", [SECOND, MINUTE, DAY])
def test_lone_print_that_the_options_contradict_raises_no_alert(absurd, spacing):
    market = Market().moves(5000).quotes(5001, index=absurd, after=spacing).moves(5002, every=spacing)

    assert market.alerts == []
    assert max(abs(pit.level - 5000) for pit in market.of_type("pit")) < 5


def test_lone_print_that_the_next_takes_back_raises_no_alert():
    assert Market().moves(5000).prints(5001, 4750, 5002).alerts == []


def test_bad_print_carried_on_many_quotes_is_still_one_print():
    market = Market().moves(5000).prints(*[4750] * 50, every=SECOND // 1000, carried=True)
    for _ in range(20):
        market.quotes(5000, index=4750)

    assert market.alerts == []


@pytest.mark.parametrize("carried", [True, False])
def test_forward_stands_in_for_a_frozen_index_until_it_moves_again(carried):
    market = Market().moves(5000)
    for forward in range(4990, 4700, -10):
        market.prints(5000, every=MINUTE, carried=carried).quotes(forward)

    assert [(alert.event, alert.level) for alert in market.of_type("alert")] == [("breach", 4830)]
    assert market.quotes(4710, index=4712).tracker.level == 4712


def test_resting_index_is_still_watched_while_the_options_stay_near():
    market = Market().moves(5000)
    for _ in range(20):
        market.quotes(4990, index=5000, after=MINUTE)

    assert market.tracker.level == 5000


def test_absurd_first_print_does_not_discredit_the_good_ones():
    market = Market().quotes(5000, index=50).moves(4990, 4830)

    assert [alert.level for alert in market.of_type("alert")] == [4830]


@pytest.mark.parametrize("spacing", [SECOND, DAY])
@pytest.mark.parametrize("level", [4800, 2500])
def test_gap_that_the_options_confirm_alerts_with_the_time_of_its_print(spacing, level):
    market = Market().moves(5000).prints(level, every=spacing)
    printed = from_ns(market.now)
    assert market.alerts == []

    market.quotes(level + 5, after=SECOND // 10)

    assert [(alert.as_of, alert.level) for alert in market.of_type("alert")] == [(printed, level)]


def test_gap_alerts_once_lagging_options_follow():
    market = Market().moves(5000).quotes(5000, index=4800).quotes(4990, index=4800)
    assert market.alerts == []

    assert market.quotes(4805, index=4800).alerts == [BREACH_DOWN]


def test_daily_close_stands_though_the_options_were_taken_a_little_later():
    market = Market().moves(5000).moves(4870, every=DAY).quotes(4880, index=4830, after=DAY)

    assert [alert.level for alert in market.of_type("alert")] == [4830]


def test_real_breach_is_seen_through_the_options_on_a_day_with_a_bad_print():
    market = Market().moves(5000).quotes(4800, index=48_000, after=DAY)

    assert [(alert.side, alert.level) for alert in market.of_type("alert")] == [("lower", 4800)]


def test_gap_that_further_prints_keep_alerts_without_any_quotes():
    market = Market().moves(5000).prints(4800, 4799)

    assert [alert.level for alert in market.of_type("alert")] == [4800]


def test_three_different_prints_overrule_options_that_are_alive():
    market = Market().moves(5000).quotes(5001, index=4800).quotes(5002, index=4801)
    assert market.alerts == []

    assert market.quotes(5001, index=4802).alerts == [BREACH_DOWN]


def test_frozen_options_neither_delay_a_fall_nor_take_it_back():
    market = Market().moves(5000).quotes(5000, index=4800).quotes(5000, index=4801)
    assert market.alerts == [BREACH_DOWN]

    for _ in range(20):
        market.quotes(5000, index=4801, after=MINUTE)
    assert (market.alerts, market.tracker.level) == ([BREACH_DOWN], 4801)


@pytest.mark.parametrize("step", [20, 36, 47, 60])
@pytest.mark.parametrize("lag", [1, 3, 100])
def test_steady_fall_alerts_at_its_first_print_outside_and_lagging_options_do_not_take_it_back(step, lag):
    market, path = Market().moves(5000), [max(5000 - step * count, 4500) for count in range(30)]
    for count, index in enumerate(path):
        market.quotes(path[max(count - lag, 0)], index)
        assert market.alerts == [BREACH_DOWN] * (index < 4835)


@pytest.mark.parametrize(("index", "minutes", "alerts"), [(4800, 3, 1), (4400, 5, 0), (4400, 6, 1), (500, 20, 0)])
def test_one_price_that_stands_against_frozen_options_is_believed_in_the_end(index, minutes, alerts):
    market = Market().moves(5000)
    for _ in range(minutes):
        market.quotes(5000, index=index, after=MINUTE)

    assert market.alerts == [BREACH_DOWN] * alerts


def test_fall_against_frozen_options_is_not_counted_twice_when_they_come_back_at_night():
    market = Market(now=at("2025-03-03 15:50")).moves(5001, 5000)
    for index in range(4990, 4890, -10):
        market.quotes(5000, index=index, after=MINUTE)

    market.quotes(4900, after=300 * MINUTE).quotes(4901)

    assert (market.alerts, market.tracker.level) == ([], pytest.approx(4901, abs=1))


@pytest.mark.parametrize("repeats", [1, 15])
def test_previous_close_is_not_kept_as_a_dividend_that_hides_a_rise(repeats):
    market = Market(expiry=date(2025, 3, 4))
    for step in range(repeats):
        market.quotes(5000 + step / 10, index=5080, sd=20)
    market.moves(5002, 5003)

    assert market.prints(5020, 5040).alerts == [("breach", "upper")]


@pytest.mark.parametrize("forwards", [(5001, 5002, 5001), (4960, 4950, 4945)])
def test_fall_that_is_printed_again_and_again_overrules_lagging_options(forwards):
    market = Market().moves(5000)
    for forward in forwards:
        market.prints(4800).quotes(forward)

    assert market.alerts == [BREACH_DOWN]


@pytest.mark.parametrize("close", [5080, 4920, 5020])
@pytest.mark.parametrize("yesterday", [None, 0, 0.3])
@pytest.mark.parametrize("index_first", [False, True])
def test_previous_close_repeated_at_the_open_raises_no_alert(close, yesterday, index_first):
    market = Market(Rule(name="session"), expiry=date(2025, 3, 4), now=at("2025-03-03 15:59"))
    if yesterday is not None:
        market.quotes(close + 1, close + 1, sd=200).moves(close + yesterday)
    market.now = at("2025-03-04 09:30")
    market.prints(*[close] * index_first).quotes(5000, sd=10)
    for step in range(1, 4):
        market.prints(*[close] * 5).quotes(5000 + step / 10)

    assert market.alerts == []
    assert market.tracker.level == pytest.approx(5000, abs=25)
    assert market.moves(5001, 4980).alerts == [BREACH_DOWN]


def before_a_dividend():
    """The share is at 60 and the forward at 59, in a corridor from 58.18 to 59.82."""
    return Market(root="ACME", expiry=date(2025, 3, 4)).quotes(59, index=60, sd=0.5).quotes(59.01, index=60.01)


def test_dividend_raises_no_alert_before_it_goes_ex_or_after():
    market = before_a_dividend()
    market.now = at("2025-03-04 09:30")

    market.prints(59.0, 59.01, 59.02).moves(59.01, 59.0, 59.02, every=4 * MINUTE)

    assert market.alerts == []
    assert [alert.source for alert in market.moves(60).of_type("alert")] == ["index"]


@pytest.mark.parametrize(("prices", "side"), [((58.1, 58.0), "lower"), ((61.0, 61.1), "upper")])
def test_dividend_hides_no_true_move_when_the_options_are_frozen(prices, side):
    assert before_a_dividend().prints(*prices).alerts == [("breach", side)]


def test_alert_says_which_level_it_is():
    alerts = [
        Market().moves(5000, 4800).of_type("alert")[0],
        Market().quotes(5000).quotes(4800).of_type("alert")[0],
        Market().moves(5000).settle(4800).of_type("alert")[0],
    ]

    assert [alert.source for alert in alerts] == ["index", "forward", "settlement"]
    assert [describe_event(alert).partition(" < 4835.4")[2][1:] for alert in alerts] == [
        "",
        " (forward)",
        " (settlement)",
    ]


def test_index_on_another_scale_is_never_believed():
    market = Market().quotes(5000, index=500)
    for step in range(1, 10):
        market.quotes(5000 + step, index=500 + step / 10)

    assert market.alerts == []
    assert market.tracker.level == 5009


@pytest.mark.parametrize(("level", "alerts"), [(4800, 1), (4000, 0)])
def test_undisputed_lone_print_stands_in_the_end_unless_absurd(level, alerts):
    market = Market().moves(5000).prints(level)

    results = market.tracker.on_time(market.now + 5 * MINUTE)

    assert sum(result.type == "alert" for result in results) == alerts


@pytest.mark.parametrize(("settlement", "alerts"), [(4801.0, 1), (5000.0, 0)])
def test_close_on_the_day_of_expiry_is_judged_by_the_settlement(settlement, alerts):
    market = Market(now=SETTLES - DAY - SECOND).moves(5000).prints(4800, every=DAY)

    results = market.tracker.on_settlement(SETTLES, settlement)

    assert sum(result.type == "alert" for result in results) == alerts


def test_heartbeat_that_confirms_a_print_before_its_repeat_changes_nothing():
    with_beat, without = (Market().moves(5000).prints(4900) for _ in range(2))
    with_beat.tracker.on_time(with_beat.now + 2 * MINUTE)

    states = [market.prints(4900, every=10 * MINUTE).tracker.to_state() for market in (with_beat, without)]

    assert states[0] == states[1]


def test_index_far_below_a_five_year_forward_is_believed_and_a_bad_print_is_not():
    market = Market(expiry=date(2030, 3, 15)).quotes(6000, index=5000, sd=900)
    assert market.tracker.level == 5000

    assert market.quotes(6000, index=4400).alerts == []
    assert market.quotes(6000, index=5000).quotes(5280, index=4400).alerts == [BREACH_DOWN]


def test_vix_options_are_judged_by_their_future_and_not_by_the_index():
    market = Market(root="VIX", expiry=date(2025, 6, 18)).quotes(18, index=12, sd=2)

    assert market.quotes(18.1, index=12.1).prints(12.2, 12.3, 12.4).alerts == []
    assert market.quotes(22, index=20).alerts == [("breach", "upper")]


@pytest.mark.parametrize("carried", [True, False])
def test_index_that_rests_at_its_close_hides_no_breach_overnight_and_takes_over_at_the_opening(carried):
    market = Market(now=at("2025-03-03 15:59")).moves(5000)
    for forward in (4950, 4900, 4820, 4800):
        market.prints(5000, every=260 * MINUTE, carried=carried).quotes(forward)

    assert [(f"{alert.as_of:%R}", alert.level) for alert in market.of_type("alert")] == [("04:59", 4820)]
    assert (market.prints(4802).tracker.level, market.alerts) == (4802, [BREACH_DOWN])


def test_close_that_is_first_seen_at_night_is_not_taken_for_a_basis():
    market = Market(expiry=date(2025, 3, 4), now=at("2025-03-04 02:00")).quotes(4900, index=5000, sd=30)
    for forward in (4901, 4899, 4900, 4870, 4840):
        market.quotes(forward, index=5000, after=4 * MINUTE)

    assert [(alert.side, alert.level) for alert in market.of_type("alert")] == [("lower", pytest.approx(4840, abs=1))]


def test_official_close_that_differs_from_the_last_print_hides_no_breach():
    market = Market(now=at("2025-03-03 15:59")).moves(5000)

    market.quotes(4750, index=5001, after=660 * MINUTE).quotes(4750, index=5001, after=10 * MINUTE)

    assert market.alerts == [BREACH_DOWN]


def test_frozen_index_is_left_behind_at_any_hour_of_a_venue_that_is_always_open():
    market = Market(root="BTC.DERIBIT", now=at("2025-03-08 18:50")).moves(5000)

    market.quotes(4800, index=5000, after=11 * MINUTE)

    assert [f"{alert.as_of:%a %R %z}" for alert in market.of_type("alert")] == ["Sun 00:01 +0000"]


def test_options_take_over_without_a_jump_when_the_index_falls_silent():
    market = Market().quotes(5020, index=5000).quotes(5020, after=10 * MINUTE)
    assert market.tracker.level == pytest.approx(5000, abs=0.1)

    assert market.quotes(4860).alerts == [BREACH_DOWN]
