"""Settles what holds for a whole table before its rows are read: date order, decimal mark, strike unit and root."""

import re
from collections import defaultdict
from collections.abc import Callable
from statistics import median

import numpy as np

from despd_stream.market.products import WEEKLY_ROOTS, index_name
from despd_stream.market.symbols import parse_symbol
from despd_stream.market.venues import US
from despd_stream.sources.files.dates import find_date_order, order_that_gives, parse_flag
from despd_stream.sources.files.errors import FileError
from despd_stream.sources.files.formats.tables import Table
from despd_stream.sources.files.numbers import find_decimal_mark, readings
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions
from despd_stream.sources.files.rows.columns import Columns
from despd_stream.sources.files.rows.contracts import ContractRules, index_in_file_name, is_symbol, is_ticker
from despd_stream.sources.files.rows.times import TIME_COLUMNS
from despd_stream.sources.files.text import tidy

SYMBOL_COLUMNS = ("symbol", "call_symbol", "put_symbol")
_NUMBER_COLUMNS = ("strike", "bid", "ask", "call_bid", "call_ask", "put_bid", "put_ask", "underlying")
_DEFAULT_ROOT = "SPXW"
_HIGHEST_USUAL_STRIKE = 50_000
_STEEPEST_SLOPE = 3  # In theory 1; the rest allows for stale and wide quotes.


def find_rules(table: Table, columns: Columns, options: ReadOptions, note: Callable[[str], None]) -> ContractRules:
    order = options.date_order or _date_order(table, columns)
    decimal = options.decimal or find_decimal_mark(table, columns.of(*_NUMBER_COLUMNS))
    strike_unit = 1000 if _in_thousandths(table, columns, decimal) else 1
    if strike_unit > 1:
        note("strikes are in thousandths")
    elif columns.layout.strikes_in_thousandths and "strike" in columns:
        note("strikes are taken as they are, not as this layout's usual thousandths")
    root, index = _root_or_index(table, columns, options, note)
    expiry = None
    if not columns.of("expiry", *SYMBOL_COLUMNS):
        if not options.expiry:
            raise FileError(f"{table.name}: found no column for the expiry; pass --expiry DATE or --column expiry=NAME")
        expiry = US.actual_expiry(parse_flag("--expiry", options.expiry, options.date_order)[0])
    return ContractRules(order, decimal, strike_unit, root, index, expiry)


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


def _root_or_index(
    table: Table, columns: Columns, options: ReadOptions, note: Callable[[str], None]
) -> tuple[str | None, str | None]:
    """Return what stands in for a missing root: the root itself, or the index, whose root depends on the expiry."""
    if options.root and not is_ticker(options.root):
        raise FileError(f"--root {options.root}: write it as a ticker, such as SPXW")
    if columns.of("root", *SYMBOL_COLUMNS):
        if options.root:
            note("--root is not used, as the file gives its own roots")
        return None, None
    if options.root and not options.root.startswith("^"):
        return index_name(options.root), None
    if options.root:
        index = named = index_name(options.root)
    elif "index" in columns:
        index, named = None, index_name(next(iter(table.sample[columns.positions["index"]]), ""))
    elif index := index_in_file_name(table.name):
        named = index
        note(f"no root in the file: taken as {index} from its name (--root names another)")
    else:
        index = named = "SPX" if "am_settled" in columns else _DEFAULT_ROOT
        note(f"no root in the file: taken as {index} (--root names another)")
    if named in WEEKLY_ROOTS and "am_settled" not in columns:
        note(f"monthly expiries are taken as {named}, and others as {WEEKLY_ROOTS[named]} (--root sets one for all)")
    return None, index
