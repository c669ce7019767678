"""Turns a file of closes and settlement values into settlement events for the maturities that were quoted."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.products import Product, ProductTable
from despd_stream.market.venue import Venue
from despd_stream.market.venues import US
from despd_stream.messages.ticks import Kind, Maturity
from despd_stream.sources.files.closes import close_rows
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.records import NO_ROW, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report

# The tickers under which Cboe publishes the settlement values of AM-settled roots.
_SETTLEMENT_TICKERS = {"SPX": "SET", "NDX": "XQO", "RUT": "RLS", "VIX": "VRO", "VIXW": "VRO"}
# VIX can settle at a quarter of its typical strike.
_FAR_BELOW, _FAR_ABOVE = 5, 3
_SAMPLED_ROWS = 5000

_Values = dict[tuple[date, str | None, str | None], float]


def settlement_records(
    path: Path, maturities: MaturityNumbers, products: ProductTable, options: ReadOptions, report: Report
) -> Records:
    """Return a settlement event for each maturity that has a value, and note the expired ones that have none."""
    venues = {products.venue(root) for root, _ in maturities}
    values = _read(path, options, products, venues.pop() if len(venues) == 1 else US, report)
    last_day = max(day for day, _, _ in values)
    rows, unsettled, on_plain_closes, has_am_root = [], [], set(), False
    for (root, expiry), number in maturities.items():
        product, day = products.get(root), products.venue(root).session_on_or_before(expiry)
        value = _named_value(values, product, day)
        if value is None and product.settlement == "PM" and (value := values.get((day, None, None))):
            on_plain_closes.add(product.underlying)
        if value is not None:
            ts = products.settlement_ns(root, expiry)
            rows.append((number, ts, Kind.SETTLEMENT, 0, False, 0, 0, value, *NO_ROW))
        elif day <= last_day:
            unsettled.append(f"{root} {expiry}")
            has_am_root |= product.settlement == "AM"
    if len(on_plain_closes) > 1:
        raise FileError(
            f"{path}: does not say whether its closes are those of {' or '.join(sorted(on_plain_closes))}; "
            "add a column named index or root"
        )
    if unsettled:
        listing = ", ".join(unsettled[:5]) + (f" and {len(unsettled) - 5} more" if len(unsettled) > 5 else "")
        advice = "; an AM-settled root needs its own row, under a column named root" * has_am_root
        report.note(str(path), f"has no settlement value for {listing}{advice}")
    elif not rows:
        report.note(str(path), f"settles nothing, because it ends on {last_day}, before every expiry")
    return np.array(rows, RECORD)


class TypicalStrikes:
    """Finds settlement values of the wrong index, by the geometric mean of each maturity's quoted strikes."""

    def __init__(self) -> None:
        self._logs: dict[int, float] = defaultdict(float)
        self._counts: Counter[int] = Counter()

    def add(self, records: Records) -> None:
        records = records[:: 1 + len(records) // _SAMPLED_ROWS]
        is_quote = records["strike"] > 0
        numbers = records["maturity"][is_quote]
        counts, logs = np.bincount(numbers), np.bincount(numbers, np.log(records["strike"][is_quote]))
        for number in np.flatnonzero(counts).tolist():
            self._logs[number] += logs[number]
            self._counts[number] += counts[number]

    def implausible_roots(self, settlements: Records, maturities: Sequence[Maturity]) -> list[str]:
        """Return the roots whose settlement values seem to be another index's, as those of XSP would for SPXW."""
        roots = set()
        for number, value in settlements[["maturity", "level"]].tolist():
            if count := self._counts[number]:
                typical = math.exp(self._logs[number] / count)
                if not typical / _FAR_BELOW <= value <= typical * _FAR_ABOVE:
                    roots.add(maturities[number][0])
        return sorted(roots)


def _read(path: Path, options: ReadOptions, products: ProductTable, venue: Venue, report: Report) -> _Values:
    values: _Values = {}
    for close in close_rows(path, options, report, venue):
        day = products.venue(close.root).actual_expiry(close.day) if close.root else close.day
        key = day, close.root, None if close.root else close.underlying
        if values.get(key, close.value) != close.value:
            report.note(str(path), f"{close.day} has two values; the later row, {close.value}, is used")
        values[key] = close.value
    return values


def _named_value(values: _Values, product: Product, day: date) -> float | None:
    """Find the value in a row that names the root, its settlement ticker or, for a PM root, its index."""
    keys: list[tuple[date, str | None, str | None]] = [(day, product.root, None)]
    if product.settlement == "PM":
        keys.append((day, None, product.underlying))
    elif ticker := _SETTLEMENT_TICKERS.get(product.root):
        keys += [(day, ticker, None), (day, None, ticker)]
    return next((values[key] for key in keys if key in values), None)
