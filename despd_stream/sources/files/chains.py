"""The chains that stand at the end of a stream of ticks, for fitting one moment rather than replaying all."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date, datetime, tzinfo
from typing import Any

import numpy as np
import polars as pl

from despd_stream.estimator.chain import Chain
from despd_stream.market import calendar
from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.ticks import Kind, Maturity, Ticks
from despd_stream.sources.files.dates import parse_flag
from despd_stream.sources.files.formats.tables import FrameTable
from despd_stream.sources.files.options import DateOrder, ReadOptions
from despd_stream.sources.files.source import QuoteSource


@dataclass(frozen=True)
class Snapshot:
    """A maturity's quotes as of `ts`. `chain` is None if all of them came after it had stopped trading."""

    maturity: Maturity
    ts: int
    chain: Chain | None


@dataclass
class _Book:
    ts: int = 0
    quotes: dict[float, tuple[float, float]] = field(default_factory=dict)
    """Bid and ask by contract: the strike, negated for a put."""
    spot: float | None = None

    def update(self, ticks: Ticks, last_trading: int) -> None:
        trading = ticks[ticks.ts < last_trading]
        if len(trading):
            prices = zip(trading.bid.tolist(), trading.ask.tolist(), strict=True)
            self.quotes.update(zip(trading.contracts().tolist(), prices, strict=True))
            self.ts = int(trading.ts[-1])
            self.spot = float(trading.level[-1]) if trading.level[-1] > 0 else None
        elif not self.quotes:
            self.ts = int(ticks.ts[-1])

    def snapshot(self, maturity: Maturity, products: ProductTable) -> Snapshot:
        if not self.quotes:
            return Snapshot(maturity, self.ts, None)
        contract, bid, ask = np.array([(contract, *prices) for contract, prices in sorted(self.quotes.items())]).T
        product, years = products.get(maturity[0]), products.years(*maturity, self.ts)
        return Snapshot(
            maturity,
            self.ts,
            Chain(
                np.abs(contract),
                contract > 0,
                bid,
                ask,
                years,
                tick=product.tick,
                exercise=product.exercise,
                spot=self.spot,
                premium=product.premium,
            ),
        )


def last_snapshots(batches: Iterable[Ticks], products: ProductTable, until: int | None = None) -> list[Snapshot]:
    """Return the last snapshot, up to `until`, of each maturity quoted on the last trade date, by expiry."""
    books: dict[Maturity, _Book] = {}
    day = None
    for batch in batches:
        quotes = batch[(batch.kind == Kind.QUOTE) & (until is None or batch.ts <= until)]
        if not len(quotes):
            continue
        if (newest := US.trade_date(int(quotes.ts[-1]))) != day:
            books, day = {}, newest
            quotes = quotes[quotes.ts >= US.trade_date_bounds(newest)[0]]
        for number in np.unique(quotes.maturity):
            maturity = quotes.maturities[number]
            book = books.setdefault(maturity, _Book())
            book.update(quotes[quotes.maturity == number], products.last_trading_ns(*maturity))
    by_expiry = sorted(books, key=lambda maturity: (products.settlement_ns(*maturity), maturity))
    return [books[maturity].snapshot(maturity, products) for maturity in by_expiry]


def parse_until(text: str, order: DateOrder | None, zone: tzinfo) -> int:
    """Read `--at`: a time, or a date for the end of its trading."""
    day, clock = parse_flag("--at", text, order)
    if clock is None:
        return US.day_end_ns(day) - 1
    return calendar.clock_ns(day, clock, clock.tzinfo or zone)


def chains_from_frame(
    frame: Any,
    *,
    root: str | None = None,
    expiry: date | str | None = None,
    as_of: datetime | date | str | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: DateOrder | None = None,
    strict: bool = False,
) -> dict[tuple[str, date], Chain]:
    """Make a chain for each unexpired maturity in a pandas or polars frame of quotes, keyed by root and expiry.

    The frame is read as a quote file is, and the arguments are the flags of `despd fit`: `root`, `expiry`, `as_of`
    and `timezone` supply what it lacks, and `columns` maps our column names to its own. A frame with several quote
    times gives the last. Bad rows are left out with a warning, unless `strict`.

    Raises:
        DespdError: The frame cannot be read without a guess.
    """
    options = ReadOptions(
        root=root,
        expiry=str(expiry) if expiry else None,
        as_of=str(as_of) if as_of else None,
        timezone=timezone,
        columns=columns or {},
        date_order=date_order,
        strict=strict,
    )
    products = ProductTable()
    with closing(QuoteSource(options, products)) as source:
        source.read_table(FrameTable("the frame", _as_polars(frame)))
        snapshots = last_snapshots(source.batches(), products)
    doubts = {products.get(root).warning for root, _ in source.maturities}
    for warning in filter(None, ["\n".join(source.report.bad_row_lines()), *doubts]):
        warnings.warn(warning, stacklevel=2)
    return {snapshot.maturity: snapshot.chain for snapshot in snapshots if snapshot.chain is not None}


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
