"""Tells when a row's quotes were taken, from its cells, the title rows, or what the user supplied."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, date, time, timedelta, tzinfo
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.market import calendar
from despd_stream.market.venues import US
from despd_stream.sources.files.dates import Moment, When, parse_flag, parse_moment
from despd_stream.sources.files.errors import FileError, about
from despd_stream.sources.files.formats.tables import Row, Table
from despd_stream.sources.files.options import DateOrder, ReadOptions
from despd_stream.sources.files.rows.columns import Columns, plain_name
from despd_stream.sources.files.text import tidy

TIME_COLUMNS = ("time", "date", "downloaded")

_DATE_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_T ](\d\d)[-_:.h]?(\d\d)(?:[-_:.]?(\d\d))?)?(?!\d)"
)
_COMPACT_CLOCK = re.compile(r"(\d\d?)(\d\d)|(\d\d?)(\d\d)(\d\d)")
_FRACTION = r"(\d:\d\d:\d\d)\.([0-9]{1,6})[0-9]*"
_AS_OF_UNUSED = "--as-of is not used where the file gives its own dates"
_MIDNIGHT = time(0)
_LONGEST_DOWNLOAD_NS = 600 * calendar.NS_PER_SECOND


class Stamp(NamedTuple):
    """An instant. If it is the close before a download or a day with no session, that came `delay` seconds later."""

    ts: int
    delay: int = 0


class QuoteTimes:
    """Turns a row's cells under `names` into an instant. `note` is told each assumption that this needs."""

    def __init__(
        self, table: Table, columns: Columns, order: DateOrder | None, options: ReadOptions, note: Callable[[str], None]
    ) -> None:
        self.names = tuple(name for name in TIME_COLUMNS if name in columns)
        self._layout, self._order, self._note = columns.layout, order, note
        positions = columns.of(*self.names)
        self._zone: tzinfo | None = options.zone if options.timezone else None
        self._as_of = _as_of(table.name, options)
        if any(plain_name(table.header[position]).endswith("utc") for position in positions):
            self._zone = UTC
        self._fixed = None if self.names else self._for_whole_file(table)
        # Midnight in every row is how programs write plain dates.
        clocks = (clock for _, clock in self._moments(table, positions) if clock)
        self.has_clock = any(clock.replace(tzinfo=None) != _MIDNIGHT for clock in clocks)
        self._has_fractions = self.has_clock and any(re.search(_FRACTION, cell) for cell in table.sample[positions[0]])
        self._downloaded = "downloaded" in columns or (
            self.has_clock and self._are_downloads(self._moments(table, positions))
        )

    def split_fractions(self, chunk: pl.DataFrame) -> tuple[pl.DataFrame, NDArray[np.int64] | int]:
        """Cut the fractions of a second off the times, as nanoseconds: few distinct times are then left to parse."""
        if not self._has_fractions or self._downloaded:
            return chunk, 0
        cells = chunk[self.names[0]]
        microseconds = cells.str.extract(_FRACTION, 2).str.pad_end(6, "0").cast(pl.Int64).fill_null(0)
        return chunk.with_columns(cells.str.replace(_FRACTION, "$1")), 1000 * microseconds.to_numpy()

    def instant(self, row: Row) -> Stamp:
        """Raises ValueError."""
        if self._fixed is not None:
            return self._fixed
        day, clock = self._moment(row)
        if self._as_of and day != self._as_of[0]:
            self._note(_AS_OF_UNUSED)
        if clock is None or not self.has_clock:
            return self._for_day(day)
        return self._stamp(day, clock) if self._downloaded else Stamp(self._at(day, clock))

    def _moment(self, row: Row) -> When:
        with about("quote time"):
            day, clock = self._parse(tidy(row[0]))
            if day is None and len(row) > 1:
                day = parse_moment(tidy(row[1]), self._order).day
        if day is None and self._as_of:
            day = self._as_of[0]
        if day is None:
            raise ValueError("quote time has no date; pass --as-of DATE")
        return day, clock

    def _parse(self, text: str) -> Moment:
        if self.names == ("time", "date") and text.isdigit():
            if self._layout.clock_in_milliseconds:
                return Moment(None, _clock_after(timedelta(milliseconds=int(text))))
            if match := _COMPACT_CLOCK.fullmatch(text):
                return parse_moment(":".join(filter(None, match.groups())), None)
        return parse_moment(text, self._order)

    def _moments(self, table: Table, positions: list[int]) -> Iterator[When]:
        for chunk in table.look_ahead(positions):
            for row in chunk.unique().iter_rows():
                with suppress(ValueError):
                    yield self._moment(row)

    def _are_downloads(self, moments: Iterable[When]) -> bool:
        """Tell whether there are, for each day, only a few minutes during which nothing was trading."""
        first_by_day: dict[date, int] = {}
        for day, clock in moments:
            if clock:
                ts = self._at(day, clock)
                if US.is_trading(ts) or abs(ts - first_by_day.setdefault(day, ts)) > _LONGEST_DOWNLOAD_NS:
                    return False
        return True

    def _for_whole_file(self, table: Table) -> Stamp:
        given = _time_in_titles(table, self._order) if self._layout.titled else None
        if given and self._as_of:
            self._note(_AS_OF_UNUSED)
        if moment := given or self._as_of:
            day, clock = moment
            return self._for_day(day) if clock is None else self._stamp(day, clock)
        raise FileError(
            f"{table.name}: does not say when its quotes were taken; pass --as-of with the date of a close "
            "(--as-of 2024-01-31), a time (--as-of '2024-01-31 15:45') or the word filename, or name a column "
            "with --column time=NAME"
        )

    def _for_day(self, day: date) -> Stamp:
        session = US.session_on_or_before(day)
        delay = int((day - session).total_seconds())
        if self._layout.clock:
            return Stamp(US.session_time_ns(session, self._layout.clock), delay)
        if self._as_of and self._as_of[0] == day and self._as_of[1] is not None:
            return self._stamp(day, self._as_of[1])
        self._note("dates without a time are taken as that day's close")
        if delay:
            self._note("quotes dated on a weekend or holiday are stamped with the close of the session before")
        return Stamp(US.close_ns(day), delay)

    def _stamp(self, day: date, clock: time) -> Stamp:
        downloaded = self._at(day, clock)
        ts = US.download_stamp(downloaded)
        if ts != downloaded:
            self._note("quotes downloaded outside regular hours are stamped with the last session's close")
        return Stamp(ts, (downloaded - ts) // calendar.NS_PER_SECOND)

    def _at(self, day: date, clock: time) -> int:
        zone = clock.tzinfo or self._zone
        if zone is None:
            self._note("times without a zone are taken as New York's (--timezone names another)")
        return calendar.clock_ns(day, clock, zone or calendar.NEW_YORK)


def _as_of(file_name: str, options: ReadOptions) -> When | None:
    if options.as_of != "filename":
        return parse_flag("--as-of", options.as_of, options.date_order) if options.as_of else None
    found = _DATE_IN_NAME.findall(file_name.rpartition("/")[2]) or _DATE_IN_NAME.findall(file_name)[-1:]
    if len(found) != 1:
        raise FileError(f"{file_name}: --as-of filename needs a name with one date, such as spx_2024-01-31.csv")
    year, month, day, *clock = found[0]
    return parse_flag(f"{file_name}: --as-of", f"{year}-{month}-{day} {':'.join(filter(None, clock))}".strip(), None)


def _time_in_titles(table: Table, order: DateOrder | None) -> When | None:
    """Find the time of a download from Cboe's website. It starts a row, and may have been split at its commas."""
    for row in reversed(table.titles):
        text = " ".join(takewhile(lambda cell: not cell.lower().startswith("bid"), row)).strip()
        try:
            day, clock = parse_moment(re.sub(r"^[A-Za-z ]+:\s*", "", text), order)
        except ValueError:
            continue
        if day:
            return day, clock
    return None


def _clock_after(since_midnight: timedelta) -> time:
    if since_midnight.days:
        raise ValueError("is not a time of day")
    seconds = since_midnight.seconds
    return time(seconds // 3600, seconds // 60 % 60, seconds % 60, since_midnight.microseconds)
