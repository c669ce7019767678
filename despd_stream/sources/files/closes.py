"""Reads tables of dates and closes: index closes, and the settlement values of roots."""

from collections.abc import Iterator, Mapping
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

from despd_stream.errors import FileError
from despd_stream.market.products import index_name
from despd_stream.market.venue import Venue
from despd_stream.market.venues import US
from despd_stream.sources.files.dates import find_date_order, parse_session
from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.containers import find_documents
from despd_stream.sources.files.formats.kinds import open_table
from despd_stream.sources.files.formats.tables import LINE, Table
from despd_stream.sources.files.headings import plain_name
from despd_stream.sources.files.numbers import find_decimal_mark, parse_price, readings
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.rows.contracts import is_ticker
from despd_stream.text import tidy

_NAMES = {
    "date": "expiry expiration expirationdate settlementdate date tradedate observationdate day datetime timestamp",
    "close": "settlement settlementvalue settlementprice settle close closelast closeprice closingprice last price "
    "value set adjclose",
    "root": "root",
    "index": "underlying index symbol ticker",
}
_KNOWN_NAMES = frozenset(" ".join(_NAMES.values()).split())


class Close(NamedTuple):
    """A row with a `root` is that root's settlement value. Any other is a close, of `underlying` if that is set."""

    day: date
    value: float
    root: str | None
    underlying: str | None


def read_closes(path: Path, report: Report | None = None) -> dict[date, float]:
    """Return one index's closes by date. Without a report to take them, the first bad row raises FileError."""
    return {close.day: close.value for close in close_rows(path, ReadOptions(), report or Report(strict=True))}


def close_rows(path: Path, options: ReadOptions, report: Report, venue: Venue = US) -> Iterator[Close]:
    for document in find_documents([path]):
        table = open_table(document, lambda name: plain_name(name) in _KNOWN_NAMES)
        positions = _find_columns(table)
        if plain_name(name := table.header[positions["close"]]) != "close":
            report.note(table.name, f"the column {name!r} is taken as the close")
        order = options.date_order or find_date_order(table, [positions["date"]])
        decimal = options.decimal or find_decimal_mark(table, [positions["close"]])
        reject, good_rows = partial(report.reject, table.name), 0
        for chunk in table.chunks(positions, reject):
            for row in chunk.iter_rows(named=True):
                line = row.pop(LINE)
                try:
                    yield _parse({name: tidy(cell) for name, cell in row.items()}, order, decimal, venue)
                    good_rows += 1
                except ValueError as error:
                    reject(line, str(error))
        report.require_rows(table.name, good_rows)


def _find_columns(table: Table) -> dict[str, int]:
    names = [plain_name(name) for name in table.header]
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
    if not {"date", "close"} <= positions.keys():
        raise FileError(
            f"{table.name}: needs a header with the columns date and close; it has {', '.join(table.header)[:200]!r}"
        )
    return positions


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
