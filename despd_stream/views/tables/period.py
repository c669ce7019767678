"""The time range of `despd export`."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone

from despd_stream.errors import DespdError

_EARLIEST_ZONE = timezone(timedelta(hours=14))


@dataclass(frozen=True)
class Period:
    """Both ends are included. One without an offset is on the clock of each result's own venue."""

    start: datetime | None = None
    end: datetime | None = None

    @classmethod
    def parse(cls, start: str | None, end: str | None) -> "Period":
        first, last = _moment("--from", start, time.min), _moment("--to", end, time.max)
        if first and last and (first.tzinfo is None) == (last.tzinfo is None) and first > last:
            raise DespdError(f"--from {start} is later than --to {end}")
        return cls(first, last)

    def __contains__(self, as_of: datetime) -> bool:
        return not self.begins_after(as_of) and (self.end is None or as_of <= _on_clock_of(as_of, self.end))

    def begins_after(self, as_of: datetime) -> bool:
        return self.start is not None and as_of < _on_clock_of(as_of, self.start)

    @property
    def earliest_seconds(self) -> float:
        """The earliest Unix time at which the period can begin at any venue, or 0 if the period has no start."""
        return self.start.replace(tzinfo=self.start.tzinfo or _EARLIEST_ZONE).timestamp() if self.start else 0.0


def _on_clock_of(as_of: datetime, moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=as_of.tzinfo)


def _moment(flag: str, text: str | None, clock: time) -> datetime | None:
    if text is None:
        return None
    with suppress(ValueError):
        return datetime.combine(date.fromisoformat(text.strip()), clock)
    try:
        return datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise DespdError(
            f"{flag} {text!r} is not a date or time such as 2025-05-02, 2025-05-02T09:30 or 2025-05-02T13:30Z"
        ) from None
