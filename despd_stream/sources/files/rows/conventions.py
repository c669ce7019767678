"""Settles what holds for a whole table before its rows are read: date order, decimal mark, strike unit and root."""

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import date
from pathlib import PurePath
from statistics import median

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import parse_symbol
from despd_stream.sources.files.dates import find_date_order, order_that_gives, parse_flag
from despd_stream.sources.files.formats.tables import Table
from despd_stream.sources.files.numbers import BILLION, find_decimal_mark, is_placeholder, readings
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions
from despd_stream.sources.files.rows.columns import SYMBOL_COLUMNS, TIME_COLUMNS, Columns
from despd_stream.sources.files.rows.contracts import ContractRules, is_symbol, split_strike
from despd_stream.sources.files.rows.roots import root_or_index
from despd_stream.text import tidy

_PRICE_COLUMNS = ("bid", "ask", "mid", "call_bid", "call_ask", "put_bid", "put_ask")
_HIGHEST_USUAL_STRIKE = 50_000
_STEEPEST_SLOPE = 3  # In theory 1; the rest allows for stale and wide quotes.
_FINEST_TICK_IN_BILLIONTHS = 100_000
_LOWEST_STRIKE, _LOWEST_PRICE = 0.5, 0.001
_FEWEST_STRIKES = 20
_FEWEST_CROSSED, _MOST_CROSSED = 5, 0.8


def find_rules(
    table: Table, columns: Columns, options: ReadOptions, products: ProductTable, note: Callable[[str], None]
) -> ContractRules:
    order = options.date_order or ("dmy" if columns.layout.day_first else _date_order(table, columns))
    decimal = options.decimal or find_decimal_mark(table, columns.of("strike", *_PRICE_COLUMNS, "underlying"))
    unit = 1000 if _in_thousandths(table, columns, decimal) else 1
    if unit > 1:
        note("strikes are in thousandths")
    elif _in_billionths(table, columns.of("strike"), decimal, _LOWEST_STRIKE):
        unit = BILLION
        note("strikes are in billionths")
    elif columns.layout.strikes_in_thousandths and "strike" in columns:
        note("strikes are taken as they are, not as this layout's usual thousandths")
    root, index = root_or_index(
        table, columns, options.root, products, lambda: _strikes(table, columns, decimal, unit), note
    )
    expiry = None if columns.of("expiry", *SYMBOL_COLUMNS) else _expiry(table.name, columns, options, note)
    is_call = None if options.right is None or "symbol" in columns else options.right == "call"
    return ContractRules(products, order, options.zone, decimal, unit, root, index, expiry, is_call)


def find_price_unit(
    table: Table, columns: Columns, decimal: DecimalMark, options: ReadOptions, note: Callable[[str], None]
) -> int:
    """Return what the prices must be divided by. Raises FileError if bids and asks have changed places."""
    for side in ("", "call_", "put_"):
        if f"{side}bid" in columns and f"{side}bid" not in options.columns:
            _check_not_swapped(table, side, columns.of(f"{side}bid", f"{side}ask"), decimal)
    if not _in_billionths(table, columns.of(*_PRICE_COLUMNS), decimal, _LOWEST_PRICE):
        return 1
    note("prices are in billionths")
    return BILLION


def level_in_titles(table: Table, decimal: DecimalMark) -> float:
    """Return the index level of a download from Cboe's website, which follows the index's name, or else 0."""
    for row in table.titles:
        values = readings(row[1].lower().removeprefix("last:").strip()) if len(row) > 1 else {}
        level = values.get(decimal) or next(iter(values.values()), 0.0)
        if level > 0 and not re.search(r"\d:\d\d", " ".join(row)):
            return level
    return 0.0


def _date_order(table: Table, columns: Columns) -> DateOrder | None:
    symbols = {cell for position in columns.of(*SYMBOL_COLUMNS) for cell in table.sample[position]}
    if symbols and "expiry" in columns:
        expiries = {parse_symbol(symbol).expiry for symbol in filter(is_symbol, symbols)}
        if order := order_that_gives(set(table.sample[columns.positions["expiry"]]), expiries):
            return order
    return find_date_order(table, columns.of("expiry", *TIME_COLUMNS))


def _in_thousandths(table: Table, columns: Columns, decimal: DecimalMark) -> bool:
    """Check that a vendor's thousandths are still there: users often divide them out and keep the column's name."""
    if not columns.layout.strikes_in_thousandths or "strike" not in columns:
        return False
    strikes = [
        value for cell in table.sample[columns.positions["strike"]] if (value := readings(cell).get(decimal, 0)) > 0
    ]
    if not strikes or median(strikes) > _HIGHEST_USUAL_STRIKE:
        return bool(strikes)
    return all(strike % 250 == 0 for strike in strikes) and not _too_steep_for_thousandths(table, columns, decimal)


def _too_steep_for_thousandths(table: Table, columns: Columns, decimal: DecimalMark) -> bool:
    """Tell NDX's 15000 from a share's 15.000: along a chain, a price cannot change by more than the strike does."""
    if "bid" not in columns:
        return False
    positions = columns.of("strike", "bid", "expiry", "right", "root", "index", *TIME_COLUMNS)
    chains = defaultdict(list)
    for row in next(table.look_ahead(positions)).iter_rows():
        strike, bid = (readings(tidy(cell)).get(decimal, 0) for cell in row[:2])
        if strike > 0 and bid > 0:
            chains[row[2:]].append((strike / 1000, bid))
    strike_range, bid_range = sum((np.ptp(chain, axis=0) for chain in chains.values()), np.zeros(2))
    return bool(bid_range > _STEEPEST_SLOPE * strike_range > 0)


def _in_billionths(table: Table, positions: list[int], decimal: DecimalMark, lowest: float) -> bool:
    for cells in table.scan(positions):
        values = (readings(cell).get(decimal, 0) for cell in cells)
        prices = (value for value in values if value > 0 and not is_placeholder(value))
        highest = 0.0
        for price in prices:
            if price % _FINEST_TICK_IN_BILLIONTHS:
                return False
            highest = max(highest, price)
        if highest:
            return highest >= lowest * BILLION
    return False


def _check_not_swapped(table: Table, side: str, positions: list[int], decimal: DecimalMark) -> None:
    rows = next(table.look_ahead(positions)).iter_rows()
    quotes = [[readings(tidy(cell)).get(decimal, 0) for cell in row] for row in rows]
    crossed = [bid > ask for bid, ask in quotes if bid > 0 and ask > 0 and not is_placeholder(bid)]
    if sum(crossed) >= max(_FEWEST_CROSSED, _MOST_CROSSED * len(crossed)):
        bid, ask = (table.header[position] for position in positions)
        raise FileError(
            f"{table.name}: the bids are above the asks in {sum(crossed)} of its first {len(crossed)} quotes; if the "
            f"columns have changed places, pass --column {side}bid={ask} --column {side}ask={bid}"
        )


def _strikes(table: Table, columns: Columns, decimal: DecimalMark, unit: int) -> list[float]:
    """Return the distinct strikes of the first rows, and of enough more: the lowest may come first, many times over."""
    cells: set[str] = set()
    for count, more in enumerate(table.scan(columns.of("strike"))):
        cells |= more
        if count and len(cells) >= _FEWEST_STRIKES:
            break
    return [value / unit for cell in cells if (value := readings(split_strike(cell)[0]).get(decimal, 0)) > 0]


def _expiry(name: str, columns: Columns, options: ReadOptions, note: Callable[[str], None]) -> date:
    if options.expiry:
        return parse_flag("--expiry", options.expiry, options.date_order)[0]
    if columns.layout.expiry_in_name and (match := re.search(r"\d\d-[A-Za-z]{3}-\d{4}", PurePath(name).name)):
        note("the expiry is taken from the file's name")
        return parse_flag(f"{name}: the expiry", match[0], None)[0]
    raise FileError(f"{name}: found no column for the expiry; pass --expiry DATE or --column expiry=NAME")
