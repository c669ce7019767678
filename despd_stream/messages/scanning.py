"""Reads plain JSON batches into packed ticks in compiled code, with no Python object for each event.

A plain batch is an array of flat objects in ASCII without escapes, whose contracts are named by their parts and whose
numbers have at most 15 digits. Only a faultless one is accepted, and it is read as `decode` would read it. Any other
record is left to `decode`.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from despd_stream.estimator.arrays import Integers
from despd_stream.jit import lean_kernel
from despd_stream.messages.events import EARLIEST_YEAR, LATEST_YEAR, MAX_EVENTS_PER_RECORD, MAX_PRICE, MAX_RECORD_BYTES
from despd_stream.messages.quick import read_maturity
from despd_stream.messages.ticks import PACKED, Kind, Maturity, PackedTicks

Text = NDArray[np.uint8]

# A shorter record is read sooner than the call is made.
_FEWEST_BYTES = 500
_SHORTEST_EVENT_BYTES = 64

_NAMES = b"type ts root expiry strike right bid ask underlying price symbol quote heartbeat C P null true false".split()
_TYPE, _TS, _ROOT, _EXPIRY, _STRIKE, _RIGHT, _BID, _ASK, _UNDERLYING, _PRICE, _SYMBOL = range(11)
_QUOTE, _HEARTBEAT, _CALL, _PUT, _NULL = range(11, 16)
_LENGTHS = np.array([len(name) for name in _NAMES])
_LETTERS = np.array([list(name.ljust(_LENGTHS.max(), b'"')) for name in _NAMES], np.uint8)
# A name is told by its first two characters, of which one may be the closing quotation mark.
_BY_START = np.full((256, 256), -1, np.int8)
_BY_START[_LETTERS[:, 0], _LETTERS[:, 1]] = range(len(_NAMES))
_OF_QUOTE, _OF_UNDERLYING, _OF_HEARTBEAT = map(int, (Kind.QUOTE, Kind.UNDERLYING, Kind.HEARTBEAT))

_STAMP, _OFFSET = (np.frombuffer(pattern, np.uint8) for pattern in (b"0000-00-00T00:00:00", b"00:00"))
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MOST_DIGITS = 15


def scan(record: bytes) -> tuple[Maturity, PackedTicks] | None:
    """Return the maturity and the ticks of a plain batch, or None for any other record."""
    if not _FEWEST_BYTES <= len(record) <= MAX_RECORD_BYTES:
        return None
    ticks = np.empty(min(len(record) // _SHORTEST_EVENT_BYTES, MAX_EVENTS_PER_RECORD), PACKED)
    # No loop passes a zero byte, so none has to watch for the end.
    count, root, expiry = _scan(np.frombuffer(record + b"\0", np.uint8), np.empty((_SYMBOL + 1, 2), np.int64), ticks)
    if count and (maturity := _maturity(record[root[0] : root[1]], record[expiry[0] : expiry[1]])):
        return maturity, ticks[:count]
    return None


def warm_up() -> None:
    scan(bytes(_FEWEST_BYTES))


@lru_cache(maxsize=8192)
def _maturity(root: bytes, expiry: bytes) -> Maturity | None:
    try:
        return read_maturity(root.decode(), expiry.decode())
    except ValueError:
        return None


@lean_kernel
def _scan(text: Text, spans: Integers, ticks: PackedTicks) -> tuple[int, tuple[int, int], tuple[int, int]]:
    """Parse a JSON batch into `ticks`. Return the number of ticks, and the spans of the root and the expiry.

    The number is 0 if the batch is not in the plain form that this scanner accepts.
    """
    root = expiry = 0, 0
    at, count = _skip_space(text, 0), 0
    while count < len(ticks) and _at(text, at) == (ord(",") if count else ord("[")):
        at = _find_fields(text, _skip_space(text, at + 1), spans)
        if at < 0 or not _convert(text, spans, ticks, count):
            break
        own_root, own_expiry = _inside(text, spans, _ROOT), _inside(text, spans, _EXPIRY)
        if count == 0:
            root, expiry = own_root, own_expiry
        if not (_are_equal(text, root, own_root) and _are_equal(text, expiry, own_expiry)):
            break
        at, count = _skip_space(text, at), count + 1
        if _at(text, at) == ord("]") and _skip_space(text, at + 1) == len(text) - 1:
            return count, root, expiry
    return 0, root, expiry


@lean_kernel
def _find_fields(text: Text, at: int, spans: Integers) -> int:
    """Put the span of each known field's value into `spans`. Return the place after the object, or -1 on a fault."""
    for field in range(len(spans)):
        spans[field, 0] = spans[field, 1] = 0
    opening = ord("{")
    while _at(text, at) == opening:
        key = _skip_space(text, at + 1)
        key_end = _end_of_value(text, key)
        colon = _skip_space(text, key_end)
        if _at(text, key) != ord('"') or key_end == key or _at(text, colon) != ord(":"):
            return -1
        start, field = _skip_space(text, colon + 1), _name(text, (key + 1, key_end - 1))
        end = _end_of_value(text, start)
        if end == start:
            return -1
        if 0 <= field < len(spans) and spans[field, 1] == 0:
            spans[field, 0], spans[field, 1] = start, end
        elif 0 <= field < len(spans) or not _is_value(text, start, end):
            return -1
        at, opening = _skip_space(text, end), ord(",")
        if _at(text, at) == ord("}"):
            return at + 1
    return -1


@lean_kernel
def _convert(text: Text, spans: Integers, ticks: PackedTicks, place: int) -> bool:
    """Convert one scanned event to a tick, write it to `ticks[place]`, and return whether the event is valid."""
    tick, kind = ticks[place], _name(text, _inside(text, spans, _TYPE))
    tick["ts"] = _nanoseconds(text, _inside(text, spans, _TS))
    tick["contract"] = tick["bid"] = tick["ask"] = tick["level"] = 0.0
    price = _price(text, spans, _PRICE)
    if tick["ts"] < 0 or spans[_SYMBOL, 1]:
        return False
    if kind != _QUOTE:
        tick["kind"], tick["level"] = (_OF_UNDERLYING, price) if kind == _UNDERLYING else (_OF_HEARTBEAT, 0.0)
        is_sound = price > 0 if kind == _UNDERLYING else kind == _HEARTBEAT and not spans[_PRICE, 1]
        for field in range(_STRIKE, _PRICE):
            is_sound &= spans[field, 1] == 0
        return bool(is_sound)
    strike, right = _price(text, spans, _STRIKE), _name(text, _inside(text, spans, _RIGHT))
    level = _price(text, spans, _UNDERLYING) if spans[_UNDERLYING, 1] else 0.0
    tick["kind"], tick["contract"], tick["level"] = _OF_QUOTE, strike if right == _CALL else -strike, level
    tick["bid"], tick["ask"] = _price(text, spans, _BID), _price(text, spans, _ASK)
    are_numbers = strike > 0 and not math.isnan(tick["bid"] + tick["ask"] + level)
    return bool(are_numbers and right in (_CALL, _PUT) and not spans[_PRICE, 1])


@lean_kernel
def _at(text: Text, place: int) -> int:
    """Return the byte at a place. An unsigned index needs no check for wrapping, which saves a third of the time."""
    return text[np.uint64(place)]  # type: ignore[no-any-return]


@lean_kernel
def _skip_space(text: Text, at: int) -> int:
    while _at(text, at) <= ord(" ") and _at(text, at) in (ord(" "), ord("\n"), ord("\r"), ord("\t")):
        at += 1
    return at


@lean_kernel
def _end_of_value(text: Text, start: int) -> int:
    """Return the end of the plain string, bare word or number at `start`, or `start` if there is none."""
    at = start + 1
    if _at(text, start) == ord('"'):
        while ord(" ") <= _at(text, at) <= ord("~") and _at(text, at) != ord('"') and _at(text, at) != ord("\\"):
            at += 1
        return at + 1 if _at(text, at) == ord('"') else start
    at = start
    while ord("-") <= _at(text, at) <= ord("9") or ord("a") <= _at(text, at) <= ord("z"):
        at += 1
    return at


@lean_kernel
def _is_value(text: Text, start: int, end: int) -> bool:
    unsigned = start + (_at(text, start) == ord("-"))
    return bool(_at(text, start) == ord('"') or _number(text, unsigned, end) >= 0 or _name(text, (start, end)) >= _NULL)


@lean_kernel
def _inside(text: Text, spans: Integers, field: int) -> tuple[int, int]:
    """Return the span of a field's string without its quotation marks, or (0, 0) if it is no string."""
    start, end = spans[field, 0], spans[field, 1]
    return (start + 1, end - 1) if _at(text, start) == ord('"') else (0, 0)


@lean_kernel
def _name(text: Text, span: tuple[int, int]) -> int:
    """Return the place in `_NAMES` of the text in a span, or -1."""
    start, length = span[0], span[1] - span[0]
    name = _BY_START[_at(text, start), _at(text, start + 1)] if length > 0 else -1
    is_same = name >= 0 and _LENGTHS[name] == length
    for i in range(length if is_same else 0):
        is_same &= _at(text, start + i) == _LETTERS[name, i]
    return name if is_same else -1


@lean_kernel
def _are_equal(text: Text, one: tuple[int, int], other: tuple[int, int]) -> bool:
    equal = one[1] - one[0] == other[1] - other[0]
    for i in range(one[1] - one[0] if equal else 0):
        equal &= _at(text, one[0] + i) == _at(text, other[0] + i)
    return equal


@lean_kernel
def _price(text: Text, spans: Integers, field: int) -> float:
    """Return a field's price: 0 for null, and NaN for anything that is no price."""
    number = _number(text, spans[field, 0], spans[field, 1])
    if number <= MAX_PRICE:
        return number
    return 0.0 if _name(text, (spans[field, 0], spans[field, 1])) == _NULL else math.nan


@lean_kernel
def _number(text: Text, start: int, end: int) -> float:
    """Return an unsigned decimal, or NaN. Both sides of the division are exact, so it rounds correctly."""
    digits, scale, point = 0, 1.0, -1
    if not 0 < end - start <= _MOST_DIGITS:
        return math.nan
    for at in range(start, end):
        if ord("0") <= _at(text, at) <= ord("9"):
            digits, scale = 10 * digits + _at(text, at) - ord("0"), scale * 10 if point > 0 else scale
        elif _at(text, at) == ord(".") and point < 0 and start < at < end - 1:
            point = at
        else:
            return math.nan
    has_leading_zero = _at(text, start) == ord("0") and end - start > 1 and point != start + 1
    return math.nan if has_leading_zero else digits / scale


@lean_kernel
def _nanoseconds(text: Text, span: tuple[int, int]) -> int:
    """Return an RFC 3339 time in nanoseconds, rounded to the microsecond, or -1 if it is none."""
    start, end = span
    if not (end - start > len(_STAMP) and _follows(text, start, _STAMP)):
        return -1
    at, fraction, unit = start + len(_STAMP), 0, 10**9
    if _at(text, at) == ord("."):
        at += 1
        while ord("0") <= _at(text, at) <= ord("9") and unit > 1:
            unit //= 10
            at, fraction = at + 1, fraction + unit * _digits(text, at, 1)
        if unit == 10**9:
            return -1
    ahead = 0
    if end - at == 1 + len(_OFFSET) and _at(text, at) in (ord("+"), ord("-")) and _follows(text, at + 1, _OFFSET):
        ahead = _minutes(text, at + 1)
    elif not (end - at == 1 and _at(text, at) == ord("Z")):
        return -1
    days = _days(_digits(text, start, 4), _digits(text, start + 5, 2), _digits(text, start + 8, 2))
    minutes, seconds = _minutes(text, start + 11), _digits(text, start + 17, 2)
    if min(days, minutes, ahead) < 0 or seconds > 59:
        return -1
    minutes += 1440 * days + (ahead if _at(text, at) == ord("-") else -ahead)
    return (60 * minutes + seconds) * 10**9 + (fraction + 500) // 1000 * 1000


@lean_kernel
def _follows(text: Text, start: int, pattern: Text) -> bool:
    """Tell whether the text from `start` on matches a pattern, in which a zero stands for any digit."""
    follows = True
    for i in range(len(pattern)):
        found = _at(text, start + i)
        follows &= ord("0") <= found <= ord("9") if pattern[i] == ord("0") else found == pattern[i]
    return follows


@lean_kernel
def _digits(text: Text, start: int, count: int) -> int:
    value = 0
    for at in range(start, start + count):
        value = 10 * value + int(_at(text, at)) - ord("0")
    return value


@lean_kernel
def _minutes(text: Text, start: int) -> int:
    """Parse the HH:MM at `start`, and return it in minutes, or -1 if it is invalid."""
    hours, minutes = _digits(text, start, 2), _digits(text, start + 3, 2)
    return 60 * hours + minutes if hours < 24 and minutes < 60 else -1


@lean_kernel
def _days(year: int, month: int, day: int) -> int:
    """Return the number of days from 1970-01-01 to a date, or -1 if the date is invalid or out of range.

    Among the years allowed, 2100 is the only multiple of four that is not a leap year.
    """
    if not (EARLIEST_YEAR + 1 < year < LATEST_YEAR - 1 and 1 <= month <= 12):
        return -1
    is_leap = year % 4 == 0 and year != 2100
    if not 1 <= day <= _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (is_leap and month == 2):
        return -1
    leap_days = (year - 1969) // 4 - (year > 2100) + (is_leap and month > 2)
    return int(365 * (year - 1970) + leap_days + _DAYS_BEFORE[month - 1] + day - 1)
