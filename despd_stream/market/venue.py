"""The calendar of a trading venue: its time zone, its trading days and hours, and the trade date of each instant."""

from abc import ABC, abstractmethod
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from despd_stream.market.calendar import NS_PER_SECOND, clock_ns, from_ns

DAY = timedelta(days=1)
SATURDAY = 5

_MINUTE_NS = 60 * NS_PER_SECOND
_FOR_EVER = 0, 2**63 - 1


class Venue(ABC):
    """The trading calendar of an exchange.

    A *session* is a trading day. Instants are nanoseconds since the epoch, and clock times are the venue's own.

    Args:
        name: As in the settings.
        zone: The IANA name of its time zone.
        evening: The time from which trading belongs to the next session, if that is before midnight.
    """

    is_always_open = False

    def __init__(self, name: str, zone: str, evening: time | None = None) -> None:
        self.name, self.zone, self._evening = name, ZoneInfo(zone), evening
        self._trade_date_of_minute = lru_cache(maxsize=1024)(self._find_trade_date)
        self._hours_of_day = lru_cache(maxsize=1024)(self.regular_hours)

    def __repr__(self) -> str:
        return f"Venue({self.name})"

    @abstractmethod
    def is_session(self, day: date) -> bool:
        """Tell whether the venue trades on this day."""

    @abstractmethod
    def regular_hours(self, day: date) -> tuple[int, int]:
        """Return the start and end of the options' regular hours in a session."""

    @abstractmethod
    def close_ns(self, day: date) -> int:
        """Return when the official close is set on this day, or in the last session before it."""

    @abstractmethod
    def is_trading(self, ts: int) -> bool:
        """Tell whether quotes can be live: in regular hours, or in any session around them."""

    def knows_holidays(self, day: date) -> bool:
        """Tell whether the calendar has the holidays of this day's year. If not, every weekday counts as a session."""
        return True

    def session_time_ns(self, day: date, clock: time) -> int:
        """Return the instant of a scheduled time, which comes early if the session is cut short."""
        return clock_ns(day, clock, self.zone)

    def actual_expiry(self, listed: date) -> date:
        """Return the session meant by a listed expiry."""
        return listed

    @property
    def city(self) -> str:
        """The everyday name of the venue's time zone, such as New York, Seoul or UTC."""
        return self.zone.key.rpartition("/")[2].replace("_", " ")

    def local(self, ts: int) -> datetime:
        return from_ns(ts, self.zone)

    def session_on_or_before(self, day: date) -> date:
        while not self.is_session(day):
            day -= DAY
        return day

    def previous_session(self, day: date) -> date:
        return self.session_on_or_before(day - DAY)

    def next_session(self, day: date) -> date:
        day += DAY
        while not self.is_session(day):
            day += DAY
        return day

    def trade_date(self, ts: int) -> date:
        """Return the session that an instant belongs to. In the evening and on days off, that is the next."""
        return self._trade_date_of_minute(ts // _MINUTE_NS)

    def hours_of(self, ts: int) -> tuple[int, int]:
        """Return the regular hours of the session that an instant belongs to."""
        return self._hours_of_day(self._trade_date_of_minute(ts // _MINUTE_NS))

    def trade_date_bounds(self, day: date) -> tuple[int, int]:
        """Return the first instant of a session's trade date, and the first instant of the next."""
        return self.day_end_ns(self.previous_session(day)), self.day_end_ns(day)

    def day_end_ns(self, day: date) -> int:
        """Return the first instant that is past a day's trading."""
        if self._evening is None:
            return clock_ns(day + DAY, time(0), self.zone)
        return clock_ns(day, self._evening, self.zone)

    def book_bounds(self, ts: int) -> tuple[int, int]:
        """Return the span around an instant in which a quote stands until it is replaced."""
        return _FOR_EVER if self.is_always_open else self.trade_date_bounds(self.trade_date(ts))

    def download_stamp(self, ts: int) -> int:
        """Return the time of the quotes in a download made at `ts`: outside regular hours, the last session's close."""
        if self.is_always_open:
            return ts
        day = self.local(ts).date()
        if not self.is_session(day):
            return self.close_ns(day)
        opens, closes = self.regular_hours(day)
        return ts if opens <= ts <= closes else self.close_ns(day if ts > closes else day - DAY)

    def _find_trade_date(self, minute: int) -> date:
        ts = minute * _MINUTE_NS
        day = self.local(ts).date()
        return day if self.is_session(day) and ts < self.day_end_ns(day) else self.next_session(day)


class AlwaysOpen(Venue):
    """A venue that never closes: every calendar day is a session, and its close is the hour of settlement."""

    is_always_open = True

    def __init__(self, name: str, zone: str, close: time) -> None:
        super().__init__(name, zone)
        self._close = close

    def is_session(self, day: date) -> bool:
        return True

    def regular_hours(self, day: date) -> tuple[int, int]:
        return self.trade_date_bounds(day)

    def close_ns(self, day: date) -> int:
        return self.session_time_ns(day, self._close)

    def is_trading(self, ts: int) -> bool:
        return True
