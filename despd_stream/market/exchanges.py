"""Venues whose days and hours come from exchange-calendars. It brings pandas along, so it is loaded on first use."""

from collections.abc import Mapping
from datetime import date, time
from functools import cache
from typing import Any, NamedTuple

from despd_stream.market.calendar import NS_PER_SECOND, clock_ns, from_ns
from despd_stream.market.venue import DAY, SATURDAY, Venue

_YEARS_LOADED_AT_ONCE = 8
_EARLIEST, _LATEST = date(1968, 1, 1), date(2199, 12, 31)
# Orders rest in the book, and quotes are sent, in the auctions around the regular hours.
_AUCTION_NS = 3600 * NS_PER_SECOND


class _TradingDay(NamedTuple):
    """The opening and closing instants of one trading day."""

    open: int
    close: int
    is_cut_short: bool = False


class _Years(NamedTuple):
    """The sessions of several years, and the first and last of their days for which the calendar knows holidays."""

    sessions: dict[date, _TradingDay]
    known_from: date
    known_until: date


class Exchange(Venue):
    """A venue with the days and hours of an exchange-calendars calendar.

    In years for which the calendar has no holidays, every weekday counts as a session.

    Args:
        code: The calendar, such as XLON.
        hours: The opening and the official close, where they are not the calendar's.
        overrun_minutes: How long the options trade on after the close.
        evening: The time from which trading belongs to the next session.
        night_ends: The end of a night session that starts at `evening` and that the calendar leaves out.
        special_sessions: The opening and close of sessions on weekends and holidays, which the calendar leaves out.
    """

    def __init__(
        self,
        name: str,
        zone: str,
        code: str,
        *,
        hours: tuple[time, time] | None = None,
        overrun_minutes: int = 0,
        evening: time | None = None,
        night_ends: time | None = None,
        special_sessions: Mapping[date, tuple[time, time]] | None = None,
    ) -> None:
        super().__init__(name, zone, evening)
        self._code, self._hours, self._night_ends = code, hours, night_ends
        self._overrun_ns = overrun_minutes * 60 * NS_PER_SECOND
        self._special_sessions = {
            day: _TradingDay(clock_ns(day, opens, self.zone), clock_ns(day, closes, self.zone))
            for day, (opens, closes) in (special_sessions or {}).items()
        }

    def is_session(self, day: date) -> bool:
        return self._listed(day) is not None

    def knows_holidays(self, day: date) -> bool:
        years = _years(self._code, day.year // _YEARS_LOADED_AT_ONCE)
        return years.known_from <= day <= years.known_until

    def session_time_ns(self, day: date, clock: time) -> int:
        ts, session = super().session_time_ns(day, clock), self._listed(day)
        return min(ts, session.close) if session and session.is_cut_short else ts

    def regular_hours(self, day: date) -> tuple[int, int]:
        day = self.session_on_or_before(day)
        if self._hours:
            opens, closes = (self.session_time_ns(day, clock) for clock in self._hours)
        else:
            session = self._listed(day)
            assert session
            opens, closes, _ = session
        return opens, closes + self._overrun_ns

    def close_ns(self, day: date) -> int:
        return self.regular_hours(day)[1] - self._overrun_ns

    def is_trading(self, ts: int) -> bool:
        moment = self.local(ts)
        if self._evening and self._night_ends and not self._night_ends < moment.time() < self._evening:
            return self.is_session(moment.date() - DAY * (moment.time() < self._evening))
        session = self._listed(self.trade_date(ts))
        return session is not None and session.open - _AUCTION_NS <= ts <= session.close + self._overrun_ns

    def _listed(self, day: date) -> _TradingDay | None:
        return self._special_sessions.get(day) or _years(self._code, day.year // _YEARS_LOADED_AT_ONCE).sessions.get(
            day
        )


@cache
def exchange(code: str) -> Exchange:
    """Return the venue of any calendar. Raises KeyError for a code that is not one."""
    if code not in codes():
        raise KeyError(code)
    calendar = _calendar(code)
    # Where a session opens on the evening before its date, as futures' do, the trade date turns then.
    evening = calendar.open_times[-1][1] if calendar.open_offset < 0 else None
    return Exchange(code, str(calendar.tz), code, evening=evening)


def codes() -> list[str]:
    """Return the names of all calendars."""
    import exchange_calendars

    return list(exchange_calendars.get_calendar_names())


def _calendar(code: str, first: date | None = None, last: date | None = None) -> Any:
    import exchange_calendars

    return exchange_calendars.get_calendar(code, start=first, end=last)


@cache
def _years(code: str, block: int) -> _Years:
    """Load the sessions of one block of years. Building a calendar is slow, so only the blocks in use are built."""
    earliest = first = date(max(block * _YEARS_LOADED_AT_ONCE, 1), 1, 1)
    latest = last = date(min((block + 1) * _YEARS_LOADED_AT_ONCE - 1, 9999), 12, 31)
    try:
        calendar = _calendar(code, first, last) if first >= _EARLIEST and last <= _LATEST else None
    except ValueError:  # The block reaches beyond the years that the calendar covers.
        calendar = None
    if calendar is None:
        lowest, highest = (default := _calendar(code)).bound_min(), default.bound_max()
        earliest, latest = lowest.date() if lowest else _EARLIEST, highest.date() if highest else _LATEST
        # A block that lies wholly outside the calendar still takes its hours from the nearest year.
        start = max(earliest, min(first, latest - 365 * DAY))
        calendar = _calendar(code, start, min(latest, max(last, start + 365 * DAY)))
    cut_short = {day.date() for day in calendar.early_closes}
    sessions = {
        day.date(): _TradingDay(opens.value, closes.value, day.date() in cut_short)
        for day, opens, closes in zip(calendar.sessions, calendar.opens, calendar.closes, strict=True)
    }
    usual_day, usual = next((day, each) for day, each in reversed(sessions.items()) if not each.is_cut_short)
    hours = [from_ns(ts, calendar.tz) for ts in usual[:2]]
    for day in (first + offset * DAY for offset in range((last - first).days + 1)):
        if not earliest <= day <= latest and day.weekday() < SATURDAY:
            opens, closes = (clock_ns(day + (at.date() - usual_day), at.time(), calendar.tz) for at in hours)
            sessions[day] = _TradingDay(opens, closes)
    return _Years(sessions, earliest, latest)
