"""Horizons as people write them: a length of time, a date, or a date and time."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

from despd_stream.errors import DespdError

FORMS = "a length of time (30m, 2h, 30d, 2w, 1y), a date (2026-10-09) or a date and time (2026-10-09T14:00)"

_SECONDS = {"m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}
_YEARS = range(1971, 2200)
_LONGEST_SECONDS = 100 * _SECONDS["y"]


class HorizonError(DespdError, ValueError):
    """A horizon cannot be read, or the expiries do not reach it. The message gives the forms and the range."""


class ClosingTimes(Protocol):
    """What a horizon needs to know of a venue."""

    zone: ZoneInfo

    def close_ns(self, day: date) -> int: ...


class Horizon(NamedTuple):
    """A horizon that has been read. It has either a `length_ns`, or a `moment` that is a date or a date and time."""

    text: str
    length_ns: int | None = None
    moment: date | datetime | None = None

    def end_ns(self, now_ns: int, venue: ClosingTimes) -> int:
        """Return the instant that the horizon stands for. A date is its close, and a time without a zone is local."""
        if isinstance(self.moment, datetime):
            moment = self.moment if self.moment.tzinfo else self.moment.replace(tzinfo=venue.zone)
            return round(moment.timestamp() * 1e6) * 1000
        if self.moment is not None:
            return venue.close_ns(self.moment)
        return now_ns + (self.length_ns or 0)


def parse_horizon(horizon: str | timedelta | date | datetime) -> Horizon:
    """Read a horizon. Lengths are in calendar time. Raises HorizonError, with the forms, if it cannot be read."""
    if isinstance(horizon, timedelta):
        minutes = horizon / timedelta(minutes=1)
        text = f"{horizon.days}d" if minutes % 1440 == 0 else f"{minutes:.12g}m"
    else:
        text = horizon.isoformat() if isinstance(horizon, date) else str(horizon)
    plain = text.strip()
    if re.fullmatch(r"\d+ ?(M|mo|months?)", plain):
        raise HorizonError(f"the horizon {text!r} seems to mean months; write it in days, as in 90d, for m is minutes")
    if length := re.fullmatch(r"([+-]?\d{1,12}(?:\.\d+)?) ?(min|[mhdwy])", plain.lower()):
        seconds = float(length[1]) * _SECONDS[length[2]]
        if abs(seconds) <= _LONGEST_SECONDS:
            return Horizon(text, length_ns=round(seconds * 1000) * 1_000_000)
    elif re.match(r"\d{4}-\d\d-\d\d", plain) and int(plain[:4]) in _YEARS:
        try:
            return Horizon(text, moment=(date if len(plain) == 10 else datetime).fromisoformat(plain))
        except ValueError:
            pass
    raise HorizonError(f"the horizon {text[:60]!r} cannot be read; write {FORMS}")
