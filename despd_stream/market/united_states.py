"""The US options exchanges. Their calendar is built on `holidays`, which loads far sooner than exchange-calendars."""

from datetime import date, time, timedelta
from functools import lru_cache

from despd_stream.market.calendar import NEW_YORK, NS_PER_SECOND, clock_ns
from despd_stream.market.venue import DAY, SATURDAY, Venue

OPEN = time(9, 30)
INDEX_CLOSE = time(16)
OPTIONS_CLOSE = time(16, 15)
CURB_CLOSE = time(17)
OVERNIGHT_OPEN = time(20, 15)

_HALF_DAY_CLOSE = time(13)
_HALF_DAY_SHIFT_NS = 3 * 3600 * NS_PER_SECOND
_HOLIDAY_SESSION_CLOSE = time(11, 30)
_FIRST_YEAR_OF_HOLIDAY_SESSIONS = 2022
_FRIDAY = 4


class UnitedStates(Venue):
    """The calendar of the US options exchanges, with Cboe's curb and overnight sessions."""

    def __init__(self) -> None:
        super().__init__("us", NEW_YORK.key, OVERNIGHT_OPEN)

    def is_session(self, day: date) -> bool:
        return day.weekday() < SATURDAY and day not in _special_days(day.year, "public")

    def is_half_day(self, day: date) -> bool:
        return self.is_session(day) and day in _special_days(day.year, "half_day")

    def session_time_ns(self, day: date, clock: time) -> int:
        """Return the instant of a scheduled time. On a half day, a time after 13:00 comes three hours early."""
        early = clock > _HALF_DAY_CLOSE and self.is_half_day(day)
        return _instant(day, clock) - early * _HALF_DAY_SHIFT_NS

    def regular_hours(self, day: date) -> tuple[int, int]:
        return self.session_time_ns(day, OPEN), self.session_time_ns(day, OPTIONS_CLOSE)

    def close_ns(self, day: date) -> int:
        return self.session_time_ns(self.session_on_or_before(day), INDEX_CLOSE)

    def is_trading(self, ts: int) -> bool:
        moment = self.local(ts)
        day = moment.date() + DAY * (moment.time() >= OVERNIGHT_OPEN)
        if self.is_session(day):
            return ts <= self.session_time_ns(day, CURB_CLOSE)
        return _has_holiday_session(day) and ts <= _instant(day, _HOLIDAY_SESSION_CLOSE)

    def actual_expiry(self, listed: date) -> date:
        """Return the session meant by a listed expiry, which for a Saturday is the session before it.

        Until February 2015, monthly expiries were dated on Saturdays.
        """
        return self.session_on_or_before(listed) if listed.weekday() == SATURDAY else listed

    def monthly_expiry(self, year: int, month: int) -> date:
        """Return a month's standard expiry: its third Friday, or the session before if that is a holiday."""
        earliest = date(year, month, 15)
        return self.session_on_or_before(earliest + timedelta(days=(_FRIDAY - earliest.weekday()) % 7))


def _has_holiday_session(holiday: date) -> bool:
    """Tell whether Cboe has an overnight session that runs into the morning of this holiday.

    Since these sessions began, every holiday has had one except New Year's Day, Good Friday and Christmas.
    """
    is_kept_everywhere = holiday.month in (3, 4, 12) or (holiday.month == 1 and holiday.day < 15)
    return holiday.year >= _FIRST_YEAR_OF_HOLIDAY_SESSIONS and holiday.weekday() < SATURDAY and not is_kept_everywhere


@lru_cache(maxsize=16_384)
def _instant(day: date, clock: time) -> int:
    return clock_ns(day, clock, NEW_YORK)


@lru_cache(maxsize=512)
def _special_days(year: int, category: str) -> frozenset[date]:
    import holidays

    return frozenset(holidays.financial_holidays("XNYS", years=year, categories=category))
