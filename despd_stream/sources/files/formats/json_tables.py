"""Any JSON that holds quotes, as a table.

A row is an object with a bid or an ask. It takes on the plain fields of the objects around it, such as a chain's time
and underlying price, and the keys on the way to it, which may name its right, expiry or symbol.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

import polars as pl

from despd_stream.sources.files.errors import FileError, WrongKindError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.json_values import json_texts, parse_json
from despd_stream.sources.files.formats.tables import LINE, SAMPLE_ROWS, Reject, Table, ignore
from despd_stream.sources.files.headings import meanings
from despd_stream.sources.vendors.layouts import JSON_BOOK_LEVELS, JSON_EXCERPTS

_CHUNK_ROWS = 20_000
_FEWEST_IN_A_CHAIN = 20
_PRICES = frozenset({"bid", "ask", "mid", "call_bid", "call_ask", "put_bid", "put_ask"})
_KEY = "key {}"
_SCALARS = frozenset({str, int, float, bool, type(None)})

_Row = dict[str, Any]


class JsonTable(Table):
    """Where a line holds many rows, they are counted in place of lines."""

    def __init__(self, document: Document) -> None:
        self.name, self._document = document.name, document
        problems: dict[int, str] = {}
        chunks = self._read(problems.__setitem__)
        self._first, second = next(chunks, None), next(chunks, None)
        self._is_all_held = second is None and not problems
        if self._first is None and problems:
            raise FileError(f"{self.name}: {next(iter(problems.values()))}")
        if self._first is None:
            raise WrongKindError(f"{self.name}: is JSON without quotes, in which no object has a bid or an ask")
        self.header = list(dict.fromkeys(chain.from_iterable(self._first[1])))

    def chunks(self, columns: Mapping[str, int], reject: Reject) -> Iterator[pl.DataFrame]:
        assert self._first
        for lines, rows in [self._first] if self._is_all_held else self._read(reject):
            cells = [_column(ours, self.header[position], rows) for ours, position in columns.items()]
            yield pl.DataFrame([pl.Series(LINE, lines, pl.UInt32), *cells])

    def _first_rows(self) -> pl.DataFrame:
        assert self._first
        rows = self._first[1][:SAMPLE_ROWS]
        return pl.DataFrame([_column(str(position), name, rows) for position, name in enumerate(self.header)])

    def _read(self, reject: Reject = ignore) -> Iterator[tuple[list[int], list[_Row]]]:
        """A chain ends its chunk, so that each chunk of a file of chains is one moment."""
        lines: list[int] = []
        rows: list[_Row] = []
        last = 0
        for number, text in json_texts(self._document):
            last = max(last + 1, number)
            try:
                found = _rows(parse_json(text))
            except (ValueError, RecursionError) as error:
                reject(last, str(error) if isinstance(error, ValueError) else "is nested too deeply")
                continue
            lines += range(last, last + len(found))
            rows += found
            last += len(found) - 1
            if len(found) >= _FEWEST_IN_A_CHAIN or len(rows) >= _CHUNK_ROWS:
                yield lines, rows
                lines, rows = [], []
        if rows:
            yield lines, rows


def _column(ours: str, theirs: str, rows: list[_Row]) -> pl.Series:
    return pl.Series(ours, [None if (cell := row.get(theirs)) is None else str(cell) for row in rows], pl.String)


def _rows(node: Any, depth: int = 1) -> list[_Row]:
    if type(node) is list:
        return [row for element in node for row in _rows(element, depth)]
    if type(node) is not dict:
        return []
    nested = {key: value for key, value in node.items() if type(value) not in _SCALARS}
    if not nested:
        return [node] if any(map(_is_price, node)) else []
    fields = {key: value for key, value in node.items() if key not in nested}
    rows = _from_columns(nested) or _from_branches(nested, fields, depth)
    if not rows:
        return [fields] if any(map(_is_price, fields)) else []
    # The bid beside a list of quotes is the underlying's.
    shared = {key: value for key, value in fields.items() if not _is_price(key)}
    return [shared | row for row in rows]


def _from_branches(nested: _Row, fields: _Row, depth: int) -> list[_Row]:
    """Return the rows within an object. Its other branches, such as a header or the underlying, add to `fields`."""
    branches = {
        key: _rows(value[:1] if key == JSON_BOOK_LEVELS and type(value) is list else value, depth + 1)
        for key, value in nested.items()
    }
    most = max(map(len, branches.values()))
    rows: list[_Row] = []
    for key, found in branches.items():
        is_underlying = key.lower().startswith("underlying") or (len(found) == 1 < most and _is_unnamed(found[0]))
        if found and not is_underlying:
            if not (rows and key in JSON_EXCERPTS):
                label = {_KEY.format(depth): key}
                rows += [row | label for row in found]
        elif type(nested[key]) is dict:
            for name, value in nested[key].items():
                if type(value) in _SCALARS:
                    fields[f"{key}.{name}" if is_underlying or name in fields else name] = value
    return rows


def _from_columns(nested: _Row) -> list[_Row]:
    """Read what pandas and some services write: a list or a numbered object for each column, or a header and rows."""
    names, rows = nested.get("columns"), nested.get("data")
    if type(names) is list and type(rows) is list and all(type(row) is list for row in rows):
        return _rows([dict(zip(map(str, names), row, strict=True)) for row in rows])
    columns = {
        key: list(value.values()) if type(value) is dict and all(map(str.isdigit, value)) else value
        for key, value in nested.items()
    }
    prices = next((value for key, value in columns.items() if _is_price(key) and type(value) is list), None)
    if not prices or type(prices[0]) not in _SCALARS:
        return []
    columns = {key: value for key, value in columns.items() if type(value) is list and len(value) == len(prices)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_unnamed(row: _Row) -> bool:
    """Tell a quote that names no contract: it has no strike, and no text that could be an option's symbol."""
    return not any(
        "strike" in meanings(key) or ("symbol" in meanings(key) and sum(map(str.isdigit, str(value))) > 4)
        for key, value in row.items()
    )


@lru_cache(maxsize=4096)
def _is_price(key: str) -> bool:
    return not _PRICES.isdisjoint(meanings(key))
