import json
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import decode
from despd_stream.messages.ticks import pack
from despd_stream.pipeline.lifetime import Lifetime
from despd_stream.pipeline.steps import BookSnapshot, IndexPrint, Settle
from despd_stream.pipeline.timeline import Timeline
from tests.pipeline.harness import DAY, EXPIRY, SETTLES, START, event, quote

DISTANT_EXPIRY = date(2030, 12, 20)
YEARS_AHEAD = 3 * 365 * DAY


def play(*events, expiry=EXPIRY, **settings):
    timeline = Timeline(Lifetime.of(("SPXW", expiry), ProductTable(), TrackingSettings()), PipelineSettings(**settings))
    timeline.apply(pack(decode(json.dumps(events).encode())[1]))
    return timeline


def seconds(ts):
    return (ts - to_ns(START)) / 1e9


def snapshots(timeline):
    """Each snapshot's time, and its bids by contract."""
    return [
        (
            seconds(step.as_of),
            dict(
                zip(
                    np.where(step.quotes.is_call, step.quotes.strike, -step.quotes.strike).tolist(),
                    step.quotes.bid.tolist(),
                    strict=True,
                )
            ),
        )
        for step in timeline.steps
        if isinstance(step, BookSnapshot)
    ]


def levels(timeline):
    return [step.price for step in timeline.steps if isinstance(step, IndexPrint)]


def beat(at):
    return event("heartbeat", at)


def index(at, price):
    return event("underlying", at, price=price)


def test_quotes_of_one_interval_make_one_snapshot_stamped_with_the_newest():
    timeline = play(quote(0, 10), quote(0.2, 20), quote(0.1, 10, bid=1.5), quote(0.25, 30))
    assert snapshots(timeline) == [(0.2, {10: 1.5, 20: 1})]


def test_a_heartbeat_closes_a_snapshot_only_from_the_end_of_its_interval():
    assert snapshots(play(quote(0), beat(0.249))) == []
    assert snapshots(play(quote(0), beat(0.25))) == [(0, {5000: 1})]


def test_a_call_and_a_put_of_one_strike_are_different_contracts():
    assert snapshots(play(quote(0), quote(0, right="P", bid=1.5), beat(1))) == [(0, {5000: 1, -5000: 1.5})]


def test_repeated_prices_are_refitted_only_after_a_minute():
    timeline = play(quote(0), quote(1), quote(59), quote(60), beat(500))
    assert [at for at, _ in snapshots(timeline)] == [0, 60]


def test_a_quote_rests_for_hours_but_not_into_the_next_trade_date():
    timeline = play(quote(0, 10), quote(0, 20), quote(5 * 3600, 10, 1.5), quote(DAY, 30), beat(DAY + 1))
    assert [book for _, book in snapshots(timeline)] == [{10: 1, 20: 1}, {10: 1.5, 20: 1}, {30: 1}]


def test_a_late_quote_counts_only_if_it_is_the_newest_of_its_contract():
    timeline = play(quote(0, 10), quote(0, 20), quote(5, 10, 1.5), quote(2, 10, 0.1), quote(2, 20, 0.2), beat(6))
    assert snapshots(timeline)[-1] == (5, {10: 1.5, 20: 0.2})
    assert timeline.ignored == {"late": 1}


def test_a_quote_of_an_earlier_trade_date_stays_out_of_the_new_book():
    timeline = play(quote(DAY, 10), quote(DAY, 20), quote(0, 30), beat(DAY + 1))
    assert snapshots(timeline) == [(DAY, {10: 1, 20: 1})]


def test_ticks_sent_again_change_nothing():
    first = [quote(0, underlying=5000), quote(0, bid=1.5), index(1, 5001), index(1, 5002), quote(2, underlying=5003)]
    once, twice = play(*first, beat(3), beat(4)), play(*first, beat(3), *first, beat(4))
    assert snapshots(twice) == snapshots(once)
    assert levels(twice) == levels(once) == [5000, 5001, 5002, 5003]


def test_a_level_is_passed_on_before_its_snapshot_closes():
    timeline = play(quote(0), quote(0, 10), quote(1, underlying=4000))
    assert levels(timeline) == [4000]


def test_a_lone_level_of_the_next_day_is_passed_on_at_once_and_only_once():
    before = [quote(0), quote(0, 10), index(DAY, 4000)]
    assert levels(play(*before)) == levels(play(*before, beat(DAY + 1))) == [4000]


def test_quotes_from_the_last_trading_time_on_are_not_fitted():
    timeline = play(quote(SETTLES - 2), quote(SETTLES - 1, bid=1.5), quote(SETTLES, bid=0.1), beat(SETTLES + 1))
    assert [at for at, _ in snapshots(timeline)] == [SETTLES - 2, SETTLES - 1]
    assert timeline.ignored == {"expired": 1}


@pytest.mark.parametrize("expiry", [EXPIRY, DISTANT_EXPIRY])
@pytest.mark.parametrize("position", range(6))
@pytest.mark.parametrize(
    "wrong",
    [
        quote(YEARS_AHEAD, 10, 0.1, underlying=1),
        index(YEARS_AHEAD, 1),
        beat(YEARS_AHEAD),
        event("settlement", YEARS_AHEAD, price=1),
    ],
    ids=lambda wrong: wrong["type"],
)
def test_a_tick_dated_years_ahead_is_refused_and_changes_nothing(wrong, position, expiry):
    good = [quote(0, 10), quote(0, 20), quote(1, 10, 1.5), index(2, 5000), quote(DAY, 30), beat(DAY + 1)]
    clean = play(*good, expiry=expiry)
    timeline = play(*good[:position], wrong, wrong, *good[position:], expiry=expiry)
    assert (snapshots(timeline), levels(timeline)) == (snapshots(clean), levels(clean))
    assert timeline.state == clean.state
    assert {code for _, code, _ in timeline.refused} == {"wrong_date"}


@pytest.mark.parametrize("ahead", [3 * 3600, DAY, 20 * DAY])
def test_a_quote_dated_hours_or_days_ahead_neither_freezes_nor_wipes_the_book(ahead):
    timeline = play(quote(0, 10), quote(0, 20), quote(ahead, 20), quote(1, 10, 1.5), quote(2, 10, 1.6), beat(3))
    assert snapshots(timeline)[-2:] == [(1, {10: 1.5, 20: 1}), (2, {10: 1.6, 20: 1})]


def test_a_book_sent_with_each_quotes_own_time_loses_no_quote():
    timeline = play(quote(7200, 10), quote(0, 20), quote(10_000, 30), quote(3600, 40), quote(10_001, 50), beat(10_002))
    assert list(snapshots(timeline)[-1][1]) == [10, 20, 30, 40, 50]
    assert timeline.refused == []


def test_a_preview_shows_a_lone_quote_hours_later_and_leaves_the_state_alone():
    timeline = play(quote(0, 10), quote(0, 20), quote(3 * 3600, 10, 1.5))
    before = repr(timeline.state), timeline.book.to_bytes()
    timeline.preview(to_ns(START) + 3 * 3600 * 10**9)
    assert snapshots(timeline)[-1] == (3 * 3600, {10: 1.5, 20: 1})
    assert (repr(timeline.state), timeline.book.to_bytes()) == before


def test_a_quote_dated_past_the_wall_clock_is_not_previewed():
    timeline = play(quote(0, 10), quote(0, 20), quote(3 * 3600, 10, 1.5))
    timeline.preview(to_ns(START) + 10**9)
    assert [at for at, _ in snapshots(timeline)] == [0]


@pytest.mark.parametrize("ahead", [index(30, 5000), index(840, 5000), quote(600, 20, underlying=5000), beat(60)])
def test_a_tick_dated_minutes_ahead_does_not_make_the_right_ones_late(ahead):
    timeline = play(quote(0, 10), quote(0, 20), ahead, index(1, 4900), quote(2, 10, 1.5, underlying=4800), beat(3))
    assert levels(timeline)[-2:] == [4900, 4800]
    assert snapshots(timeline)[-1] == (2, {10: 1.5, 20: 1})


def test_a_settlement_dated_before_expiry_is_refused():
    timeline = play(quote(0), quote(0, 10), event("settlement", 1, price=5000))
    assert not timeline.is_settled
    assert "must be dated from 2025-05-11 16:00" in timeline.refused[0][2]


def test_a_settlement_closes_the_snapshot_and_frees_the_book():
    timeline = play(quote(0), quote(0, 10), event("settlement", SETTLES, price=5000), quote(1, bid=1.5))
    assert [type(step) for step in timeline.steps] == [BookSnapshot, Settle]
    assert timeline.book.to_bytes() == b""


def test_a_settlement_older_than_its_correction_is_ignored():
    timeline = play(quote(0), event("settlement", SETTLES + 60, price=5001), event("settlement", SETTLES, price=5000))
    assert [step.price for step in timeline.steps if isinstance(step, Settle)] == [5001]


def test_strikes_past_the_limit_are_refused_and_the_others_go_on():
    timeline = play(quote(0, 10), quote(0, 20), quote(0, 30), quote(0, 20, right="P"), beat(1), max_strikes=2)
    assert list(snapshots(timeline)[0][1]) == [10, -20, 20]
    assert [(tick[2], code) for tick, code, _ in timeline.refused] == [(30, "too_many_strikes")]


TICKS = st.tuples(
    st.sampled_from([0, 100, 200, 300, 60_000]).map(lambda milliseconds: to_ns(START) + (1000 + milliseconds) * 10**6),
    st.sampled_from([0, 0, 0, 1, 3]),
    st.sampled_from([10.0, -10.0, 20.0, 30.0]),
    st.sampled_from([1.0, 1.5]),
    st.sampled_from([2.0, 3.0]),
    st.sampled_from([0.0, 0.0, 5000.0, 5001.0]),
)


@given(st.lists(st.tuples(TICKS, st.sampled_from([1, 1, 20])), min_size=1, max_size=12))
def test_a_batch_has_the_effect_of_its_ticks_one_by_one(repeats):
    ticks = [tick for tick, count in repeats for _ in range(count)]
    singly, together = (play(quote(0, 10), quote(0, 20), quote(1, 20)) for _ in range(2))
    for tick in ticks:
        singly._apply_one(tick)
    singly.apply(pack([]))
    together.apply(pack(ticks))
    assert (together.state, together.ignored) == (singly.state, singly.ignored)
    assert together.book.to_bytes() == singly.book.to_bytes()
    assert (snapshots(together), levels(together)) == (snapshots(singly), levels(singly))
