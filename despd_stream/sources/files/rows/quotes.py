"""The one reader behind every layout: rows of a table become quote records."""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.errors import FileError
from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import Contract
from despd_stream.market.venue import Venue
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.files.checks import Findings, TableChecks
from despd_stream.sources.files.formats.tables import LINE, TextTable, ignore
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.records import RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.rows.cells import Cells
from despd_stream.sources.files.rows.columns import SYMBOL_COLUMNS, find_columns
from despd_stream.sources.files.rows.contracts import CONTRACT_COLUMNS, ContractRules, parse_contract
from despd_stream.sources.files.rows.conventions import (
    find_evidence,
    find_price_unit,
    find_rules,
    level_in_titles,
    with_sheet_date,
)
from despd_stream.sources.files.rows.times import QuoteTimes

_NO_CONTRACT = Contract("", date.min, 0.0, False)
_SIDE_COLUMNS = ("symbol", "strike", "right", "bid", "ask")


class QuoteReader:
    """Turns the rows of one table into records. Raises FileError on construction if the table is not understood.

    `sheets` holds the name of the table's sheet and then those of the other sheets, if it is part of a workbook.
    """

    def __init__(
        self,
        table: TextTable,
        options: ReadOptions,
        products: ProductTable,
        maturities: MaturityNumbers,
        report: Report,
        findings: Findings,
        sheets: Sequence[str] = (),
    ) -> None:
        self._table, self._products, self._maturities, self._report = table, products, maturities, report
        self._note = note = partial(report.note, table.name)
        self._columns = columns = find_columns(table, options, note)
        self._layout = columns.layout
        used = ", ".join(f"{ours}={table.header[position]}" for ours, position in columns.positions.items())
        report.describe(table.name, self._layout.name + ("" if self._layout.signature else f" ({used})"))
        evidence = find_evidence(table, columns, options)
        options, self._is_wanted = with_sheet_date(table, columns, options, sheets, note)
        self._rules = rules = find_rules(table, columns, options, products, evidence, note)
        self._price_unit = find_price_unit(table, columns, rules.decimal, options, note)
        self._times = QuoteTimes(table, columns, evidence, options, note)
        self._title_level = level_in_titles(table, rules.decimal) if self._layout.titled else 0.0
        self._checks = TableChecks(table, columns, options, rules, evidence, findings, self._all_maturities, note)
        self._evidence, self._expiry_flag = evidence, options.expiry
        self._extreme_times: set[int] = set()

    def records(self) -> Iterator[Records]:
        """Yield the records in chunks, and report the bad rows."""
        if not self._is_wanted:
            return
        problems: dict[int, str] = {}
        good_rows = 0
        for chunk in self._table.chunks(self._columns.positions, problems.__setitem__):
            for side, rules in self._sides(chunk):
                yield self._convert(side, rules, problems)
            good_rows += chunk.height - int(chunk[LINE].is_in(list(problems)).sum())
            self._reject(problems)
        self._reject(problems)
        self._report.require_rows(self._table.name, good_rows)
        self._checks.finish()

    def _reject(self, problems: dict[int, str]) -> None:
        for line in sorted(problems):
            self._report.reject(self._table.name, line, problems.pop(line))

    def _sides(self, chunk: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, ContractRules]]:
        """Turn rows with a call and a put side by side into rows with one quote."""
        if "call_bid" not in self._columns:
            yield chunk, self._rules
            return
        for prefix, is_call in (("call", True), ("put", False)):
            names = {f"{prefix}_{name}": name for name in _SIDE_COLUMNS if f"{prefix}_{name}" in self._columns}
            side = chunk.drop(names.values(), strict=False).rename(names)
            if len(names) > 2:
                # A strike may be listed on one side only.
                side = side.filter(pl.any_horizontal(pl.col(list(names.values())).str.strip_chars(' "') != ""))
            if side.height:
                yield side, self._rules._replace(is_call=is_call)

    def _convert(self, chunk: pl.DataFrame, rules: ContractRules, problems: dict[int, str]) -> Records:
        """Turn a chunk of rows into checked records, and add the lines of its bad rows to `problems`."""
        cells = Cells(chunk, rules.decimal, self._note)
        records = np.zeros(chunk.height, RECORD)
        contracts, codes = _contracts(cells, rules)
        listed = MaturityNumbers()
        records["maturity"] = np.array([listed[contract[:2]] for contract in contracts])[codes]
        records["strike"] = np.array([contract.strike for contract in contracts])[codes]
        records["is_call"] = np.array([contract.is_call for contract in contracts])[codes]
        for venue, rows in self._by_venue(records, listed):
            ts, delay = self._times.read(cells, venue, codes)
            records["ts"][rows], records["delay"][rows] = ts[rows], delay[rows]
        for side in ("bid", "ask"):
            records[side] = cells.prices("mid" if "mid" in self._columns else side, self._price_unit)
        records["level"] = self._levels(cells)
        records["line"] = 0 if self._layout.ticks else chunk[LINE].to_numpy()
        records["snapshot"] = self._is_snapshot(records)
        records["whole_chain"] = self._layout.whole_chains
        for position, reason in cells.problems.items():
            problems.setdefault(chunk[LINE][position], reason)
        records = records[cells.good()] if cells.problems else records
        if self._evidence.stated_expiries and "expiry" in self._columns:
            firsts = np.unique(codes, return_index=True)[1]
            written = chunk.select(pl.selectors.by_name("expiry", "expiry_time", require_all=False))[firsts].rows()
            for maturity, row in {(contract[:2], row) for contract, row in zip(contracts, written, strict=True)}:
                self._checks.stated_hour(maturity, self._evidence.stated_expiry(*row))
        elif rules.expiry:
            for maturity in listed:
                self._checks.stated_hour(maturity, self._evidence.stated_expiry(self._expiry_flag))
        records, meant = self._checks.chunk(records, listed, is_one_chain=len(contracts) == chunk.height)
        return self._maturities.renumber(records, meant)

    def _by_venue(self, records: Records, listed: MaturityNumbers) -> Iterator[tuple[Venue, NDArray[np.bool_]]]:
        """Yield each venue with a mask of its rows. Raises FileError if a root is foreign to the layout's venue."""
        venues = {root: self._products.venue(root) for root, _ in listed if root}
        for root, venue in venues.items():
            if self._layout.venue not in (None, venue.name):
                raise FileError(
                    f"{self._table.name}: is a file of {self._layout.venue}, where {root} is not known to trade; "
                    f'put venue = "{self._layout.venue}" under [products.{root}] in the settings, or pass --root'
                )
        for venue in dict.fromkeys(venues.values()):
            yield venue, np.array([venues.get(root) is venue for root, _ in listed])[records["maturity"]]

    def _is_snapshot(self, records: Records) -> bool:
        """Tell whether these rows are a snapshot rather than ticks.

        They are a snapshot if the layout holds whole chains, if they have no time of day, or if they have no root and
        all share one time.
        """
        if self._layout.whole_chains or not self._times.has_clock:
            return True
        if self._columns.of("root", *SYMBOL_COLUMNS):
            return False
        self._extreme_times |= {records["ts"].min(), records["ts"].max()}
        return len(self._extreme_times) == 1

    def _levels(self, cells: Cells) -> NDArray[np.float64]:
        if "underlying" in self._columns:
            level = cells.levels("underlying")
        elif "underlying_bid" in self._columns:
            bid, ask = cells.levels("underlying_bid"), cells.levels("underlying_ask")
            level = np.where((bid > 0) & (ask > 0), (bid + ask) / 2, 0)
        else:
            level = np.array([self._title_level])
        return np.where(level > 0, level, np.nan)

    def _all_maturities(self) -> set[Maturity]:
        maturities: set[Maturity] = set()
        for chunk in self._table.chunks(self._columns.positions, ignore):
            for side, rules in self._sides(chunk):
                contracts, _ = _contracts(Cells(side, rules.decimal, self._note), rules)
                maturities.update(contract[:2] for contract in contracts)
        return maturities


def _contracts(cells: Cells, rules: ContractRules) -> tuple[list[Contract], NDArray[np.intp]]:
    names = tuple(name for name in CONTRACT_COLUMNS if name in cells.chunk.columns)
    return cells.convert(names, partial(parse_contract, rules, names), _NO_CONTRACT)
