"""`--out`: a file of results in the form that its ending names."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from despd_stream.errors import DespdError
from despd_stream.messages.results import Result
from despd_stream.views.tables.rows import Row, kinds, rows
from despd_stream.views.tables.spreadsheet import CsvTable, open_text

Write = Callable[[Iterable[Result]], None]

# Any ending that promises no other form gets JSON Lines, as /dev/stdout does.
_OTHER_FORMS = (
    *(".xlsx", ".xls", ".ods", ".tsv", ".feather", ".arrow", ".ipc", ".pq", ".h5", ".hdf5", ".pkl", ".db", ".sqlite"),
    *(".html", ".zip", ".zst", ".bz2", ".xz", ".lz4", ".7z", ".tar", ".parquet.gz"),
)


class _Table(Protocol):
    def add(self, rows: list[Row]) -> None: ...

    def close(self) -> None: ...


def is_standard_output(path: Path | None) -> bool:
    return str(path) == "-"


def form_of(path: Path) -> str:
    """Return csv, parquet or jsonl."""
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
def open_results(path: Path, type: str = "density") -> Iterator[Write]:
    """JSON Lines get every result; a table gets those of one type."""
    check_ending(path)
    with _lines(path) if form_of(path) == "jsonl" else _table(path, type) as write:
        yield write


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
        if new := [row for result in results if result.type == type for row in rows(result)]:
            with _explained(path):
                table.add(new)

    table: _Table
    with _explained(path):
        if form_of(path) == "csv":
            table = CsvTable(path, [name for name, kind in kinds(type).items() if kind != "curve"])
        else:
            from despd_stream.views.tables.frames import ParquetTable

            table = ParquetTable(path, type)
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
