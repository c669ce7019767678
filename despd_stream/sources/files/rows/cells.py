"""Converts the columns of a chunk of rows, and remembers which rows failed and why."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.tables import Row
from despd_stream.sources.files.numbers import HIGHEST_PRICE, parse_price
from despd_stream.sources.files.options import DecimalMark
from despd_stream.sources.files.text import tidy

Value = TypeVar("Value")


class Cells:
    """`problems` maps the position of each bad row to the first thing found wrong with it."""

    def __init__(self, chunk: pl.DataFrame) -> None:
        self._chunk = chunk
        self.problems: dict[int, str] = {}

    def fault(self, rows: NDArray[np.bool_], reason: str) -> None:
        for position in np.flatnonzero(rows).tolist():
            self.problems.setdefault(position, reason)

    def good(self) -> NDArray[np.bool_]:
        good = np.ones(self._chunk.height, bool)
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

    def prices(self, name: str, decimal: DecimalMark) -> NDArray[np.float64]:
        """Return a column of prices, with 0 where there is none."""
        if decimal == "point":
            cells = self._chunk[name]
            plain = cells.cast(pl.Float64, strict=False)
            if plain.null_count() > cells.null_count():
                cells = cells.str.strip_chars(' "').replace("", None)
                plain = cells.cast(pl.Float64, strict=False)
            values = plain.fill_null(0).to_numpy()
            if plain.null_count() == cells.null_count() and values.min() >= 0 and values.max() <= HIGHEST_PRICE:
                return values

        def parse(row: Row) -> float:
            with about(name):
                return parse_price(tidy(row[0]), decimal)

        prices, codes = self.convert([name], parse, 0.0)
        return np.nan_to_num(prices)[codes]

    def _distinct(self, names: Sequence[str]) -> tuple[list[Row], NDArray[np.intp]]:
        if not names:
            return [()], np.zeros(self._chunk.height, np.intp)
        cells = self._chunk.select(names)
        first = cells.with_row_index("row").select(pl.col("row").first().over(names)).to_series().to_numpy()
        is_first = first == np.arange(len(first))
        return cells.filter(is_first).rows(), (np.cumsum(is_first) - 1)[first]
