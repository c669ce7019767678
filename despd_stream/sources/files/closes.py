"""Reads tables of dates and closes: index closes, and the settlement values of roots."""

import re
from collections.abc import Iterator, Mapping
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

from despd_stream.errors import FileError
from despd_stream.market.products import ProductTable, index_name
from despd_stream.market.venue import Venue
from despd_stream.market.venues import US
from despd_stream.sources.files.dates import find_date_order, parse_session
from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.containers import find_documents
from despd_stream.sources.files.formats.kinds import open_table
from despd_stream.sources.files.formats.tables import LINE, TextTable
from despd_stream.sources.files.headings import plain_name
from despd_stream.sources.files.numbers import find_decimal_mark, parse_price, readings
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.rows.contracts import is_ticker
from despd_stream.text import tidy

_NAMES = {
    "date": "expiry expiration expirationdate settlementdate date tradedate observationdate day datetime timestamp",
    "close": "settlement settlementvalue settlementprice settle close closelast closeprice closingprice last price "
    "value set closeclosepriceadjustedforsplits adjclose",
    "root": "root",
    "index": "underlying index symbol ticker",
}
# Close_SPY, ('Close', 'SPY') and SPY.Close, as pandas and R flatten two header rows.
_CLOSE_OF_TICKER = re.compile(r"\W*[Cc]lose[\W_]+?(\^?[A-Z][-A-Z0-9]*)\W*|\W*?(\^?[A-Z][-A-Z0-9]*)[\W_]+[Cc]lose\W*")
_HEADER_LABELS = ("ticker", "symbols", "date", "datetime", "")
_KNOWN_NAMES = frozenset(" ".join(_NAMES.values()).split())


class Close(NamedTuple):
    """One row of a table of closes: the settlement value of `root` if that is set, or else an underlying's close."""

    day: date
    value: float
    root: str | None
    underlying: str | None


def read_closes(path: Path, report: Report | None = None) -> dict[date, float]:
    """Return one index's closes by date. Without a report to take them, the first bad row raises FileError."""
    return {close.day: close.value for close in close_rows(path, ReadOptions(), report or Report(strict=True))}


def close_rows(path: Path, options: ReadOptions, report: Report, venue: Venue = US) -> Iterator[Close]:
    """Yield the closes in a file or folder. Bad rows go to the report."""
    for document in find_documents([path]):
        table = open_table(document, lambda name: plain_name(name) in _KNOWN_NAMES)
        tickers = _tickers_in_header(table)
        positions, series = _find_columns(table, tickers)
        if plain_name(name := table.header[positions["close"]]) != "close" and len(series) == 1:
            report.note(table.name, f"the column {name!r} is taken as the close")
        order = options.date_order or find_date_order(table, [positions["date"]])
        decimal = options.decimal or find_decimal_mark(table, [positions["close"]])
        reject, good_rows = partial(report.reject, table.name), 0
        for place, ticker in series.items():
            # A lone series under a ticker that we cannot match, such as BTC-USD, settles whatever was quoted.
            named = {"index": ticker} if len(series) > 1 or ProductTable().get(index_name(ticker)).known else {}
            for chunk in table.chunks(positions | {"close": place}, reject):
                for row in chunk.iter_rows(named=True):
                    line = row.pop(LINE)
                    cells = {name: tidy(cell) for name, cell in row.items()} | named
                    if ticker and (cells["date"].lower() in _HEADER_LABELS or not cells["close"]):
                        continue
                    try:
                        yield _parse(cells, order, decimal, venue)
                        good_rows += 1
                    except ValueError as error:
                        reject(line, str(error))
        report.require_rows(table.name, good_rows)


def _tickers_in_header(table: TextTable) -> dict[int, str]:
    """Return each column's ticker, if a second header row gives it. yfinance saves its downloads so."""
    for row in (*table.titles[-1:], *table.top.head(1).rows()):
        label, *cells = map(tidy, row)
        if label.lower() in _HEADER_LABELS and any(cells) and not any(cell and readings(cell) for cell in cells):
            return dict(enumerate(cells[: len(table.header) - 1], 1))
    return {}


def _find_columns(table: TextTable, tickers: dict[int, str]) -> tuple[dict[str, int], dict[int, str]]:
    """Return the position of each of our columns, and those of the series of closes with their tickers, if any."""
    names = [plain_name(name) for name in table.header]
    for place, heading in enumerate(table.header):
        if "close" not in map(plain_name, table.header) and (match := _CLOSE_OF_TICKER.fullmatch(heading)):
            names[place], tickers = "close", tickers | {place: match[1] or match[2]}
    if tickers and set(names).isdisjoint(_NAMES["date"].split()):
        names[0] = "date"  # Its heading names the header row or the index, and not the column.
    if "strike" in names:
        raise FileError(f"{table.name}: holds option quotes, where dates and closes are expected")
    positions = {}
    for ours, candidates in _NAMES.items():
        found = [names.index(name) for name in candidates.split() if name in names]
        if found and (
            ours != "index" or any(is_ticker(cell) and not readings(cell) for cell in table.sample[found[0]])
        ):
            positions[ours] = found[0]
    if len(names) == 2 and positions.keys() == {"date"}:
        positions["close"] = 1 - positions["date"]
    elif positions.keys() == {"date"} and any(ProductTable().get(index_name(name)).known for name in table.header):
        # The closes of several tickers, each under its own name.
        series = {place: name for place, name in enumerate(table.header) if place != positions["date"]}
        return positions | {"close": min(series)}, series
    if not {"date", "close"} <= positions.keys():
        raise FileError(
            f"{table.name}: needs a header with the columns date and close; it has {', '.join(table.header)[:200]!r}"
        )
    series = {place: ticker for place, ticker in tickers.items() if names[place] == names[positions["close"]]}
    return positions, series or {positions["close"]: ""}


def _parse(cells: Mapping[str, str], order: DateOrder | None, decimal: DecimalMark, venue: Venue) -> Close:
    with about("date"):
        day = parse_session(cells["date"], order, venue)
    with about("close"):
        value = parse_price(cells["close"], decimal)
    if not value > 0:
        raise ValueError(f"close {cells['close']!r} is not a positive number")
    root, index = (index_name(cells.get(name, "")) or None for name in ("root", "index"))
    if not all(map(is_ticker, filter(None, (root, index)))):
        raise ValueError(f"{root or index!r} is not a ticker")
    return Close(day, value, root, index)
