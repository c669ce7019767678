"""Tables as CSV, in which text stays text when a spreadsheet opens it."""

import csv
import gzip
import shutil
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile
from typing import TextIO

from despd_stream.views.tables.rows import Row

# A spreadsheet runs a cell that begins with one of these as a formula, unless an apostrophe comes first.
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n")
GUARD = "'"


def open_text(path: Path, mode: str) -> TextIO:
    if path.suffix.lower() == ".gz":
        # Digits compress little better at higher levels, which are much slower.
        return gzip.open(path, mode + "t", compresslevel=2, encoding="utf-8", newline="")  # type: ignore[return-value]
    return path.open(mode, encoding="utf-8", newline="")  # type: ignore[return-value]


class CsvTable:
    """Writes rows as they come. `columns` are the heading of a table that gets none."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path = path
        self._empty_heading = columns
        self._columns: dict[str, None] = {}
        self._file = open_text(path, "w")

    def add(self, rows: list[Row]) -> None:
        for row in rows:
            if not row.keys() <= self._columns.keys():
                self._widen(row)
            csv.writer(self._file).writerow([_cell(row.get(name)) for name in self._columns])
        self._file.flush()

    def close(self) -> None:
        if not self._columns:
            csv.writer(self._file).writerow(self._empty_heading)
        self._file.close()

    def _widen(self, row: Row) -> None:
        """Add a row's new columns to the header, and rewrite the earlier rows with empty cells for them.

        After the first row this is rare: it happens if the published percentiles changed during the exported period.
        """
        had, self._columns = len(self._columns), self._columns | dict.fromkeys(row)
        with TemporaryFile("w+", encoding="utf-8", newline="") as earlier:
            if had:
                self._file.close()
                with open_text(self._path, "r") as written:
                    next(written)
                    shutil.copyfileobj(written, earlier)
                earlier.seek(0)
                self._file = open_text(self._path, "w")
            writer = csv.writer(self._file)
            writer.writerow(self._columns)
            writer.writerows(cells + [""] * (len(self._columns) - had) for cells in csv.reader(earlier))


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith((*_FORMULA_MARKS, GUARD)):
        return GUARD + value
    if isinstance(value, bool):
        return str(value).lower()
    return value.isoformat(timespec="microseconds") if isinstance(value, datetime) else value
