"""CSV and its relatives: finds the separator and the header, and splits rows into cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice

import polars as pl

from despd_stream.errors import FileError
from despd_stream.sources.files.errors import CutShortError, WrongKindError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.tables import LINE, SAMPLE_ROWS, Reject, TextTable, ignore
from despd_stream.text import LONGEST_LINE, TOO_LONG, tidy

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 22
_MOST_TITLE_ROWS = 50
_MOST_LINES_IN_A_CELL = 20
_TOO_LONG = TOO_LONG.decode().rstrip()
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19]")


class DelimitedTable(TextTable):
    """A CSV file as a table. Its header is the line near the top with the most names that pass `is_known`."""

    separator: str

    def __init__(self, document: Document, is_known: Callable[[str], bool]) -> None:
        self.name = document.name
        self._document = document
        lines = _first_lines(document)
        header_index, self.separator = _find_header(lines[:_MOST_TITLE_ROWS], is_known)
        self.titles = [[tidy(cell) for cell in split_line(line, self.separator)] for line in lines[:header_index]]
        self.header = [tidy(cell) for cell in split_line(lines[header_index], self.separator)]
        self._first_line = header_index + 2
        self.first_lines = lines
        self._head = lines[header_index + 1 :][:SAMPLE_ROWS]
        widths = Counter(len(split_line(line, self.separator)) for line in self._head if self.separator in line)
        self._widest = max(len(self.header), max(widths, key=widths.__getitem__, default=0))
        while self.header and not self.header[-1]:
            self.header.pop()

    def chunks(self, columns: Mapping[str, int], reject: Reject) -> Iterator[pl.DataFrame]:
        line, before = 1, b""
        for block in self._document.blocks(_BLOCK_BYTES):
            while line < self._first_line and block:
                block, line = block.partition(b"\n")[2], line + 1
            if not block:
                continue
            if not block.endswith(b"\n"):
                self._check_last_line((before + block).decode().split("\n"), line)
                block += b"\n"
            before = block
            chunk = self._split_regular(block, line, columns)
            if chunk is None:
                lines = block.decode().split("\n")[:-1]
                chunk = self._split_carefully(lines, line, columns, reject)
                line += len(lines)
            else:
                line += chunk.height
                chunk = self._without_blank_rows(chunk, block)
            if chunk.height:
                yield chunk

    def _first_rows(self) -> pl.DataFrame:
        columns = {str(position): position for position in range(len(self.header))}
        return self._split_carefully(self._head, self._first_line, columns, ignore).drop(LINE)

    def _check_last_line(self, lines: list[str], number: int) -> None:
        """Raise FileError if the file is truncated in the middle of its last row.

        Unlike a footer, a truncated row begins in the same way as the line before it.
        """
        before, line = ["", *lines][-2:]
        start, start_before = line[:1], before[:1]
        is_row = start.strip() and (start == start_before or (start.isdigit() and start_before.isdigit()))
        if is_row and len(split_line(line, self.separator)) < len(self.header):
            raise FileError(
                f"{self.name}: is truncated in the middle of line {number}; fetch it again or remove that line"
            )

    def _split_regular(self, block: bytes, first_line: int, columns: Mapping[str, int]) -> pl.DataFrame | None:
        """Split a block at full speed, provided that every line has the header's cells and none hides a separator."""
        separator = self.separator.encode()
        marks = block.translate(None, bytes(set(range(256)) - set(separator + b'"\n')))
        if b'"' in marks:
            marks = marks.replace(b'""', b"")
        row = separator * (len(self.header) - 1) + b"\n"
        if marks != row * (len(marks) // len(row)):
            return None
        cells = pl.scan_csv(block, has_header=False, separator=self.separator, quote_char=None, infer_schema=False)
        chunk = cells.select(**{name: pl.nth(position) for name, position in columns.items()}).collect()
        return chunk.with_row_index(LINE, first_line)

    def _without_blank_rows(self, chunk: pl.DataFrame, block: bytes) -> pl.DataFrame:
        """Drop rows of bare separators, which a spreadsheet writes for its empty rows."""
        if all(column.has_nulls() for column in chunk.drop(LINE)):
            return chunk.filter(
                pl.Series([bool(line.strip(self.separator.encode())) for line in block.split(b"\n")[:-1]])
            )
        return chunk

    def _split_carefully(
        self, lines: list[str], first_line: int, columns: Mapping[str, int], reject: Reject
    ) -> pl.DataFrame:
        width, rows = len(self.header), []
        for number, text in self._join_broken_cells(lines, first_line):
            if text == _TOO_LONG:
                reject(number, f"is longer than the limit of {LONGEST_LINE:,} bytes")
                continue
            cells = split_line(text, self.separator)
            if not any(map(tidy, cells)):
                continue
            # A cell too many or too few shifts its neighbours, which would then be read as one another.
            if not width <= len(cells) <= self._widest or any(map(tidy, cells[width:])):
                reject(number, f"has {len(cells)} cells where the header has {width}")
            else:
                rows.append((number, *(cells[position] for position in columns.values())))
        return pl.DataFrame(rows, schema={LINE: pl.UInt32, **dict.fromkeys(columns, pl.String)}, orient="row")

    def _join_broken_cells(self, lines: list[str], first_line: int) -> Iterator[tuple[int, str]]:
        """Rejoin a row with a line break inside quotes, without letting a stray quote swallow the rows after it."""
        index = 0
        while index < len(lines):
            text, end = lines[index], index + 1
            if text.count('"') % 2:
                following = enumerate(lines[end : end + _MOST_LINES_IN_A_CELL], end + 1)
                closed = next((after for after, line in following if line.count('"') % 2), None)
                if closed and not self._looks_whole(lines[end]):
                    text, end = " ".join(lines[index:closed]), closed
            yield first_line + index, text
            index = end

    def _looks_whole(self, line: str) -> bool:
        return line.count(self.separator) >= len(self.header) - 1


def _first_lines(document: Document) -> list[str]:
    text = b"".join(islice(document.blocks(_HEAD_BYTES), 2)).decode()
    if not text.strip():
        raise CutShortError(f"{document.name}: the file is empty")
    if text.startswith(_TOO_LONG):
        raise WrongKindError(f"{document.name}: its first line is longer than the limit of {LONGEST_LINE:,} bytes")
    if len(_CONTROL_CHARACTERS.findall(text)) > len(text) / 25:
        raise WrongKindError(f"{document.name}: is binary, and not Parquet, Excel, DBN or an archive")
    return text.split("\n")


def _find_header(lines: Iterable[str], is_known: Callable[[str], bool]) -> tuple[int, str]:
    def merit(candidate: tuple[int, str, str]) -> tuple[int, int]:
        cells = split_line(*candidate[1:])
        return sum(map(is_known, set(cells))), sum(map(bool, cells))

    candidates = ((index, line, separator) for index, line in enumerate(lines) for separator in _SEPARATORS)
    index, _, separator = max(candidates, key=merit)
    return index, separator


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into its cells, which may be quoted."""
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
