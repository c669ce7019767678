"""Tables in sections, where a heading row gives the expiry or the right of the rows below it.

Bloomberg, thinkorswim and many hand-made sheets have this form. It is rewritten as a plain table with more columns, in
which every row keeps its line number.
"""

import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from despd_stream.errors import FileError
from despd_stream.sources.files.dates import MONTH_NAME, dates_in
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.delimited import DelimitedTable, split_line
from despd_stream.sources.files.formats.tables import TextTable, WiderTable
from despd_stream.sources.files.headings import meanings
from despd_stream.sources.files.rows.contracts import is_symbol
from despd_stream.text import tidy

_RIGHT = re.compile(r"(call|put)s?(?: options)?(?::? for .*)?:?", re.IGNORECASE)
_COMMENT = re.compile(r"^#|as of|download|updated|generated|quote|trade date|snapshot", re.IGNORECASE)
_EXPIRY = re.compile(r"expir|maturit", re.IGNORECASE)
_PART_OF_A_DATE = re.compile(rf"{MONTH_NAME}\W*\d|\d\W*{MONTH_NAME}", re.IGNORECASE)
_NUMBER = re.compile(r"\W*\d[\d.,' ]*(?:[CP]|\W*)")
_MOST_CELLS_IN_A_HEADING = 2


def without_sections(table: DelimitedTable, document: Document, is_known: Callable[[str], bool]) -> TextTable:
    """Return the table with a column for what its heading rows say, or unchanged if it has none."""
    sparse = _sparse_expiries(table)
    names = _section_columns(table, sparse is not None)
    if not names:
        right = _RIGHT.fullmatch(document.sheets[0]) if document.sheets else None
        is_needed = not any("right" in meanings(name) for name in table.header)
        return WiderTable(table, {"right": right[1]}) if right and is_needed else table
    document.check_size()
    lines = b"".join(document.blocks(1 << 22)).decode().split("\n")
    separator, width, start = table.separator, len(table.header), len(table.titles)
    section = dict.fromkeys(names, "")
    for number, line in enumerate(lines):
        cells = [tidy(cell) for cell in split_line(line, separator)]
        if said := _heading(cells):
            section |= {name: f'"{value}"' for name, value in said.items() if name in section}
            lines[number] = line if number < start else ""
        elif number == start:
            header = ["section" if place == sparse else name for place, name in enumerate(table.header)]
            lines[number] = separator.join(f'"{name}"' for name in (*header, *names))
        elif number > start and (cells[:width] == table.header or cells in table.titles or not any(cells)):
            lines[number] = ""
        elif number > start and len(cells) >= width and not any(cells[width:]):
            if sparse is not None and dates_in(cells[sparse]):
                section["expiry"] = f'"{cells[sparse]}"'
            lines[number] = separator.join([line.rsplit(separator, len(cells) - width)[0], *section.values()])
    content = "\n".join([*lines, ""]).encode()
    return DelimitedTable(replace(document, opener=partial(io.BytesIO, content), path=None), is_known)


def _sparse_expiries(table: DelimitedTable) -> int | None:
    """Return the column of expiries, if only the first row of each section has a whole date there."""
    place = next((place for place, name in enumerate(table.header) if "expiry" in meanings(name)), None)
    if place is None:
        return None
    counts = Counter(table.sample[place])
    dated = sum(count for cell, count in counts.items() if dates_in(cell))
    first = split_line(next(filter(tidy, table.first_lines[len(table.titles) + 1 :]), ""), table.separator)
    starts_dated = "expiry" in _heading(list(map(tidy, first))) or dates_in("".join(first[place : place + 1]))
    return place if starts_dated and 2 * dated < table.top.height - 2 else None


def _section_columns(table: DelimitedTable, has_sparse_expiries: bool) -> list[str]:
    """Return the names of the columns that the table lacks but its section headings supply.

    Raises FileError if the headings seem to separate expiries but give no complete dates.
    """
    lacking = {"expiry", "right"}.difference(*map(meanings, table.header))
    found = {"expiry"} if has_sparse_expiries else set()
    if not lacking or len(table.header) <= _MOST_CELLS_IN_A_HEADING:
        return sorted(found)
    waiting: set[str] = set()
    vague = []
    strikes = [place for place, name in enumerate(table.header) if "strike" in meanings(name)]
    for line in table.first_lines[len(table.titles) + 1 :]:
        cells = split_line(line, table.separator)
        if not _may_be_heading(cells) or any(_NUMBER.fullmatch("".join(cells[at : at + 1])) for at in strikes):
            # A heading counts only once quotes follow it, since a footer may have a date too.
            found |= waiting & lacking
        elif said := _heading([tidy(cell) for cell in cells]):
            waiting |= said.keys()
        elif _PART_OF_A_DATE.search(line) and not _COMMENT.search(line) and not any(map(is_symbol, cells)):
            vague.append(next(filter(None, map(tidy, cells))))
    if "expiry" in lacking - found and not any(is_symbol(cells[-1]) for cells in table.sample if cells):
        if len(set(vague)) > 1:
            raise FileError(
                f"{table.name}: its heading rows, such as {vague[0]!r} and {vague[1]!r}, seem to separate expiries "
                "but give no whole dates; write them as 2025-05-16, or save each expiry in a file of its own"
            )
        titles = [" ".join(row) for row in table.titles if "expiry" in _heading(row)]
        if any(_EXPIRY.search(title) and len(dates_in(title)) == 1 for title in titles):
            found.add("expiry")
    return sorted(found)


def _may_be_heading(cells: list[str]) -> bool:
    """Tell whether a row could be a section heading: it has only a few different cells, or it has no number."""
    return len(set(cells) - {""}) <= _MOST_CELLS_IN_A_HEADING or not any(map(_NUMBER.fullmatch, cells))


def _heading(cells: list[str]) -> dict[str, str]:
    """Return the expiry and the right that a row gives, if it is a heading."""
    text = " ".join(dict.fromkeys(filter(None, cells)))
    if not _may_be_heading(cells) or _COMMENT.search(text) or any(map(is_symbol, cells)):
        return {}
    dates = dates_in(text)
    right = _RIGHT.fullmatch(text.replace(dates[0], "").strip(" -,") if dates else text)
    return ({"expiry": dates[0]} if dates else {}) | ({"right": right[1]} if right else {})
