"""The one reader behind every layout: rows of a table become quote records."""

from collections.abc import Iterator
from datetime import date
from functools import lru_cache, partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.market.symbols import Contract
from despd_stream.market.venues import US
from despd_stream.sources.files.formats.tables import LINE, Table
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.records import RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.rows.cells import Cells
from despd_stream.sources.files.rows.columns import find_columns
from despd_stream.sources.files.rows.contracts import CONTRACT_COLUMNS, ContractRules, parse_contract
from despd_stream.sources.files.rows.conventions import SYMBOL_COLUMNS, find_rules, level_in_titles
from despd_stream.sources.files.rows.times import QuoteTimes, Stamp

_NO_CONTRACT = Contract("", date.min, 0.0, False)
_SIDE_COLUMNS = ("symbol", "bid", "ask")


class QuoteReader:
    """Reads one table. Raises FileError on construction if the table as a whole is not understood."""

    def __init__(self, table: Table, options: ReadOptions, maturities: MaturityNumbers, report: Report) -> None:
        self._table, self._maturities, self._report = table, maturities, report
        note = partial(report.note, table.name)
        self._columns = find_columns(table, options.columns)
        self._layout = self._columns.layout
        used = ", ".join(f"{ours}={table.header[position]}" for ours, position in self._columns.positions.items())
        note(f"read as {self._layout.name}" + ("" if self._layout.signature else f" ({used})"))
        self._rules = find_rules(table, self._columns, options, note)
        self._times = QuoteTimes(table, self._columns, self._rules.order, options, note)
        # A file sorted by contract has the same times in every chunk.
        self._instant = lru_cache(maxsize=1 << 16)(self._times.instant)
        self._title_level = level_in_titles(table, self._rules.decimal) if self._layout.titled else 0.0
        self._extreme_times: set[int] = set()

    def records(self) -> Iterator[Records]:
        problems: dict[int, str] = {}
        good_rows = 0
        for chunk in self._table.chunks(self._columns.positions, problems.__setitem__):
            for side, rules in self._sides(chunk):
                yield self._convert(side, rules, problems)
            good_rows += chunk.height - int(chunk[LINE].is_in(list(problems)).sum())
            self._reject(problems)
        self._reject(problems)
        self._report.require_rows(self._table.name, good_rows)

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
            side = chunk.rename(names)
            if "symbol" in side.columns:
                # A strike may be listed on one side only.
                side = side.filter(pl.any_horizontal(pl.col(_SIDE_COLUMNS).str.strip_chars(' "') != ""))
            if side.height:
                yield side, self._rules._replace(is_call=is_call)

    def _convert(self, chunk: pl.DataFrame, rules: ContractRules, problems: dict[int, str]) -> Records:
        chunk, fractions = self._times.split_fractions(chunk)
        cells = Cells(chunk)
        names = tuple(name for name in CONTRACT_COLUMNS if name in chunk.columns)
        contracts, contract_codes = cells.convert(names, partial(parse_contract, rules, names), _NO_CONTRACT)
        stamps, time_codes = cells.convert(self._times.names, self._instant, Stamp(0))
        instants = [stamp.ts for stamp in stamps]
        records = np.zeros(chunk.height, RECORD)
        records["ts"] = np.array(instants)[time_codes] + fractions
        records["delay"] = np.array([stamp.delay for stamp in stamps])[time_codes]
        records["line"] = chunk[LINE].to_numpy()
        records["strike"] = np.array([contract.strike for contract in contracts])[contract_codes]
        records["is_call"] = np.array([contract.is_call for contract in contracts])[contract_codes]
        records["bid"] = cells.prices("bid", rules.decimal)
        records["ask"] = cells.prices("ask", rules.decimal)
        records["level"] = self._levels(cells)
        records["snapshot"] = self._is_snapshot(records)
        records["whole_chain"] = self._layout.whole_chains
        listed = MaturityNumbers()
        records["maturity"] = np.array([listed[contract[:2]] for contract in contracts])[contract_codes]
        if len(contracts) == chunk.height:
            self._doubt_scattered_times(instants)
        for position, reason in cells.problems.items():
            problems.setdefault(chunk[LINE][position], reason)
        return self._renumber(records[cells.good()] if cells.problems else records, listed)

    def _is_snapshot(self, records: Records) -> bool:
        """Tell whether these rows cannot be ticks: they are whole chains, lack a clock, or lack a root at one time."""
        if self._layout.whole_chains or not self._times.has_clock:
            return True
        if self._columns.of("root", *SYMBOL_COLUMNS):
            return False
        self._extreme_times |= {records["ts"].min(), records["ts"].max()}
        return len(self._extreme_times) == 1

    def _doubt_scattered_times(self, instants: list[int]) -> None:
        if len(set(map(US.trade_date, filter(None, instants)))) > 2:
            self._report.note(
                self._table.name,
                "each contract occurs once, but on different days; if those are the times of last trades, "
                f"pass --column {self._times.names[0]}= --as-of WHEN",
            )

    def _renumber(self, records: Records, listed: MaturityNumbers) -> Records:
        """Give the maturities of good rows, and only those, their numbers in the whole stream."""
        counts = np.bincount(records["maturity"], minlength=len(listed))
        numbers = [self._maturities[maturity] if count else -1 for maturity, count in zip(listed, counts, strict=True)]
        records["maturity"] = np.array(numbers)[records["maturity"]]
        return records

    def _levels(self, cells: Cells) -> NDArray[np.float64]:
        decimal = self._rules.decimal
        if "underlying" in self._columns:
            level = cells.prices("underlying", decimal)
        elif "underlying_bid" in self._columns:
            bid, ask = cells.prices("underlying_bid", decimal), cells.prices("underlying_ask", decimal)
            level = np.where((bid > 0) & (ask > 0), (bid + ask) / 2, 0)
        else:
            level = np.array([self._title_level])
        return np.where(level > 0, level, np.nan)
