"""Chains from files and data frames, for programs. What the command would print as a note is a warning here."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import closing
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from despd_stream.estimator.chain import Chain
from despd_stream.market.products import ProductTable
from despd_stream.sources.files.chains import Until, last_snapshots, parse_until
from despd_stream.sources.files.formats.tables import FrameTable
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions, Right
from despd_stream.sources.files.source import QuoteSource

Chains = dict[tuple[str, date], Chain]
Products = Mapping[str, Mapping[str, Any]]


def read_chains(
    path: str | PathLike[str] | Iterable[str | PathLike[str]],
    *,
    at: datetime | date | str | None = None,
    root: str | None = None,
    expiry: date | str | None = None,
    as_of: datetime | date | str | None = None,
    right: Right | None = None,
    only: str | Collection[str] = (),
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    strict: bool = False,
    products: Products | None = None,
    strikes: tuple[float, float] | None = None,
) -> Chains:
    """Make a chain for each unexpired maturity in quote files or folders, keyed by root and expiry.

    The arguments are the flags of `despd fit`. `products` holds the `[products]` tables of the settings, such as
    `{"RELIANCE": {"venue": "nse"}}`. Each assumption is a warning, and so are bad rows, unless `strict`.

    Raises:
        DespdError: A file cannot be read without a guess.
    """
    paths = [Path(path)] if isinstance(path, str | PathLike) else list(map(Path, path))
    roots = only.split(",") if isinstance(only, str) else only
    options = ReadOptions(
        root,
        _text(expiry),
        _text(as_of),
        timezone,
        columns or {},
        date_order,
        decimal,
        strict,
        right,
        roots,
        strikes=strikes,
    )
    until = parse_until(str(at), date_order, options.zone) if at else None
    return _chains(lambda source: source.read_files(paths), options, products, until)


def chains_from_frame(
    frame: Any,
    *,
    root: str | None = None,
    expiry: date | str | None = None,
    as_of: datetime | date | str | None = None,
    right: Right | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    strict: bool = False,
    products: Products | None = None,
    strikes: tuple[float, float] | None = None,
) -> Chains:
    """Make a chain for each unexpired maturity in a pandas or polars frame of quotes, keyed by root and expiry.

    The frame is read as `read_chains` reads a file: `root`, `expiry`, `as_of`, `right` and `timezone` supply what it
    lacks, and `columns` maps our column names to its own. A frame with several quote times gives the last.

    Raises:
        DespdError: The frame cannot be read without a guess.
    """
    options = ReadOptions(
        root, _text(expiry), _text(as_of), timezone, columns or {}, date_order, decimal, strict, right, strikes=strikes
    )
    table = FrameTable("the frame", _as_polars(frame))
    return _chains(lambda source: source.read_table(table), options, products, None)


def _chains(
    read: Callable[[QuoteSource], None], options: ReadOptions, settings: Products | None, until: Until | None
) -> Chains:
    products = _product_table(settings) if settings else ProductTable()
    with closing(QuoteSource(options, products)) as source:
        read(source)
        snapshots = last_snapshots(source.batches(), products, until)
    doubts = [*source.report.notes(), "\n".join(source.report.bad_row_lines())]
    if expired := ["{} {}".format(*each.maturity) for each in snapshots if each.chain is None]:
        doubts.append(
            f"these maturities are left out, because they had expired at the time of the quotes: {', '.join(expired)}"
        )
    if not snapshots:
        doubts.append("there are no quotes" + " by that time" * bool(until))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=3)
    return {each.maturity: each.chain for each in snapshots if each.chain is not None}


def _product_table(settings: Products) -> ProductTable:
    from despd_stream.market.settings import ProductSettings

    return ProductTable({root: ProductSettings.model_validate(table) for root, table in settings.items()})


def _text(value: object) -> str | None:
    return str(value) if value else None


def _as_polars(frame: Any) -> pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy()
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise TypeError(f"expected a pandas or polars DataFrame, not {type(frame).__name__}")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    # polars' own conversion would need pyarrow, and would fail on a column of mixed types.
    text = frame.astype(str).mask(frame.isna(), "")
    names = [str(name) for name in frame.columns]
    unique = [f"{name} {seen + 1}" if (seen := names[:index].count(name)) else name for index, name in enumerate(names)]
    return pl.LazyFrame([pl.Series(name, text.iloc[:, index].tolist(), pl.String) for index, name in enumerate(unique)])
