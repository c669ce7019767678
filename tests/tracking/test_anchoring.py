"""An anchor waits for a book that is still filling."""

import numpy as np

from despd_stream.config.tracking import Rule
from despd_stream.market.calendar import from_ns
from tests.tracking.builders import DAY, MINUTE, SECOND, START, Market, normal_fit


def book(contracts):
    return np.arange(contracts, dtype=float)


def anchored(market):
    return [(anchor.as_of, round(anchor.upper - anchor.lower)) for anchor in market.of_type("anchor")]


def test_whole_chain_with_firm_bounds_anchors_at_once():
    assert anchored(Market().quotes(5000, strikes=book(200))) == [(from_ns(START + SECOND), 329)]


def test_anchor_waits_until_the_book_has_stopped_filling():
    market = Market()
    for contracts, sd in ((5, 300), (80, 120), (200, 101)):
        market.quotes(5000, strikes=book(contracts), filling=True, sd=sd)
    assert anchored(market) == []

    assert anchored(market.quotes(5000, strikes=book(200))) == [(from_ns(market.now), 329)]


def test_first_batch_of_a_chain_does_not_anchor_while_its_bounds_are_uncertain():
    market = Market().quotes(5000, strikes=book(10), sd=300, error=0.1).quotes(5000, strikes=book(200))

    assert anchored(market) == [(from_ns(market.now), 329)]


def test_thin_chain_anchors_at_its_own_time_once_nothing_is_added_and_the_level_is_checked():
    market = Market().quotes(5000, strikes=book(10), error=0.1).quotes(4800, strikes=book(10), error=0.1)

    market.results += market.tracker.on_time(market.now + MINUTE)

    assert anchored(market) == [(from_ns(START + SECOND), 329)]
    assert market.alerts == [("breach", "lower")]


def test_last_fit_of_a_book_that_falls_silent_anchors_its_own_day():
    market = Market(Rule(name="session")).quotes(5000, strikes=book(200), filling=True)

    market.quotes(5010, after=DAY, strikes=book(200), filling=True)
    market.results += market.tracker.on_end()

    assert [time for time, _ in anchored(market)] == [from_ns(START + SECOND), from_ns(market.now)]


def test_good_fit_of_a_part_does_not_anchor_when_the_whole_is_degraded():
    market = Market().quotes(5000, strikes=book(5), filling=True).quotes(5000, strikes=book(200), status="degraded")

    assert market.tracker.on_end() == ()


def test_book_that_never_stops_filling_anchors_after_two_minutes():
    market = Market()
    for _ in range(30):
        market.quotes(5000, after=5 * SECOND, filling=True)

    assert anchored(market) == [(from_ns(START + 125 * SECOND), 329)]


def test_thin_chain_of_calls_alone_anchors_although_it_has_no_parity_forward():
    tracker, results = Market().tracker, []
    for ts in range(START, START + 15 * SECOND, SECOND):
        results += tracker.on_snapshot(ts, None, book(10))
        results += tracker.on_anchor_fit(ts, normal_fit(error=0.1))

    assert [(result.type, result.as_of) for result in results] == [("anchor", from_ns(START))]
