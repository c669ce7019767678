"""Tells when a row's quotes were taken, from its cells, the title rows, or what the user supplied."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, time, timedelta
from functools import cache, lru_cache, partial
from itertools import takewhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.errors import FileError
from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND, clock_ns
from despd_stream.market.venue import Venue
from despd_stream.sources.files.dates import Moment, When, as_of_for, parse_moment
from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.tables import Row, TextTable
from despd_stream.sources.files.headings import plain_name
from despd_stream.sources.files.options import DateOrder, ReadOptions
from despd_stream.sources.files.rows.cells import Cells
from despd_stream.sources.files.rows.columns import TIME_COLUMNS, Columns
from despd_stream.sources.files.rows.evidence import FEWEST_TRADES, TableEvidence
from despd_stream.sources.files.rows.repeated_hour import RepeatedHour
from despd_stream.sources.vendors.layouts import OWN_TIMES
from despd_stream.text import tidy

_COMPACT_CLOCK = re.compile(r"(\d\d?)(\d\d)|(\d\d?)(\d\d)(\d\d)")
# Whole seconds and then the microseconds: of a clock, or of a count since 1970.
_FRACTIONS = (r"(\d:\d\d:\d\d)\.([0-9]{1,6})[0-9]*", r"^(1[0-9]{9})([0-9]{6}|[0-9]{3})(?:[0-9]{3})?$")
_ZONES_IN_HEADINGS = {r"(?:utc|gmt)$": "UTC", r"(?:time|timestamp|ts|at)(?:et|est|edt|ny)$": "America/New_York"}
_AS_OF_UNUSED = "--as-of is not used where the file gives its own dates"
_SPECIAL_SESSION = "it has trades on a day off, so its quotes are taken as those of a special session"
_HOUR_UNCLEAR = (
    "quote time is in the hour that repeats when clocks go back, and the order of rows does not show which of the two "
    "hours is meant; write the times with their offset or in UTC"
)
_MIDNIGHT = time(0)
_LONGEST_DOWNLOAD_NS = 600 * NS_PER_SECOND


class Stamp(NamedTuple):
    """The time given to a quote.

    If the quote was moved back to a close, `delay` holds the seconds by which. If its clock time occurs twice because
    the clocks go back, `ts` is the first pass and `repeat` the nanoseconds to the second.
    """

    ts: int
    delay: int = 0
    repeat: int = 0


class QuoteTimes:
    """Reads the quote times of one table, by each venue's clock, and reports every assumption through `note`."""

    def __init__(
        self,
        table: TextTable,
        columns: Columns,
        evidence: TableEvidence,
        options: ReadOptions,
        note: Callable[[str], None],
    ) -> None:
        zone, fetched = options.zone, options.fetched
        as_of = as_of_for(table.name, options) or ((fetched.date(), fetched.timetz()) if fetched else None)
        self._is_live = fetched is not None
        self._names = tuple(name for name in TIME_COLUMNS if name in columns)
        self._layout, self._order, self._as_of, self._note = columns.layout, evidence.order, as_of, note
        self._evidence = evidence
        positions = columns.of(*self._names)
        self._all_moments = partial(self._moments, table, positions)
        headings = [plain_name(table.header[position]) for position in positions]
        named = [name for end, name in _ZONES_IN_HEADINGS.items() if any(re.search(end, each) for each in headings)]
        self._zone = ZoneInfo(name) if (name := self._layout.zone or next(iter(named), None)) else zone
        self._is_one_moment = bool(headings) and (self._layout.one_moment or headings[0] in OWN_TIMES.split())
        self._repeated_hours: dict[int, RepeatedHour] = defaultdict(RepeatedHour)
        self._fixed = None if self._names else self._for_whole_file(table)
        # Midnight in every row is how programs write plain dates, except in a vendor's own times of change.
        clocks = (clock for _, clock in self._all_moments() if clock)
        self.has_clock = (self._is_one_moment and self._layout.one_moment) or any(
            clock.replace(tzinfo=None) != _MIDNIGHT for clock in clocks
        )
        cells = table.sample[positions[0]] if self.has_clock else []
        self._fraction = next((form for form in _FRACTIONS if any(re.search(form, cell) for cell in cells)), None)
        self._are_downloads = cache(self._find_downloads)
        # A file sorted by contract has the same times in every chunk.
        self._instant = lru_cache(maxsize=1 << 16)(self._find_instant)

    def read(
        self, cells: Cells, venue: Venue, contracts: NDArray[np.intp]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return each row's instant and delay. `contracts` numbers the contract of each row."""
        whole, fractions = cells, np.zeros(1, np.int64)
        is_one_moment = self._is_one_moment and contracts.max() + 1 == len(contracts)
        if is_one_moment:
            # The latest time serves for all, also for a contract that has not been quoted yet and has none.
            times = cells.chunk[self._names[0]]
            whole = cells.with_column(times.replace(["0", "0.0"], None).fill_null(strategy="max"))
        elif self._fraction and not self._are_downloads(venue):
            # Without the fractions of a second, few distinct times are left to parse.
            times = cells.chunk[self._names[0]]
            fractions = times.str.extract(self._fraction, 2).str.pad_end(6, "0").cast(pl.Int64).fill_null(0).to_numpy()
            whole = cells.with_column(times.str.replace(self._fraction, "${1}"))
        stamps, codes = whole.convert(self._names, partial(self._instant, venue), Stamp(0))
        instants, delays, repeats = np.array(stamps).T
        ts = instants[codes] + 1000 * fractions
        if is_one_moment:
            # In a reply, one wrong time far ahead would hold the live clock there, so the latest does not count.
            ts[:] = np.sort(ts)[-2:][0] if self._is_live else ts.max()
        elif repeats.any():
            self._order_repeated_hour(cells, ts, repeats[codes], contracts)
        return ts, delays[codes]

    def _order_repeated_hour(
        self, cells: Cells, ts: NDArray[np.int64], repeats: NDArray[np.int64], contracts: NDArray[np.intp]
    ) -> None:
        """Move the rows of the second pass through a repeated hour to their true time, in `ts`."""
        days = ts // (30 * NS_PER_DAY)
        for day in np.unique(days[repeats > 0]).tolist():
            rows = np.flatnonzero((repeats > 0) & (days == day))
            is_second = self._repeated_hours[day].second_pass(ts[rows], contracts[rows], is_newest_first=ts[0] > ts[-1])
            if is_second is None:
                cells.problems |= dict.fromkeys(rows.tolist(), _HOUR_UNCLEAR)
            else:
                ts[rows] += repeats[rows] * is_second
                self._note(
                    "some times fall in the hour that repeats when clocks go back, so the order of rows decides which "
                    "of the two hours is meant"
                )

    def _find_instant(self, venue: Venue, row: Row) -> Stamp:
        """Turn the time cells of one row into its stamp. Raises ValueError."""
        day, clock = self._fixed or self._moment(row)
        if self._as_of and day != self._as_of[0] and not self._is_live:
            self._note(_AS_OF_UNUSED)
        if clock is None or not (self._fixed or self.has_clock or (venue.is_always_open and clock.tzinfo)):
            return self._for_day(venue, day)
        if self._fixed:
            return self._as_stated(venue, day, clock)
        if self._are_downloads(venue):
            return self._download(venue, day, clock)
        ts = self._at(venue, day, clock)
        if clock.tzinfo and not self._layout.ticks and not venue.is_trading(ts):
            self._note(
                f"some times are outside the trading hours of {venue.city}, and are kept as they are; if they are "
                "download times, name their column with --column downloaded=NAME"
            )
        may_repeat = clock.tzinfo is None and not 4 <= clock.hour < 23
        return Stamp(ts, repeat=max(self._at(venue, day, clock.replace(fold=1)) - ts, 0) if may_repeat else 0)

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
        if self._names == ("time", "date") and text.isdigit():
            if self._layout.clock_in_milliseconds:
                return Moment(None, _clock_after(timedelta(milliseconds=int(text))))
            if match := _COMPACT_CLOCK.fullmatch(text):
                return parse_moment(":".join(filter(None, match.groups())), None)
        return parse_moment(text, self._order)

    def _moments(self, table: TextTable, positions: list[int]) -> Iterator[When]:
        for chunk in table.look_ahead(positions):
            for row in chunk.unique().iter_rows():
                with suppress(ValueError):
                    yield self._moment(row)

    def _find_downloads(self, venue: Venue) -> bool:
        """Tell whether the times are those of downloads, which are moved back to the last close.

        Times without a zone are downloads if on each day they span a few minutes in which the venue was closed.
        """
        if "downloaded" in self._names:
            return True
        first_by_day: dict[date, int] = {}
        for day, clock in self._all_moments():
            if clock:
                ts = self._at(venue, day, clock)
                is_long = abs(ts - first_by_day.setdefault(day, ts)) > _LONGEST_DOWNLOAD_NS
                if clock.tzinfo or venue.is_trading(ts) or is_long:
                    return False
        is_day_off = len(first_by_day) == 1 and not venue.is_session(*first_by_day)
        return not (is_day_off and self._evidence.has_moving_quotes)

    def _for_whole_file(self, table: TextTable) -> When:
        given = _time_in_titles(table, self._order) if self._layout.titled else None
        if given and self._as_of and not self._is_live:
            self._note(_AS_OF_UNUSED)
        if moment := given or self._as_of:
            return moment
        raise FileError(
            f"{table.name}: does not say when its quotes were taken; pass --as-of with the date of a close "
            "(--as-of 2024-01-31), a time (--as-of '2024-01-31 15:45') or the word filename, or name a column "
            "with --column time=NAME"
        )

    def _for_day(self, venue: Venue, day: date) -> Stamp:
        session = venue.session_on_or_before(day)
        delay = int((day - session).total_seconds())
        if delay and (traded := self._last_trade_on_day_off(venue, day)):
            self._note(_SPECIAL_SESSION + ", at the time of its last trade")
            return Stamp(traded)
        if self._layout.clock:
            return Stamp(venue.session_time_ns(session, self._layout.clock), delay)
        if self._as_of and self._as_of[0] == day and self._as_of[1] is not None:
            return self._as_stated(venue, day, self._as_of[1])
        close = f" ({venue.local(venue.close_ns(day)):%H:%M} {venue.city})" * venue.is_always_open
        self._note(f"dates without a time are taken as that day's close{close}")
        if delay:
            self._note("quotes dated on a weekend or holiday are stamped with the close of the session before")
        return Stamp(venue.close_ns(day), delay)

    def _as_stated(self, venue: Venue, day: date, clock: time) -> Stamp:
        """Return the stamp for a single time that applies to a whole file.

        The time is treated as that of a download, unless it has a UTC offset and the venue was trading.
        """
        ts = self._at(venue, day, clock)
        is_live = clock.tzinfo and venue.is_trading(ts) and not self._layout.whole_chains
        return Stamp(ts) if is_live else self._download(venue, day, clock)

    def _download(self, venue: Venue, day: date, clock: time) -> Stamp:
        downloaded = self._at(venue, day, clock) - int(self._layout.lag.total_seconds()) * NS_PER_SECOND
        # A reply that is being followed live keeps its time at any hour.
        ts = downloaded if self._is_live else venue.download_stamp(downloaded)
        if ts != downloaded and self._last_trade_on_day_off(venue, venue.local(downloaded).date()):
            self._note(_SPECIAL_SESSION)
            return Stamp(downloaded)
        if ts != downloaded:
            self._note("quotes downloaded outside regular hours are stamped with the last session's close")
        elif self._layout.lag:
            self._note(f"the quotes are taken as delayed by {self._layout.lag.seconds // 60} minutes")
        return Stamp(ts, (downloaded - ts) // NS_PER_SECOND)

    def _last_trade_on_day_off(self, venue: Venue, day: date) -> int | None:
        """Return the time of the file's last trade on a day that the calendar takes as closed, if it has several.

        The evening before a session and the morning of a holiday do not count where the venue usually trades then.
        """
        if venue.is_session(day):
            return None
        trades = [ts for ts in self._evidence.trade_times(venue) if venue.local(ts).date() == day]
        trades = [ts for ts in trades if not venue.is_trading(ts)]
        return trades[-1] if len(trades) >= FEWEST_TRADES else None

    def _at(self, venue: Venue, day: date, clock: time) -> int:
        zone = clock.tzinfo or self._zone
        if zone is None:
            self._note(f"times without a zone are taken as {venue.city} time (--timezone names another)")
        return clock_ns(day, clock, zone or venue.zone)


def _time_in_titles(table: TextTable, order: DateOrder | None) -> When | None:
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
