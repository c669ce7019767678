"""Finds the quotes in any JSON value.

A row is an object with a bid or an ask. It takes on the plain fields of the objects around it, such as a chain's time
and underlying price, and the keys on the way to it, which may name its right, expiry or symbol.
"""

from functools import lru_cache
from typing import Any

from despd_stream.sources.files.headings import meanings
from despd_stream.sources.vendors.layouts import JSON_BOOK_LEVELS, JSON_EXCERPTS

_PRICES = frozenset({"bid", "ask", "mid", "call_bid", "call_ask", "put_bid", "put_ask"})
_KEY = "key {}"
_SCALARS = frozenset({str, int, float, bool, type(None)})

JsonRow = dict[str, Any]


def rows_in(node: Any, depth: int = 1) -> list[JsonRow]:
    if type(node) is list:
        return [row for element in node for row in rows_in(element, depth)]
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


def _from_branches(nested: JsonRow, fields: JsonRow, depth: int) -> list[JsonRow]:
    """Return the rows within an object. Its other branches, such as a header or the underlying, add to `fields`."""
    branches = {
        key: rows_in(value[:1] if key == JSON_BOOK_LEVELS and type(value) is list else value, depth + 1)
        for key, value in nested.items()
    }
    if any(found for key, found in branches.items() if key not in JSON_EXCERPTS):
        branches = {key: found for key, found in branches.items() if key not in JSON_EXCERPTS}
    most = max(map(len, branches.values()))
    rows: list[JsonRow] = []
    for key, found in branches.items():
        is_underlying = key.lower().startswith("underlying") or (len(found) == 1 < most and _is_unnamed(found[0]))
        if found and not is_underlying:
            label = {_KEY.format(depth): key}
            rows += [row | label for row in found]
        elif type(nested[key]) is dict:
            for name, value in nested[key].items():
                if type(value) in _SCALARS:
                    fields[f"{key}.{name}" if is_underlying or name in fields else name] = value
    return rows


def _from_columns(nested: JsonRow) -> list[JsonRow]:
    """Read what pandas and some services write: a list or a numbered object for each column, or a header and rows."""
    names, rows = nested.get("columns"), nested.get("data")
    if type(names) is list and type(rows) is list and all(type(row) is list for row in rows):
        return rows_in([dict(zip(map(str, names), row, strict=True)) for row in rows])
    columns = {
        key: list(value.values()) if type(value) is dict and all(map(str.isdigit, value)) else value
        for key, value in nested.items()
    }
    prices = next((value for key, value in columns.items() if _is_price(key) and type(value) is list), None)
    if not prices or type(prices[0]) not in _SCALARS:
        return []
    columns = {key: value for key, value in columns.items() if type(value) is list and len(value) == len(prices)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_unnamed(row: JsonRow) -> bool:
    """Tell a quote that names no contract: it has no strike, and no text that could be an option's symbol."""
    return not any(
        "strike" in meanings(key) or ("symbol" in meanings(key) and sum(map(str.isdigit, str(value))) > 4)
        for key, value in row.items()
    )


@lru_cache(maxsize=4096)
def _is_price(key: str) -> bool:
    return not _PRICES.isdisjoint(meanings(key))
