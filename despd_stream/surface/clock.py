"""The trading clock, which measures time by the variance that is expected in it.

One unit is an ordinary day, from one close to the next. A night counts for a part of it and the session for the rest,
most of that early. A weekend day or a holiday adds a little.
"""

import math
from bisect import bisect_left
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

from despd_stream.market.calendar import NS_PER_DAY
from despd_stream.market.venue import SATURDAY, Venue

# The rate of variance through a session is a constant, plus a burst that fades from the open and one that builds up
# to the close. Each burst has its share of the session's variance, and its length as a share of the session.
_OPENING_SHARE, _OPENING_LENGTH = 0.53, 0.22
_CLOSING_SHARE, _CLOSING_LENGTH = 0.05, 0.05


class ClockParts(NamedTuple):
    """A stretch of time as numbers of sessions, of nights and of closed days, each of which may be a fraction."""

    sessions: float
    nights: float
    closed_days: float


class TradingClock(NamedTuple):
    """A venue's clock, with the weights of a night and of a closed day as shares of an ordinary day.

    A venue that never closes has no nights, and its Saturdays and Sundays count as the closed days.
    """

    venue: Venue
    night: float
    closed_day: float

    @staticmethod
    def usual(venue: Venue) -> "TradingClock":
        """Return the clock with usual weights, for when there is no surface to learn them from."""
        return TradingClock(venue, 0.0, 0.6) if venue.is_always_open else TradingClock(venue, 0.4, 0.1)

    def days(self, start_ns: int, end_ns: int) -> float:
        """Return the time between two instants in ordinary days."""
        year = _year_of(start_ns)
        return self.weigh(position(self.venue, year, end_ns)) - self.weigh(position(self.venue, year, start_ns))

    def share(self, now_ns: int, horizon_ns: int, settlement_ns: int) -> float:
        """Return the share, from 0 to 1, of the variance up to settlement that is expected to accrue by the horizon."""
        if horizon_ns >= settlement_ns:
            return 1.0
        if horizon_ns <= now_ns:
            return 0.0
        return self.days(now_ns, horizon_ns) / self.days(now_ns, settlement_ns)

    def weigh(self, parts: ClockParts) -> float:
        return (1 - self.night) * parts.sessions + self.night * parts.nights + self.closed_day * parts.closed_days


def positions(venue: Venue, instants: list[int]) -> list[ClockParts]:
    """Return the trading-clock position of each of some ascending instants, all measured from the same origin."""
    year = _year_of(instants[0])
    return [position(venue, year, ts) for ts in instants]


@lru_cache(maxsize=4096)
def position(venue: Venue, year: int, ts: int) -> ClockParts:
    """Return the sessions, nights and closed days up to an instant, from an origin that depends only on `year`."""
    if venue.is_always_open:
        weeks, days = divmod((ts - 4 * NS_PER_DAY) / NS_PER_DAY, 7)  # The epoch was four days before a Monday.
        return ClockParts(SATURDAY * weeks + min(days, SATURDAY), 0.0, 2 * weeks + max(days - SATURDAY, 0.0))
    day = venue.session_on_or_before(venue.local(ts).date())
    if ts < venue.regular_hours(day)[0]:
        day = venue.previous_session(day)
    opens, closes = venue.regular_hours(day)[0], venue.close_ns(day)
    count = bisect_left(_sessions(venue, day.year), day)
    count += sum(len(_sessions(venue, each)) for each in range(year, day.year))
    count -= sum(len(_sessions(venue, each)) for each in range(day.year, year))
    closed = (day - date(year, 1, 1)).days - count
    if ts <= closes:
        return ClockParts(count + _through_session((ts - opens) / (closes - opens)), count, closed)
    following = venue.next_session(day)
    share = (ts - closes) / (venue.regular_hours(following)[0] - closes)
    return ClockParts(count + 1, count + share, closed + share * ((following - day).days - 1))


def _through_session(elapsed: float) -> float:
    """Return the share of a session's variance that has passed when this share of its time has."""
    opening = math.expm1(-elapsed / _OPENING_LENGTH) / math.expm1(-1 / _OPENING_LENGTH)
    closing = math.expm1(elapsed / _CLOSING_LENGTH) / math.expm1(1 / _CLOSING_LENGTH)
    return _OPENING_SHARE * opening + _CLOSING_SHARE * closing + (1 - _OPENING_SHARE - _CLOSING_SHARE) * elapsed


@lru_cache(maxsize=512)
def _sessions(venue: Venue, year: int) -> list[date]:
    days = (date(year, 1, 1) + timedelta(days=offset) for offset in range(366))
    return [day for day in days if day.year == year and venue.is_session(day)]


def _year_of(ts: int) -> int:
    return (date(1970, 1, 1) + timedelta(days=ts // NS_PER_DAY)).year
