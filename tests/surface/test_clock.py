from datetime import date, datetime

import numpy as np
import pytest

from despd_stream.market.calendar import NEW_YORK, NS_PER_DAY, to_ns
from despd_stream.market.venues import DERIBIT, EUREX, NSE, US
from despd_stream.measures.horizons import HorizonError, parse_horizon
from despd_stream.surface.clock import TradingClock

CLOCK = TradingClock.usual(US)


def at(text):
    return to_ns(datetime.fromisoformat(text).replace(tzinfo=NEW_YORK))


@pytest.mark.parametrize(
    ("start", "end", "days"),
    [
        ("2025-03-04", "2025-03-05", 1),
        ("2025-03-07", "2025-03-10", 1.2),
        ("2025-04-17", "2025-04-21", 1.3),
        ("2025-12-31", "2026-01-02", 1.1),
    ],
    ids=["weekday", "weekend", "Easter", "new year"],
)
def test_from_close_to_close_is_one_day_and_a_little_for_each_closed_day(start, end, days):
    assert CLOCK.days(at(f"{start} 16:00"), at(f"{end} 16:00")) == pytest.approx(days)


@pytest.mark.parametrize("venue", [US, EUREX, NSE, DERIBIT], ids=repr)
def test_the_clock_never_stands_still_or_jumps(venue):
    start = at("2025-12-20 00:00")
    days = [TradingClock.usual(venue).days(start, start + step * NS_PER_DAY // 48) for step in range(48 * 20)]
    assert 0 < np.diff(days).min() <= np.diff(days).max() < 0.25


@pytest.mark.parametrize(
    ("horizon", "end"),
    [
        ("30m", "2025-03-03 10:30"),
        ("2w", "2025-03-17 11:00"),
        ("2025-11-28", "2025-11-28 13:00"),
        (date(2025, 3, 8), "2025-03-07 16:00"),
        ("2025-03-04 14:00", "2025-03-04 14:00"),
        ("2025-03-04T14:00Z", "2025-03-04 09:00"),
    ],
)
def test_a_horizon_is_a_length_of_time_the_close_of_a_date_or_a_time(horizon, end):
    assert parse_horizon(horizon).end_ns(at("2025-03-03 10:00"), US) == at(end)


@pytest.mark.parametrize("text", ["", "30", "3M", "2025-02-30", "1e9d", "9" * 12 + "y", "10/09/2026"])
def test_a_horizon_that_could_mean_several_things_or_nothing_is_refused(text):
    with pytest.raises(HorizonError):
        parse_horizon(text)
