"""Settles what holds for a whole table before its rows are read: date order, decimal mark, strike unit and root."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import PurePath
from statistics import median

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.products import ProductTable, index_name
from despd_stream.market.symbols import coin_of, parse_symbol
from despd_stream.sources.files.dates import (
    as_of_for,
    dates_in,
    day_in_name,
    find_date_order,
    order_that_gives,
    parse_day,
    parse_flag,
)
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.numbers import BILLION, find_decimal_mark, is_placeholder, readings
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions
from despd_stream.sources.files.rows.columns import SYMBOL_COLUMNS, TIME_COLUMNS, Columns
from despd_stream.sources.files.rows.contracts import ContractRules, is_symbol
from despd_stream.sources.files.rows.evidence import TableEvidence
from despd_stream.sources.files.rows.roots import choose_root
from despd_stream.text import tidy

_PRICE_COLUMNS = ("bid", "ask", "mid", "call_bid", "call_ask", "put_bid", "put_ask")
_CLOCK_IN_NAME = re.compile(r"^([01]\d|2[0-3])[-.h]?([0-5]\d)$")
_PART_OF_A_DATE = re.compile(
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|(?:nov|dec)(?:ember)?|(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri)(?:day)?)(?![a-z])|^\d\d?[-_.]\d\d?$",
    re.IGNORECASE,
)
_HIGHEST_USUAL_STRIKE = 50_000
_STEEPEST_SLOPE = 3  # In theory 1; the rest allows for stale and wide quotes.
_FINEST_TICK_IN_BILLIONTHS = 100_000
_LOWEST_STRIKE, _LOWEST_PRICE = 0.5, 0.001
_FEWEST_CROSSED, _MOST_CROSSED = 5, 0.8


def find_evidence(table: TextTable, columns: Columns, options: ReadOptions) -> TableEvidence:
    """Detect the table's date order and decimal mark, and return a `TableEvidence` that uses them.

    Both are needed before anything else in the table can be read.
    """
    order = options.date_order or ("dmy" if columns.layout.day_first else _date_order(table, columns))
    decimal = options.decimal or find_decimal_mark(table, columns.of("strike", *_PRICE_COLUMNS, "underlying"))
    return TableEvidence(table, columns, order, decimal, options.zone)


def find_rules(
    table: TextTable,
    columns: Columns,
    options: ReadOptions,
    products: ProductTable,
    evidence: TableEvidence,
    note: Callable[[str], None],
) -> ContractRules:
    """Return the rules for reading a table's contracts: the strikes' unit, and any missing root, expiry or right."""
    order, decimal = evidence.order, evidence.decimal
    unit = 1000 if _in_thousandths(table, columns, decimal) else 1
    if unit > 1:
        note("its strikes are in thousandths, so they are divided by 1,000")
    elif _in_billionths(table, columns.of("strike"), decimal, _LOWEST_STRIKE):
        unit = BILLION
        note("its strikes are in billionths, so they are divided by a billion")
    elif columns.layout.strikes_in_thousandths and "strike" in columns:
        note("its strikes are taken as they are, because they do not look like this vendor's usual thousandths")
    root, index, flagged = choose_root(table, columns, options.root, products, evidence, unit, note)
    expiry = None if columns.of("expiry", *SYMBOL_COLUMNS) else _expiry(table.name, columns, options, note)
    is_call = None if options.right is None or "symbol" in columns else options.right == "call"
    tickers = [root or index or "", *set(table.cells(columns.of("root", "index")))]
    coin_venue = None if columns.of(*SYMBOL_COLUMNS) else _coin_venue(tickers, products, evidence, note)
    venues = coin_venue, columns.layout.coin_venue
    return ContractRules(products, order, options.zone, decimal, unit, root, index, expiry, is_call, flagged, *venues)


def with_sheet_date(
    table: TextTable, columns: Columns, options: ReadOptions, sheets: Sequence[str], note: Callable[[str], None]
) -> tuple[ReadOptions, bool]:
    """Take a missing expiry or quote date from a sheet's name. Return the options, and whether to read the sheet.

    In a workbook with a sheet for each day, `--as-of` picks the sheet of its day.
    """
    has_expiry = columns.of("expiry", *SYMBOL_COLUMNS)
    has_time = columns.of(*TIME_COLUMNS) or columns.layout.titled
    is_supplied = (has_expiry or options.expiry) and (has_time or options.as_of)
    if not sheets or (has_expiry and has_time) or (is_supplied and len(sheets) == 1):
        return options, True
    days = [day_in_name(name, sheets, options.date_order) for name in sheets]
    if days[0] is None:
        _check_undated_sheet(table.name, sheets, not has_expiry and not has_time, note)
        return options, True
    wanted = None if options.as_of in (None, "filename") else as_of_for(table.name, options)
    # Sheets that lead up to the day of the quotes cannot be expiries.
    are_past = wanted and wanted[0] in days and any(day and day < wanted[0] for day in days)
    picks_a_sheet = not options.expiry or parse_flag("--expiry", options.expiry, options.date_order)[0] in days
    if not has_expiry and picks_a_sheet and not are_past:
        note("the expiry is taken from the sheet's name")
        return replace(options, expiry=str(days[0])), True
    if has_time or _sample_expiries(table, columns, options.date_order) == {days[0]}:
        return options, True
    clock = _CLOCK_IN_NAME.search(sheets[0].replace("_", "-").replace(dates_in(sheets[0])[0], "").strip(" -T"))
    if not wanted or (clock and wanted[0] == days[0]):
        note("the date of the quotes is taken from the sheet's name")
        return replace(options, as_of=f"{days[0]} {clock[1]}:{clock[2]}" if clock else str(days[0])), True
    if wanted[0] not in days:
        raise FileError(
            f"{table.name}: the workbook has a sheet for each day ({', '.join(sheets[:10])}), and none for "
            f"{wanted[0]}; pass --as-of with one of those days, or leave it out to read them all"
        )
    if wanted[0] != days[0]:
        note("this sheet is passed over, because --as-of names another day")
    return options, wanted[0] == days[0]


def find_price_unit(
    table: TextTable, columns: Columns, decimal: DecimalMark, options: ReadOptions, note: Callable[[str], None]
) -> int:
    """Return what the prices must be divided by. Raises FileError if bids and asks have changed places."""
    for side in ("", "call_", "put_"):
        if f"{side}bid" in columns and f"{side}bid" not in options.columns:
            _check_not_swapped(table, side, columns.of(f"{side}bid", f"{side}ask"), decimal)
    if not _in_billionths(table, columns.of(*_PRICE_COLUMNS), decimal, _LOWEST_PRICE):
        return 1
    note("its prices are in billionths, so they are divided by a billion")
    return BILLION


def level_in_titles(table: TextTable, decimal: DecimalMark) -> float:
    """Return the index level of a download from Cboe's website, which follows the index's name, or else 0."""
    for row in table.titles:
        values = readings(row[1].lower().removeprefix("last:").strip()) if len(row) > 1 else {}
        level = values.get(decimal) or next(iter(values.values()), 0.0)
        if level > 0 and not re.search(r"\d:\d\d", " ".join(row)):
            return level
    return 0.0


def _check_undated_sheet(name: str, sheets: Sequence[str], has_no_dates: bool, note: Callable[[str], None]) -> None:
    """Keep a sheet whose name has only part of a date, such as Apr 14 or Monday, from being merged unnoticed.

    If its cells give neither an expiry nor a time, nothing else tells it from the other sheets, so FileError is raised.
    """
    vague = [sheet for sheet in sheets if _PART_OF_A_DATE.search(sheet)]
    # Sheets named "May calls" and "May puts" are of one date.
    if sheets[0] not in vague or len({re.sub(r"calls?|puts?|\W", "", sheet.lower()) for sheet in vague}) < 2:
        return
    if has_no_dates:
        raise FileError(
            f"{name}: the sheets {vague[0]!r} and {vague[1]!r} seem to be of different expiries or days, but their "
            "names give no whole dates; name them like 2025-05-16, or save each in a file of its own"
        )
    note("the sheet's name is no whole date and is ignored, so --expiry or --as-of applies to all such sheets alike")


def _sample_expiries(table: TextTable, columns: Columns, order: DateOrder | None) -> set[date]:
    expiries = _expiries_in_symbols(table, columns)
    for cell in set(table.cells(columns.of("expiry"))):
        with suppress(ValueError):
            expiries.add(parse_day(cell, order or _date_order(table, columns)))
    return expiries


def _expiries_in_symbols(table: TextTable, columns: Columns) -> set[date]:
    return {parse_symbol(cell).expiry for cell in set(table.cells(columns.of(*SYMBOL_COLUMNS))) if is_symbol(cell)}


def _date_order(table: TextTable, columns: Columns) -> DateOrder | None:
    expiries = _expiries_in_symbols(table, columns) if "expiry" in columns else None
    order = order_that_gives(set(table.cells(columns.of("expiry"))), expiries) if expiries else None
    return order or find_date_order(table, columns.of("expiry", *TIME_COLUMNS))


def _in_thousandths(table: TextTable, columns: Columns, decimal: DecimalMark) -> bool:
    """Tell whether a vendor's strikes are still in thousandths. Users often divide them and keep the heading."""
    if not columns.layout.strikes_in_thousandths or "strike" not in columns:
        return False
    strikes = [value for cell in table.cells(columns.of("strike")) if (value := readings(cell).get(decimal, 0)) > 0]
    if not strikes or median(strikes) > _HIGHEST_USUAL_STRIKE:
        return bool(strikes)
    return all(strike % 250 == 0 for strike in strikes) and not _too_steep_for_thousandths(table, columns, decimal)


def _too_steep_for_thousandths(table: TextTable, columns: Columns, decimal: DecimalMark) -> bool:
    """Tell whether the bids would change too steeply with the strike if the strikes were in thousandths.

    Along a chain, a price cannot change by more than the strike does. This tells NDX's strike of 15000 from a share's
    strike of 15.000.
    """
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


def _in_billionths(table: TextTable, positions: list[int], decimal: DecimalMark, lowest: float) -> bool:
    """Tell whether columns hold whole billionths, as Databento's do: all are huge multiples of the finest tick."""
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


def _check_not_swapped(table: TextTable, side: str, positions: list[int], decimal: DecimalMark) -> None:
    rows = next(table.look_ahead(positions)).iter_rows()
    quotes = [[readings(tidy(cell)).get(decimal, 0) for cell in row] for row in rows]
    crossed = [bid > ask for bid, ask in quotes if bid > 0 and ask > 0 and not is_placeholder(bid)]
    if sum(crossed) >= max(_FEWEST_CROSSED, _MOST_CROSSED * len(crossed)):
        bid, ask = (table.header[position] for position in positions)
        raise FileError(
            f"{table.name}: the bids are above the asks in {sum(crossed)} of its first {len(crossed)} quotes; if the "
            f"columns have changed places, pass --column {side}bid={ask} --column {side}ask={bid}"
        )


def _coin_venue(
    tickers: list[str], products: ProductTable, evidence: TableEvidence, note: Callable[[str], None]
) -> str | None:
    """Return the venue of bare tickers such as BTC, if the table shows that they are coins and not US funds."""
    if not any(coin_of(ticker) and not products.get(ticker).known for ticker in map(index_name, tickers)):
        return None
    if evidence.has_coin_premiums:
        note("its premiums are in coin, so its coins are taken as Deribit's, with roots such as BTC.DERIBIT")
        return "deribit"
    if evidence.expires_like_coins:
        note("its coins expire at 08:00, so they are taken as a crypto exchange's, with roots such as BTC.CRYPTO")
        return "crypto"
    return None


def _expiry(name: str, columns: Columns, options: ReadOptions, note: Callable[[str], None]) -> date:
    if options.expiry:
        return parse_flag("--expiry", options.expiry, options.date_order)[0]
    if columns.layout.expiry_in_name and (match := re.search(r"\d\d-[A-Za-z]{3}-\d{4}", PurePath(name).name)):
        note("the expiry is taken from the file's name")
        return parse_flag(f"{name}: the expiry", match[0], None)[0]
    raise FileError(f"{name}: found no column for the expiry; pass --expiry DATE or --column expiry=NAME")
