"""`read_results`: a file of results as a tidy frame."""

import csv
import os
import warnings
import zlib
from itertools import islice
from pathlib import Path

import polars as pl

from despd_stream.errors import DespdError
from despd_stream.views.report.reading import ReportError, ResultsFile
from despd_stream.views.tables.frames import BATCH_ROWS, schema, to_frame
from despd_stream.views.tables.rows import MODELS, check_type, is_measure_column, key_columns, kinds, rows_of
from despd_stream.views.tables.spreadsheet import GUARD
from despd_stream.views.tables.writing import form_of, unfinished_table

_LONGEST_ROW = 1 << 20


def read_results(path: str | os.PathLike[str], type: str = "density", *, curves: bool = False) -> pl.DataFrame:
    """Read the results of one type from a file that `--out` wrote, one row each, with times in UTC.

    Of the copies of a result, the last with the highest `revision` stands. Unreadable lines give a warning.

    Args:
        path: JSON Lines, plain or gzipped; or a table in CSV or Parquet, which holds only one type.
        type: As in the messages: density, alert, anchor, pit and so on.
        curves: Add the `x` and `pdf` of densities and anchors, as lists. Only JSON Lines hold them.
    """
    check_type(type)
    file = Path(path).expanduser()
    frame = _from_lines(file, type, curves) if form_of(file) == "jsonl" else _from_table(file, type, curves)
    if "revision" in frame.columns:
        frame = frame.filter(pl.col("revision") == pl.col("revision").max().over("id"))
    return frame.unique(key_columns(type), keep="last", maintain_order=True)


def _from_lines(path: Path, type: str, curves: bool) -> pl.DataFrame:
    results = ResultsFile(path)
    wanted = (row for result in results for row in rows_of(type, result, curves))
    frames = []
    try:
        while batch := list(islice(wanted, BATCH_ROWS)):
            frames.append(to_frame(type, batch))
    except ReportError:
        # A file that is only empty, as the alerts of a quiet day are, gives an empty frame.
        if results.problems or not (path.is_file() and os.access(path, os.R_OK)):
            raise
    for problem in results.problems:
        warnings.warn(f"{path}: {problem}", stacklevel=3)
    return pl.concat(frames, how="diagonal") if frames else to_frame(type, [])


def csv_to_parquet(source: Path, target: Path, type: str) -> None:
    """Convert a table that `--out` wrote as CSV, in flat memory. An incomplete last row is removed first."""
    with source.open("r+b") as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_ROW, 0))
        size = file.truncate(start + file.read().rfind(b"\n") + 1)
    table = _typed(pl.scan_csv(source, infer_schema=False, glob=False), type) if size else to_frame(type, []).lazy()
    written = target.with_name(f".{target.name}.tmp")
    try:
        table.sink_parquet(written)
    except pl.exceptions.PolarsError as error:
        raise DespdError(f"cannot convert {source} to Parquet: {str(error).splitlines()[0]}") from None
    written.replace(target.resolve())


def _from_table(path: Path, type: str, curves: bool) -> pl.DataFrame:
    if not path.exists() and unfinished_table(path).exists():
        warnings.warn(f"{path} has not been finished, so its rows are read from {unfinished_table(path)}", stacklevel=3)
        path = unfinished_table(path)
    is_csv = form_of(path) == "csv"
    try:
        with path.open("rb") as file:
            frame = pl.read_csv(_whole_rows(file.read(), path), infer_schema=False) if is_csv else pl.read_parquet(file)
        _check_table(frame, path, type, curves)
        return _typed(frame.lazy(), type).collect() if is_csv else frame
    except OSError as error:
        raise DespdError(f"cannot read {path}: {error.strerror or error}") from None
    except (pl.exceptions.PolarsError, zlib.error) as error:
        raise DespdError(f"{path} is not a table as --out writes it: {str(error).splitlines()[0]}") from None


def _whole_rows(data: bytes, path: Path) -> bytes:
    """Return a CSV file's text. If the file was cut short, warn and return the rows before the cut."""
    is_cut = False
    if data.startswith(b"\x1f\x8b"):
        parts = []
        while data and not is_cut:
            member = zlib.decompressobj(wbits=31)
            parts.append(member.decompress(data))
            data, is_cut = member.unused_data, not member.eof
        data = b"".join(parts)
    end = data.rfind(b"\n") + 1
    # An editor may save the last row with no line break, so only a row that also lacks cells counts as cut.
    heading, last = (
        next(csv.reader([line.decode(errors="replace").strip()])) for line in (data[: data.find(b"\n") + 1], data[end:])
    )
    if end and (is_cut or 0 < len(last) < len(heading)):
        warnings.warn(f"{path} was cut short, so only the results before the cut are read", stacklevel=4)
        return data[:end]
    return data


def _check_table(frame: pl.DataFrame, path: Path, type: str, curves: bool) -> None:
    held = max(MODELS, key=lambda name: _likeness(set(frame.columns), set(kinds(name))))
    if not {"id", "as_of"} <= set(frame.columns):
        raise DespdError(f"{path} is not a table of results: it has no id and as_of")
    if held != type or curves:
        raise DespdError(f"{path} holds only {held} results, without curves; --out FILE.jsonl keeps everything")


def _likeness(columns: set[str], expected: set[str]) -> float:
    return len(columns & expected) / len(columns | expected)


def _typed(text: pl.LazyFrame, type: str) -> pl.LazyFrame:
    """Convert a CSV table's text columns to the types that this type of table has.

    This allows for what a spreadsheet adds when it saves: empty rows, capitals, and the user's own columns.
    """
    text = text.select(pl.when(pl.all().str.strip_chars() != "").then(pl.all()).name.keep())
    own = [name for name in text.collect_schema() if name in kinds(type) or is_measure_column(name)]
    filled = text.filter(pl.any_horizontal(pl.all().is_not_null()))
    return filled.with_columns(_parse(*column) for column in schema(type, own).items())


def _parse(name: str, kind: pl.DataType) -> pl.Expr:
    cells = pl.col(name)
    if kind == pl.String:
        return cells.str.strip_prefix(GUARD)
    if kind == pl.Datetime:
        return cells.str.to_datetime("%+", time_unit="us", time_zone="UTC")
    if kind == pl.Date:
        return cells.str.to_date("%F")
    if kind == pl.Boolean:
        return cells.str.to_lowercase().replace_strict({"true": True, "false": False}, return_dtype=kind)
    return cells.cast(kind)
