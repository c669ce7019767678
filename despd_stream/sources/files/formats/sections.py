"""Tables in sections, where a heading row gives the expiry or the right of the rows below it.

Bloomberg, thinkorswim and many hand-made sheets have this form. It is rewritten as a plain table with more columns, in
which every row keeps its line number.
"""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

from despd_stream.sources.files.dates import dates_in
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.delimited import DelimitedTable, split_line
from despd_stream.sources.files.headings import meanings
from despd_stream.text import tidy

_RIGHT = re.compile(r"(call|put)s?(?: options)?(?::? for .*)?:?", re.IGNORECASE)
_COMMENT = re.compile(r"^#|as of|download|updated|generated|quote|trade date|snapshot", re.IGNORECASE)
_MOST_CELLS_IN_A_HEADING = 2


def without_sections(table: DelimitedTable, document: Document, is_known: Callable[[str], bool]) -> DelimitedTable:
    """Return the table with a column for what its heading rows say, or unchanged if it has none."""
    names = _section_columns(table)
    if not names:
        return table
    document.check_size()
    lines = b"".join(document.blocks(1 << 22)).decode().split("\n")
    separator, width, start = table.separator, len(table.header), len(table.titles)
    section = dict.fromkeys(names, "")
    for number, line in enumerate(lines):
        cells = [tidy(cell) for cell in split_line(line, separator)]
        if said := _heading(cells):
            section |= {name: f'"{value}"' for name, value in said.items() if name in section}
            lines[number] = line if number < start else ""
        elif number > start and (cells[:width] == table.header or cells in table.titles or not any(cells)):
            lines[number] = ""
        elif number >= start and len(cells) >= width and not any(cells[width:]):
            own = line.rsplit(separator, len(cells) - width)[0]
            lines[number] = separator.join([own, *(names if number == start else section.values())])
    content = "\n".join([*lines, ""]).encode()
    return DelimitedTable(replace(document, opener=partial(io.BytesIO, content), path=None), is_known)


def _section_columns(table: DelimitedTable) -> list[str]:
    """Return the columns that the table lacks and that headings between its rows give. Titles and footers give none."""
    lacking = {"expiry", "right"}.difference(*map(meanings, table.header))
    if not lacking or len(table.header) <= _MOST_CELLS_IN_A_HEADING:
        return []
    found: set[str] = set()
    waiting: set[str] = set()
    for line in table.first_lines[len(table.titles) + 1 :]:
        cells = split_line(line, table.separator)
        filled = islice(filter(tidy, cells), _MOST_CELLS_IN_A_HEADING + 1)
        if len(list(filled)) > _MOST_CELLS_IN_A_HEADING:
            found |= waiting
        else:
            waiting |= _heading([tidy(cell) for cell in cells]).keys()
    return sorted(found & lacking)


def _heading(cells: list[str]) -> dict[str, str]:
    """Return the expiry and the right that a row gives, if it is a heading."""
    filled = [cell for cell in cells if cell]
    text = " ".join(filled)
    if len(filled) > _MOST_CELLS_IN_A_HEADING or _COMMENT.search(text):
        return {}
    said = {"expiry": dates[0]} if (dates := dates_in(text)) else {}
    return said | ({"right": right[1]} if (right := _RIGHT.fullmatch(text)) else {})
