"""The calendar of the US options exchanges. Instants are nanoseconds since the epoch; clock times are New York's."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

NEW_YORK = ZoneInfo("America/New_York")
NS_PER_SECOND = 10**9
NS_PER_YEAR = 365 * 86_400 * NS_PER_SECOND

OPEN = time(9, 30)
INDEX_CLOSE = time(16)
OPTIONS_CLOSE = time(16, 15)
CURB_CLOSE = time(17)
OVERNIGHT_OPEN = time(20, 15)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = timedelta(days=1)
_HALF_DAY_CLOSE = time(13)
_HALF_DAY_SHIFT_NS = 3 * 3600 * NS_PER_SECOND
_FRIDAY = 4
_SATURDAY = 5
_CACHED_DAYS = 16_384


def to_ns(moment: datetime) -> int:
    """Return the instant of a datetime that has a zone."""
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def from_ns(ts: int) -> datetime:
    """Return an instant as New York time, to the microsecond."""
    return (_EPOCH + timedelta(microseconds=int(ts) // 1000)).astimezone(NEW_YORK)


def clock_ns(day: date, clock: time, zone: tzinfo = NEW_YORK) -> int:
    """Return the instant at which the clock shows this time on this day."""
    return to_ns(datetime.combine(day, clock, zone))


@lru_cache(maxsize=512)
def _special_days(year: int, category: str) -> frozenset[date]:
    import holidays

    return frozenset(holidays.financial_holidays("XNYS", years=year, categories=category))


def is_session(day: date) -> bool:
    return day.weekday() < _SATURDAY and day not in _special_days(day.year, "public")


def is_half_day(day: date) -> bool:
    return is_session(day) and day in _special_days(day.year, "half_day")


def session_on_or_before(day: date) -> date:
    while not is_session(day):
        day -= _DAY
    return day


def previous_session(day: date) -> date:
    return session_on_or_before(day - _DAY)


def next_session(day: date) -> date:
    day += _DAY
    while not is_session(day):
        day += _DAY
    return day


@lru_cache(maxsize=_CACHED_DAYS)
def session_time_ns(day: date, clock: time) -> int:
    """Return the instant of a scheduled time, which on a half day comes three hours early if it is after 13:00."""
    early = clock > _HALF_DAY_CLOSE and is_half_day(day)
    return clock_ns(day, clock) - early * _HALF_DAY_SHIFT_NS


def close_ns(day: date) -> int:
    """Return the index close of this day, or of the last session before it: 16:00, or 13:00 on a half day."""
    return session_time_ns(session_on_or_before(day), INDEX_CLOSE)


def regular_hours(day: date) -> tuple[int, int]:
    """Return the start and end of a session's regular hours: 09:30 and 16:15, or 13:15 on a half day."""
    return session_time_ns(day, OPEN), session_time_ns(day, OPTIONS_CLOSE)


def trade_date(ts: int) -> date:
    """Return the session that an instant belongs to. From 20:15, and on days without a session, that is the next."""
    return _trade_date_of_minute(ts // (60 * NS_PER_SECOND))


@lru_cache(maxsize=1024)
def _trade_date_of_minute(minute: int) -> date:
    moment = from_ns(minute * 60 * NS_PER_SECOND)
    day = moment.date()
    return day if is_session(day) and moment.time() < OVERNIGHT_OPEN else next_session(day)


@lru_cache(maxsize=_CACHED_DAYS)
def trade_date_bounds(day: date) -> tuple[int, int]:
    """Return the first instant of a session's trade date, and the first instant of the next."""
    return clock_ns(previous_session(day), OVERNIGHT_OPEN), clock_ns(day, OVERNIGHT_OPEN)


def is_trading(ts: int) -> bool:
    """Tell whether the overnight, regular or curb session is running."""
    day = trade_date(ts)
    return clock_ns(day - _DAY, OVERNIGHT_OPEN) <= ts <= session_time_ns(day, CURB_CLOSE)


def download_stamp(ts: int) -> int:
    """Return the time of the quotes in a download made at `ts`: outside regular hours, the last session's close."""
    day = from_ns(ts).date()
    opens, closes = regular_hours(day)
    if is_session(day) and opens <= ts <= closes:
        return ts
    return close_ns(day if ts > closes else day - _DAY)


def monthly_expiry(year: int, month: int) -> date:
    """Return a month's standard expiry: its third Friday, or the session before if that is a holiday."""
    earliest = date(year, month, 15)
    return session_on_or_before(earliest + (_FRIDAY - earliest.weekday()) % 7 * _DAY)


def actual_expiry(listed: date) -> date:
    """Return the session meant by a listed expiry. Until February 2015, monthly expiries were dated on Saturdays."""
    return session_on_or_before(listed) if listed.weekday() == _SATURDAY else listed
