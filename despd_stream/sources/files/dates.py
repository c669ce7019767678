"""Dates and times as people and spreadsheets write them. What could mean two things is never guessed."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import NamedTuple, get_args
from zoneinfo import ZoneInfo

from despd_stream.errors import FileError
from despd_stream.market.calendar import NS_PER_DAY, clock_ns, from_ns
from despd_stream.market.venue import Venue
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.options import DateOrder, ReadOptions

_FIRST_YEAR, _LAST_YEAR = 1970, 2099
_EXCEL_EPOCH = datetime(1899, 12, 30)
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Beside English, the spellings of German, French, Spanish, Italian and Portuguese that begin differently.
_MONTH_NAMES = (
    "jan ene gen", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai mag", "jun juin giu",
    "jul juil lug", "aug aoû ago", "sep set", "oct okt ott out", "nov", "dec dez déc dic",
)  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_FILLER = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|as|às|de|of|on|t|st|nd|rd|th|um|à|[年月日]")
_ZONES = {
    name: zone
    for zone, names in {
        "UTC": "z utc gmt",
        "America/New_York": "et est edt",
        "America/Chicago": "ct cst cdt",
        "America/Denver": "mt mst mdt",
        "America/Los_Angeles": "pt pst pdt",
        "Europe/London": "bst",
        "Europe/Paris": "cet cest mez mesz",
        "Asia/Kolkata": "ist",
        "Asia/Hong_Kong": "hkt",
        "Asia/Seoul": "kst",
        "Asia/Tokyo": "jst",
    }.items()
    for name in names.split()
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d|\d{8}T\d{4}")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?![\d:]|[.,]\d)"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?(?: ?(?P<offset>[+-]\d\d:?(?:\d\d)?))?"
)
_NAMED_OFFSET = re.compile(r"(?:gmt|utc) ?([+-]\d\d?(?::?\d\d)?)")
_DATE_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_T ](\d\d)[-_:.h]?(\d\d)(?:[-_:.]?(\d\d))?)?(?!\d)"
)
MONTH_NAME = rf"(?<![^\W\d_])(?:{'|'.join(_MONTHS)})[^\W\d_]*"
_DATE_IN_TEXT = re.compile(
    r"(?<![\d.])(?:(?:19|20)\d\d(?:\d{4}|[-_./ ]\d\d?[-_./ ]\d\d?)|\d\d?([-_./])\d\d?\1(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-_ ]?{MONTH_NAME}[-_ ,.']*(?:\d{{4}}|\d\d)"
    rf"|{MONTH_NAME}[-_ .]*\d\d?(?:st|nd|rd|th)?[-_ ,']+(?:\d{{4}}|\d\d))(?!\d)",
    re.IGNORECASE,
)
_WINTER_TIMES = frozenset({"est", "cst", "mst", "pst", "cet", "mez"})
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
# A count since 1970 that has passed through a float. With fewer digits, a spreadsheet has rounded the seconds away.
_EXPONENT = re.compile(r"\d\.\d{9,18}[eE]\+?(?:0?9|1[258])")
_YEAR_LAST = re.compile(r"(?:[^\W\d]+,? )?\d\d? ?(?P<mark>[-/. ]) ?\d\d? ?(?P=mark) ?(?P<last>\d{4}|\d\d)\b")


class _YearError(ValueError):
    """A date is well written, but its year is out of range."""


class Moment(NamedTuple):
    """What a cell says: a day, a time of day (with the zone, if it names one), or both."""

    day: date | None
    clock: time | None


When = tuple[date, time | None]
"""A moment whose day is known."""


def parse_moment(text: str, order: DateOrder | None) -> Moment:
    """Parse a tidied cell as a date, a time of day or both. Raises ValueError if it holds neither.

    `order` tells the day from the month in dates like 01/02/2024.
    """
    try:
        moment = _parse(text, order)
    except (ValueError, OverflowError):
        moment = Moment(None, None)
    if moment.day and moment.day.year == _EXCEL_EPOCH.year:
        # A spreadsheet keeps a bare time of day as a time on its day zero.
        moment = Moment(None, moment.clock)
    if moment == (None, None):
        raise ValueError(f"{text!r} is not a date or time" if text else "is missing")
    if moment.day and not _FIRST_YEAR <= moment.day.year <= _LAST_YEAR:
        raise _YearError(f"{text!r} is not a date in the years {_FIRST_YEAR} to {_LAST_YEAR}")
    return moment


def parse_day(text: str, order: DateOrder | None) -> date:
    """Read the date in a tidy cell. Raises ValueError if it has none."""
    day = parse_moment(text, order).day
    if day is None:
        raise ValueError(f"{text!r} is not a date")
    return day


def parse_session(text: str, order: DateOrder | None, venue: Venue, zone: tzinfo | None = None) -> date:
    """Parse an expiry or the date of a close, and return the date. Raises ValueError if that fails.

    Programs also write these dates as instants, in any time zone, so instants are accepted too.
    """
    day, clock = parse_day(text, order), parse_moment(text, order).clock
    if clock is None or (clock == time(0) and not clock.tzinfo) or not (zone := clock.tzinfo or zone):
        return day
    ts = clock_ns(day, clock, zone)
    at_venue = venue.local(ts).date()
    if ts % NS_PER_DAY == 0:
        return from_ns(ts, UTC).date()
    if (clock.hour, clock.minute) not in ((0, 0), (23, 59)):
        return at_venue
    if at_venue != day and ts == venue.close_ns(at_venue):
        raise ValueError(f"{text!r} could be the date {day}, or the close of {at_venue} in {venue.city}")
    return day


def parse_flag(flag: str, text: str, order: DateOrder | None) -> When:
    """Read the date, and perhaps the time, given with a flag."""
    try:
        order = order or order_shown([text])
        return parse_day(text, order), parse_moment(text, order).clock
    except _YearError:
        raise FileError(f"{flag} {text}: the year must be from {_FIRST_YEAR} to {_LAST_YEAR}") from None
    except ValueError:
        raise FileError(f"{flag} {text}: write it as 2024-01-31 or '2024-01-31 15:45'") from None


def as_of_for(file_name: str, options: ReadOptions) -> When | None:
    """Return the date and time that `--as-of` gives, or None. `--as-of filename` takes them from the file's name."""
    if options.as_of != "filename":
        return parse_flag("--as-of", options.as_of, options.date_order) if options.as_of else None
    found = _DATE_IN_NAME.findall(file_name.rpartition("/")[2]) or _DATE_IN_NAME.findall(file_name)[-1:]
    if not found and (day := day_in_name(file_name.rpartition("/")[2], (), options.date_order)):
        return day, None
    if len(found) != 1:
        raise FileError(f"{file_name}: --as-of filename needs a name with one date, such as spx_2024-01-31.csv")
    year, month, day, *clock = found[0]
    return parse_flag(f"{file_name}: --as-of", f"{year}-{month}-{day} {':'.join(filter(None, clock))}".strip(), None)


def dates_in(text: str) -> list[str]:
    """Return the parts of a name or a heading that are written like dates."""
    return [match[0].replace("_", "-") for match in _DATE_IN_TEXT.finditer(text)]


def day_in_name(name: str, siblings: Iterable[str], order: DateOrder | None) -> date | None:
    """Return the one date in the name of a file or sheet. The names of its siblings may show the order of its parts."""
    if len(dates := dates_in(name)) != 1:
        return None
    order = order or order_shown([*dates, *(text for sibling in siblings for text in dates_in(sibling))])
    if not order and len(set(_readings(dates[0]).values())) > 1:
        raise FileError(f"cannot tell day from month in the name {name!r}; pass --date-order dmy or --date-order mdy")
    try:
        return parse_day(dates[0], order)
    except ValueError:
        return None


def find_date_order(table: TextTable, positions: Sequence[int]) -> DateOrder | None:
    """Return the order of day and month in these columns' dates, or None if no date depends on the order.

    The order is taken from a date that can be read in only one way. Raises FileError if all dates are ambiguous.
    """
    doubtful = None
    for cells in table.scan(positions):
        if order := order_shown(cells):
            return order
        doubtful = doubtful or next((text for text in sorted(cells) if len(set(_readings(text).values())) > 1), None)
        if cells and not any(map(_YEAR_LAST.match, cells)):
            break
    if doubtful:
        raise FileError(
            f"{table.name}: cannot tell day from month in {doubtful!r}; pass "
            + " or ".join(
                f"--date-order {order} (for {day:%d %B %Y})" for order, (day, _) in _readings(doubtful).items()
            )
        )
    return None


def order_that_gives(cells: Iterable[str], days: set[date]) -> DateOrder | None:
    """Return the only order under which the cells name the given days, such as the expiries in option symbols."""
    readings = [reading for text in cells if (reading := _readings(text))]
    orders: tuple[DateOrder, ...] = get_args(DateOrder)
    fitting = [order for order in orders if all(order in each and each[order].day in days for each in readings)]
    return fitting[0] if len(fitting) == 1 else None


def order_shown(cells: Iterable[str]) -> DateOrder | None:
    """Return the order of day and month under which all the dates can be read, or None unless there is exactly one."""
    possible = [set(readings) for text in cells if (readings := _readings(text))]
    common = set.intersection(*possible) if possible else set()
    return common.pop() if len(common) == 1 else None


def _readings(text: str) -> dict[DateOrder, Moment]:
    readings: dict[DateOrder, Moment] = {}
    if match := _YEAR_LAST.match(text):
        for order in _usual_orders(match["mark"], len(match["last"]) == 2):
            try:
                readings[order] = parse_moment(text, order)
            except ValueError:
                continue
    return readings


def _usual_orders(mark: str, short_year: bool) -> tuple[DateOrder, ...]:
    if mark == ".":
        return ("dmy",)
    return ("mdy", "dmy", "ymd") if mark == "-" and short_year else ("mdy", "dmy")


def _parse(text: str, order: DateOrder | None) -> Moment:
    if _NUMBER.fullmatch(text):
        return _from_number(text.replace(",", "."))
    if _EXPONENT.fullmatch(text):
        return _from_number(f"{Decimal(text):f}")
    if _ISO.match(text):
        try:
            return _split(datetime.fromisoformat(text))
        except ValueError:
            pass
    return _from_words(text.lower(), order)


def _split(moment: datetime) -> Moment:
    return Moment(moment.date(), moment.timetz())


def _from_number(text: str) -> Moment:
    """Parse a number as a spreadsheet's serial date, a compact date such as 20240131, or a Unix time.

    The number of digits before the decimal point tells these forms apart.
    """
    whole, _, fraction = text.partition(".")
    match len(whole):
        case 5:
            return _split(_EXCEL_EPOCH + timedelta(seconds=round(float(text) * 86_400)))
        case 6 | 8 if not fraction.strip("0"):
            return Moment(date.fromisoformat(whole if len(whole) == 8 else "20" + whole), None)
        case 12 | 14:
            return _split(datetime.fromisoformat(f"{whole[:8]}T{whole[8:]}"))
        case 10 | 13 | 16 | 19:
            microseconds = int((whole + fraction).ljust(16, "0")[:16])
            return _split(_UNIX_EPOCH + timedelta(microseconds=microseconds))
    raise ValueError(text)


def _from_words(text: str, order: DateOrder | None) -> Moment:
    zone: tzinfo | None = None
    if named := _NAMED_OFFSET.search(text):
        zone, text = _offset(named[1]), text.replace(named[0], " ")
    clock = _CLOCK.search(text)
    if clock:
        zone, text = _offset(clock["offset"]) if clock["offset"] else zone, text.replace(clock[0], " ")
    if ":" in text:
        raise ValueError(text)
    month, fold = None, 0
    for word in re.findall(r"[^\W\d_]+", text):
        if word in _ZONES:
            # In the hour that repeats when clocks go back, the name of winter time means the second pass.
            zone, fold = zone or ZoneInfo(_ZONES[word]), int(word in _WINTER_TIMES)
        elif not month and (word[:4] in _MONTHS or word[:3] in _MONTHS):
            month = _MONTHS.get(word[:4]) or _MONTHS[word[:3]]
        elif not _FILLER.fullmatch(word):
            raise ValueError(word)
    numbers = re.findall(r"\d+", text)
    day = _day(numbers, month, order) if numbers or month else None
    return Moment(day, _clock(clock, zone).replace(fold=fold) if clock else None)


def _day(numbers: list[str], month: int | None, order: DateOrder | None) -> date:
    if month:
        day, year = reversed(numbers) if numbers and len(numbers[0]) == 4 else numbers
    elif len(numbers) == 1:
        return date.fromisoformat(numbers[0])
    elif len(numbers[0]) == 4 or order == "ymd":
        year, month_text, day = numbers
        month = int(month_text)
    else:
        first, second, year = numbers
        if order is None and int(first) != int(second) and max(int(first), int(second)) <= 12:
            raise ValueError("day and month cannot be told apart")
        day_first = order == "dmy" if order else int(first) > 12
        day, month = (first, int(second)) if day_first else (second, int(first))
    century = 0 if len(year) != 2 else 2000 if int(year) < _FIRST_YEAR % 100 else 1900
    return date(century + int(year), month, int(day))


def _clock(match: re.Match[str], zone: tzinfo | None) -> time:
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    microsecond = int((match["fraction"] or "").ljust(6, "0")[:6])
    return time(hour, int(match["minute"]), int(match["second"] or 0), microsecond, zone)


def _offset(text: str) -> tzinfo:
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    return timezone(timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if text[0] == "-" else 1))
