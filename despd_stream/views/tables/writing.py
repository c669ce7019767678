"""`--out`: a file of results in the form that its ending names."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from despd_stream.errors import DespdError
from despd_stream.messages.results import Result
from despd_stream.views.tables.rows import Row, kinds, rows_of
from despd_stream.views.tables.spreadsheet import CsvTable, open_text

Write = Callable[[Iterable[Result]], None]

# Any ending that promises no other form gets JSON Lines, as /dev/stdout does.
_OTHER_FORMS = (
    *(".xlsx", ".xls", ".ods", ".tsv", ".feather", ".arrow", ".ipc", ".pq", ".h5", ".hdf5", ".pkl", ".db", ".sqlite"),
    *(".html", ".zip", ".zst", ".bz2", ".xz", ".lz4", ".7z", ".tar", ".parquet.gz"),
)


class _TableWriter(Protocol):
    """A file that takes rows: CSV or Parquet."""

    def add(self, rows: list[Row]) -> None: ...

    def close(self) -> None: ...


def is_standard_output(path: Path | None) -> bool:
    return str(path) == "-"


def form_of(path: Path) -> str:
    """Return the file format that a path's suffix names: "csv", "parquet", or "jsonl" for any other suffix."""
    name = path.name.lower()
    if name.endswith(".parquet"):
        return "parquet"
    return "csv" if name.removesuffix(".gz").endswith(".csv") else "jsonl"


def check_ending(path: Path) -> None:
    if path.name.lower().endswith(_OTHER_FORMS):
        raise DespdError(
            f"cannot write {path}: end it in .jsonl, .jsonl.gz, .csv or .parquet, or give - for standard output"
        )


@contextmanager
def open_results(path: Path, type: str = "density", is_durable: bool = False) -> Iterator[Write]:
    """Give a function that writes results to a file. JSON Lines get every result, and a table those of one type.

    Parquet cannot be read until it is closed. With `is_durable` its rows therefore go to `unfinished_table` first.
    """
    check_ending(path)
    if is_durable and form_of(path) == "parquet":
        with _table(unfinished_table(path), type) as write:
            try:
                yield write
            finally:
                finish_table(path, type)
        return
    with _lines(path) if form_of(path) == "jsonl" else _table(path, type) as write:
        yield write


def unfinished_table(path: Path) -> Path:
    """Name the CSV file that holds the rows of a durable Parquet file until that is written."""
    return path.with_name(f"{path.name}.unfinished.csv")


def finish_table(path: Path, type: str = "density") -> None:
    """Write a Parquet file from its unfinished table, less a last row that was cut short, and remove that table."""
    from despd_stream.views.tables.reading import csv_to_parquet

    with _explained(path):
        csv_to_parquet(unfinished_table(path), path, type)
        unfinished_table(path).unlink()


@contextmanager
def _lines(path: Path) -> Iterator[Write]:
    def write(results: Iterable[Result]) -> None:
        if text := "".join(result.model_dump_json() + "\n" for result in results):
            with _explained(path):
                file.write(text)
                file.flush()  # Someone may be following the file.

    with _explained(path):
        file = sys.stdout if is_standard_output(path) else open_text(path, "w")
    try:
        yield write
    finally:
        if file is not sys.stdout:
            with _explained(path):
                file.close()


@contextmanager
def _table(path: Path, type: str) -> Iterator[Write]:
    def write(results: Iterable[Result]) -> None:
        if new := [row for result in results for row in rows_of(type, result)]:
            with _explained(path):
                table.add(new)

    table: _TableWriter
    with _explained(path):
        if form_of(path) == "csv":
            table = CsvTable(path, [name for name, kind in kinds(type).items() if kind != "curve"])
        else:
            from despd_stream.views.tables.frames import ParquetWriter

            table = ParquetWriter(path, type)
    try:
        yield write
    finally:
        with _explained(path):
            table.close()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, BrokenPipeError) and is_standard_output(path):
            raise  # As after `| head`, which the command line ends without a word.
        raise DespdError(f"cannot write {path}: {error.strerror or error}") from None
