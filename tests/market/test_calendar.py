from datetime import date, datetime, timedelta

import exchange_calendars
import pytest
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.market import calendar
from despd_stream.market.venues import US


def ns(text):
    return calendar.to_ns(datetime.fromisoformat(text).replace(tzinfo=calendar.NEW_YORK))


def test_sessions_and_closes_agree_with_an_independent_calendar():
    reference = exchange_calendars.get_calendar("XNYS", start="2000-01-03", end="2035-12-31")
    days = (date(2000, 1, 3) + timedelta(days=offset) for offset in range(13_147))
    closes = {day: US.close_ns(day) for day in days if US.is_session(day)}
    assert closes == {session.date(): close.value for session, close in reference.closes.items()}


@pytest.mark.parametrize(
    ("moment", "expected"),
    [
        ("2024-03-05 16:59", "2024-03-05"),
        ("2024-03-05 20:14:59", "2024-03-05"),
        ("2024-03-05 20:15", "2024-03-06"),
        ("2024-03-08 21:00", "2024-03-11"),
        ("2024-03-28 20:15", "2024-04-01"),
    ],
)
def test_the_overnight_session_belongs_to_the_next_trade_date(moment, expected):
    assert US.trade_date(ns(moment)) == date.fromisoformat(expected)


@given(st.integers(ns("1995-01-01"), ns("2199-01-01")))
def test_every_instant_lies_within_the_bounds_of_its_trade_date(ts):
    start, end = US.trade_date_bounds(US.trade_date(ts))
    assert start <= ts < end


def test_regular_hours_end_early_on_a_half_day():
    assert US.regular_hours(date(2023, 11, 24)) == (ns("2023-11-24 09:30"), ns("2023-11-24 13:15"))


@pytest.mark.parametrize(
    ("downloaded", "stamp"),
    [
        ("2024-03-05 11:00", "2024-03-05 11:00"),
        ("2024-03-05 16:15", "2024-03-05 16:15"),
        ("2024-03-05 22:00", "2024-03-05 16:00"),
        ("2024-03-05 08:00", "2024-03-04 16:00"),
        ("2024-03-10 12:00", "2024-03-08 16:00"),
        ("2024-07-04 12:00", "2024-07-03 13:00"),
        ("2024-07-03 15:00", "2024-07-03 13:00"),
    ],
)
def test_a_download_outside_regular_hours_is_stamped_with_the_last_close(downloaded, stamp):
    assert US.download_stamp(ns(downloaded)) == ns(stamp)


@pytest.mark.parametrize(
    ("moment", "trading"),
    [("2024-03-10 20:15", True), ("2024-03-08 17:00", True), ("2024-03-08 21:00", False), ("2024-03-05 18:00", False)],
)
def test_trading_runs_from_the_evening_before_to_the_end_of_the_curb(moment, trading):
    assert US.is_trading(ns(moment)) is trading


def test_good_friday_moves_monthly_and_saturday_expiries_to_thursday():
    assert US.monthly_expiry(2014, 4) == US.actual_expiry(date(2014, 4, 19)) == date(2014, 4, 17)
