"""Converts between instants, which are nanoseconds since the epoch, and the times that a zone's clock shows."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

NEW_YORK = ZoneInfo("America/New_York")
NS_PER_SECOND = 10**9
NS_PER_DAY = 86_400 * NS_PER_SECOND
NS_PER_YEAR = 365 * NS_PER_DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_ns(moment: datetime) -> int:
    """Return the instant of a datetime that has a zone."""
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def from_ns(ts: int, zone: tzinfo = NEW_YORK) -> datetime:
    """Return an instant as a time in a zone, to the microsecond. For people, use the venue's `local`."""
    return (_EPOCH + timedelta(microseconds=int(ts) // 1000)).astimezone(zone)


def clock_ns(day: date, clock: time, zone: tzinfo) -> int:
    """Return the instant at which a zone's clock shows this time on this day."""
    return to_ns(datetime.combine(day, clock, zone))
