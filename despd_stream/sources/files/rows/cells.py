"""Converts the columns of a chunk of rows, and remembers which rows failed and why."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.tables import Row
from despd_stream.sources.files.numbers import HIGHEST_PRICE, is_placeholder, parse_number
from despd_stream.sources.files.options import DecimalMark
from despd_stream.text import tidy

Value = TypeVar("Value")

_LOWEST_DOUBTFUL = 99_999
_FEWEST_REPEATS = 3


class Cells:
    """Converts the text cells of one chunk into values. `problems` maps each bad row's position to its first fault."""

    def __init__(self, chunk: pl.DataFrame, decimal: DecimalMark, note: Callable[[str], None]) -> None:
        self.chunk, self._decimal, self._note = chunk, decimal, note
        self.problems: dict[int, str] = {}

    def with_column(self, column: pl.Series) -> "Cells":
        """Return a copy of these cells with one column replaced. The copy shares the original's record of bad rows."""
        changed = copy(self)
        changed.chunk = self.chunk.with_columns(column)
        return changed

    def good(self) -> NDArray[np.bool_]:
        """Return a mask of the rows that have no fault."""
        good = np.ones(self.chunk.height, bool)
        good[list(self.problems)] = False
        return good

    def convert(
        self, names: Sequence[str], parse: Callable[[Row], Value], stand_in: Value
    ) -> tuple[list[Value], NDArray[np.intp]]:
        """Parse each distinct combination of cells once. Return the values, and for each row the index of its value.

        Files repeat their contracts and times, so this is fast although `parse` is plain Python.
        """
        rows, codes = self._distinct(names)
        values, reasons = [], {}
        for code, row in enumerate(rows):
            try:
                values.append(parse(row))
            except ValueError as error:
                values.append(stand_in)
                reasons[code] = str(error)
        for position in np.flatnonzero(np.isin(codes, list(reasons))).tolist():
            self.problems.setdefault(position, reasons[codes[position]])
        return values, codes

    def prices(self, name: str, unit: int = 1) -> NDArray[np.float64]:
        """Return a column of prices, with 0 where there is none.

        A placeholder must not make its row a bad one, as the contract's earlier quote would then go on standing.
        """
        values = self._numbers(name)
        is_doubtful = (values < 0) | (values >= _LOWEST_DOUBTFUL * unit)
        if is_doubtful.any():
            doubtful, counts = np.unique(values[is_doubtful], return_counts=True)
            for value, count in zip(doubtful.tolist(), counts.tolist(), strict=True):
                is_code = value < 0 and count >= _FEWEST_REPEATS and (name == "bid" or value.is_integer())
                if is_code or is_placeholder(value):
                    self._note(f"the value {value:.19g} is taken to mean that there is no {name}")
                    values = np.where(values == value, 0, values)
            for rows, fault in ((values < 0, "negative"), (values > HIGHEST_PRICE * unit, "too large for a price")):
                for position in np.flatnonzero(rows).tolist():
                    self.problems.setdefault(position, f"{name} {tidy(self.chunk[name][position])!r} is {fault}")
        return values / unit

    def levels(self, name: str) -> NDArray[np.float64]:
        """Return a column of the underlying's prices, with 0 for a bad cell, which does not make its row a bad one."""
        apart = Cells(self.chunk, self._decimal, self._note)
        levels = apart.prices(name)
        if apart.problems:
            self._note(f"some cells of {name} are not prices; their quotes are read without them")
        return np.where(apart.good(), levels, 0)

    def _numbers(self, name: str) -> NDArray[np.float64]:
        if self._decimal == "point":
            cells = self.chunk[name]
            plain = cells.cast(pl.Float64, strict=False)
            if plain.null_count() > cells.null_count():
                cells = cells.str.strip_chars(' "').replace("", None)
                plain = cells.cast(pl.Float64, strict=False)
            values = plain.fill_null(0).to_numpy()
            if plain.null_count() == cells.null_count() and np.isfinite(values).all():
                return values

        def parse(row: Row) -> float:
            with about(name):
                return parse_number(tidy(row[0]), self._decimal)

        numbers, codes = self.convert([name], parse, 0.0)
        return np.nan_to_num(numbers)[codes]

    def _distinct(self, names: Sequence[str]) -> tuple[list[Row], NDArray[np.intp]]:
        if not names:
            return [()], np.zeros(self.chunk.height, np.intp)
        cells = self.chunk.select(names)
        first = cells.with_row_index("row").select(pl.col("row").first().over(names)).to_series().to_numpy()
        is_first = first == np.arange(len(first))
        return cells.filter(is_first).rows(), (np.cumsum(is_first) - 1)[first]
