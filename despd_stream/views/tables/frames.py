"""Turns the rows of a table into a polars frame, or writes them as Parquet."""

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from despd_stream.views.tables.rows import Kind, Row, kinds

BATCH_ROWS = 10_000

_TYPES: dict[Kind, pl.DataType] = {
    "text": pl.String(),
    "time": pl.Datetime("us", "UTC"),
    "date": pl.Date(),
    "flag": pl.Boolean(),
    "count": pl.Int64(),
    "number": pl.Float64(),
    "curve": pl.List(pl.Float64),
}


def schema(type: str, columns: Iterable[str]) -> dict[str, pl.DataType]:
    """Return the polars type of each of these columns in a table of this type."""
    return {name: _TYPES[kinds(type).get(name, "number")] for name in columns}


def to_frame(type: str, rows: list[Row]) -> pl.DataFrame:
    """Make a frame of rows. With no rows, it still has the columns that every table of this type has."""
    names = [name for row in rows for name in row] or [name for name, kind in kinds(type).items() if kind != "curve"]
    columns = dict.fromkeys(names)
    return pl.DataFrame({name: [row.get(name) for row in rows] for name in columns}, schema(type, columns))


class ParquetWriter:
    """Writes a table as Parquet. The file is whole only once it is closed.

    Until then the rows wait in parts on disk, so that memory stays flat.
    """

    def __init__(self, path: Path, type: str) -> None:
        self._file = path.open("wb")
        self._type = type
        self._folder = TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent)
        self._parts: list[Path] = []
        self._rows: list[Row] = []

    def add(self, rows: list[Row]) -> None:
        self._rows += rows
        if len(self._rows) >= BATCH_ROWS:
            self._spill()

    def close(self) -> None:
        with self._file, self._folder:
            if self._rows or not self._parts:
                self._spill()
            pl.concat([pl.scan_parquet(part, glob=False) for part in self._parts], how="diagonal").sink_parquet(
                self._file
            )

    def _spill(self) -> None:
        self._parts.append(Path(self._folder.name, f"{len(self._parts)}.parquet"))
        with self._parts[-1].open("wb") as part:
            to_frame(self._type, self._rows).write_parquet(part)
        self._rows = []
