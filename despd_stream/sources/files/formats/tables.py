"""A table of text cells, whichever format it came from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property

import polars as pl

from despd_stream.errors import FileError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.text import tidy

LINE = "line"
SAMPLE_ROWS = 200
_CHUNK_ROWS = 100_000

Row = tuple[str | None, ...]
Reject = Callable[[int, str], None]


class TextTable(ABC):
    """A table whose cells are read as text. `header` holds the column names, and `titles` the rows above them."""

    name: str
    header: list[str]
    titles: Sequence[list[str]] = ()
    separator: str | None = None

    @abstractmethod
    def chunks(self, columns: Mapping[str, int], reject: Reject) -> Iterator[pl.DataFrame]:
        """Yield the rows: the columns at the given positions, as text under the given names, and LINE."""

    @abstractmethod
    def _first_rows(self) -> pl.DataFrame:
        """Return up to SAMPLE_ROWS rows with every column, as text."""

    @cached_property
    def top(self) -> pl.DataFrame:
        """The first rows, with every column."""
        return self._first_rows()

    @cached_property
    def sample(self) -> list[list[str]]:
        """For each column, the cells of the first rows that are not empty."""
        return [[text for cell in column if (text := tidy(cell))] for column in self.top]

    def cells(self, positions: Sequence[int]) -> list[str]:
        """Return the samples of some columns in one list."""
        return [cell for position in positions for cell in self.sample[position]]

    def look_ahead(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yield the columns at these positions: first for the table's top rows, and then for every chunk of the table.

        A caller that finds its answer in the top rows can stop without reading the whole file.
        """
        columns = {str(index): position for index, position in enumerate(positions)}
        if columns:
            yield self.top.select(**{name: pl.nth(position) for name, position in columns.items()})
            yield from (chunk.drop(LINE) for chunk in self.chunks(columns, ignore))

    def scan(self, positions: Sequence[int]) -> Iterator[set[str]]:
        """Yield the distinct filled cells of some columns: those of the first rows, and then those of each chunk."""
        for chunk in self.look_ahead(positions):
            yield {text for column in chunk for cell in column.unique() if (text := tidy(cell))}

    def first_cells(self, position: int) -> Collection[str]:
        """Return a column's sample or, if it starts with empty cells, the first that are filled."""
        return self.sample[position] or next(filter(None, self.scan([position])), [])


def ignore(line: int, reason: str) -> None:
    """Drop a bad row's report during a look ahead, since the row is reported when the table is really read."""


class FrameTable(TextTable):
    """A Parquet file or a data frame. Its lines are its rows, counted from 1."""

    def __init__(self, name: str, frame: pl.LazyFrame) -> None:
        self.name = name
        schema = frame.collect_schema()
        self.header = [column for column, dtype in schema.items() if _has_text_form(dtype)]
        self._frame = frame.select(pl.selectors.by_name(self.header))

    def chunks(self, columns: Mapping[str, int], reject: Reject) -> Iterator[pl.DataFrame]:
        cells = self._frame.select(**{name: pl.nth(position) for name, position in columns.items()})
        offset = 0
        while (chunk := self._as_text(cells.slice(offset, _CHUNK_ROWS))).height:
            yield chunk.with_row_index(LINE, offset + 1)
            offset += chunk.height

    def _first_rows(self) -> pl.DataFrame:
        return self._as_text(self._frame.head(SAMPLE_ROWS))

    def _as_text(self, rows: pl.LazyFrame) -> pl.DataFrame:
        try:
            return rows.collect().cast(pl.String)
        except pl.exceptions.PolarsError as error:
            raise _damaged(self.name, error) from None


class ParquetTable(FrameTable):
    """A Parquet file as a table, read in chunks from disk."""

    def __init__(self, document: Document) -> None:
        self._file = document.on_disk()
        try:
            super().__init__(document.name, pl.scan_parquet(str(self._file.path), glob=False, hive_partitioning=False))
        except pl.exceptions.PolarsError as error:
            raise _damaged(document.name, error) from None


class WiderTable(TextTable):
    """A table with added columns that each hold one value, such as those that folders named `name=value` give."""

    def __init__(self, table: TextTable, constants: Mapping[str, str]) -> None:
        self.name, self.titles, self.separator = table.name, table.titles, table.separator
        self.header = [*table.header, *constants]
        self._table = table
        self._values = dict(enumerate(constants.values(), len(table.header)))

    def chunks(self, columns: Mapping[str, int], reject: Reject) -> Iterator[pl.DataFrame]:
        own = {name: position for name, position in columns.items() if position not in self._values}
        added = {name: pl.lit(self._values[position]) for name, position in columns.items() if name not in own}
        for chunk in self._table.chunks(own or {"any": 0}, reject):
            yield chunk.with_columns(**added).select(LINE, *columns)

    def _first_rows(self) -> pl.DataFrame:
        return self._table.top.with_columns(pl.lit(value).alias(f"\0{key}") for key, value in self._values.items())


def _has_text_form(dtype: pl.DataType) -> bool:
    return not dtype.is_nested() and dtype not in (pl.Binary, pl.Object, pl.Duration)


def _damaged(name: str, error: Exception) -> FileError:
    return FileError(f"{name}: is truncated or damaged ({str(error).splitlines()[0]})")
