"""Reads numbers as people and spreadsheets write them, with either decimal mark, digit groups and currencies."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse, islice

from despd_stream.errors import FileError
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.options import DecimalMark

HIGHEST_PRICE = 1e9
BILLION = 10**9

_FEW_CHUNKS = 2
_FEWEST_NINES = 99_999
_LARGEST = (2**31, 2**32, 2**63, 2**64, 2**63 / BILLION, 3.4028235e38, 1.7976931e308)
_NOTHING = frozenset({"", ".", "-", "--", "---", "–", "—", "n/a", "n.a.", "na", "#n/a", "<na>", "nan", "null", "none"})
_GROUPED_BY_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3})")
_CURRENCY = re.compile(r"^(?:(?:US)?\$|[€£₹₩]) ?| ?(?:[$€]|USD|EUR)$")
_FORMS: dict[DecimalMark, re.Pattern[str]] = {
    # India groups the digits above the thousands in twos.
    "point": re.compile(
        r"[+-]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|\d+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
    ),
    "comma": re.compile(r"[+-]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d*)?|,\d+)(?:[eE][+-]?\d+)?"),
}


def parse_number(text: str, decimal: DecimalMark) -> float:
    """Return a tidy cell's number, or NaN if it says that there is none. Raises ValueError for anything else."""
    digits = _GROUPED_BY_SPACE.sub("", _CURRENCY.sub("", text))
    if digits.lower() in _NOTHING:
        return math.nan
    if _FORMS[decimal].fullmatch(digits):
        value = float(digits.replace(",", "") if decimal == "point" else digits.replace(".", "").replace(",", "."))
        if math.isfinite(value):
            return value
    raise ValueError(f"{text!r} is not a number")


def parse_price(text: str, decimal: DecimalMark) -> float:
    """Return a tidy cell's price, or NaN for none. Raises ValueError unless it is a number from 0 to a billion."""
    value = parse_number(text, decimal)
    if value < 0:
        raise ValueError(f"{text!r} is negative")
    if value > HIGHEST_PRICE:
        raise ValueError(f"{text!r} is too large for a price")
    return value


def is_placeholder(value: float) -> bool:
    """Tell whether a number is a feed's placeholder for no price: -1, a row of nines, or its type's largest value."""
    digits = f"{abs(value):.2f}".rstrip("0").replace(".", "")
    are_nines = set(digits) == {"9"} and (value < 0 or value >= _FEWEST_NINES)
    return value == -1 or are_nines or any(math.isclose(abs(value), most, rel_tol=1e-7) for most in _LARGEST)


def readings(text: str) -> dict[DecimalMark, float]:
    """Return a cell's value under each decimal mark that can read it."""
    values = {}
    for decimal in _FORMS:
        try:
            values[decimal] = parse_number(text, decimal)
        except ValueError:
            continue
    return values


def find_decimal_mark(table: TextTable, positions: Sequence[int]) -> DecimalMark:
    """Return the table's decimal mark, as shown by cells such as 12,5 or 1,234.5.

    A cell such as 1,234 is ambiguous and does not count.
    """
    doubtful = None
    # Whole numbers alone, such as billionths, must not cost a pass through a long file where points are the rule.
    for cells in islice(table.scan(positions), _FEW_CHUNKS if table.separator in (",", None) else None):
        votes: Counter[DecimalMark] = Counter()
        for text in filterfalse(str.isdigit, cells):
            values = readings(text)
            if len(values) == 1:
                votes.update(list(values))
            elif values and abs(values["point"] - values["comma"]) > 0:
                doubtful = text
        if votes:
            return "comma" if votes["comma"] > votes["point"] else "point"
    if doubtful and table.separator not in (",", None):
        raise FileError(
            f"{table.name}: cannot tell whether {doubtful!r} has a decimal mark or a thousands separator; "
            "pass --decimal point or --decimal comma"
        )
    return "point"
