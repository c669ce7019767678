"""Finds the quotes in any JSON value.

A row is an object with a bid or an ask. It takes on the plain fields of the objects around it, such as a chain's time
and underlying price, and the keys on the way to it, which may name its right, expiry or symbol.
"""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from despd_stream.sources.files.headings import meanings, plain_name
from despd_stream.sources.vendors.layouts import JSON_BOOK_LEVELS, JSON_EXCERPTS

_PRICES = frozenset({"bid", "ask", "mid", "call_bid", "call_ask", "put_bid", "put_ask"})
_TRADES = re.compile("trade|bar$|^day$|^session$", re.IGNORECASE)
_KEY = "key {}"
_SCALARS = frozenset({str, int, float, bool, type(None)})

JsonRow = dict[str, Any]
PriceTest = Callable[[str], bool]


def rows_in(node: Any, is_price: PriceTest, depth: int = 1) -> list[JsonRow]:
    """Return the quotes in a JSON value, each as one flat object."""
    if type(node) is list:
        return [row for element in node for row in rows_in(element, is_price, depth)]
    if type(node) is not dict:
        return []
    nested = {key: value for key, value in node.items() if type(value) not in _SCALARS}
    for key, value in list(nested.items()):
        if type(value) is dict and (field := _wrapped_number(key, value)):
            node = {name: each for name, each in node.items() if name != key} | field
            del nested[key]
    if not nested:
        return [node] if any(map(is_price, node)) else []
    fields = {key: value for key, value in node.items() if key not in nested}
    rows = _from_columns(nested, is_price) or _from_branches(nested, fields, is_price, depth)
    if not rows:
        return [fields] if any(map(is_price, fields)) else []
    # The bid beside a list of quotes is the underlying's.
    shared = {key: value for key, value in fields.items() if not is_price(key)}
    return [shared | row for row in rows]


def _wrapped_number(key: str, value: JsonRow) -> JsonRow:
    """Flatten an object that wraps a number, as in "bid": {"price": 1} or "strike": {"raw": 500}.

    Return the resulting plain fields, or no fields if the object is not such a wrapper.
    """
    if "raw" in value and type(value["raw"]) in _SCALARS:
        return {key: value["raw"]}
    if key.lower() in ("bid", "ask", "offer") and not any(map(str.isdigit, value)):
        return {f"{key}.{name}": each for name, each in value.items() if type(each) in _SCALARS}
    return {}


def _from_branches(nested: JsonRow, fields: JsonRow, is_price: PriceTest, depth: int) -> list[JsonRow]:
    """Return the rows of quotes that are nested in an object.

    The plain values of the object's other branches, such as a header or the underlying, are added to `fields`.
    """
    branches = {
        key: rows_in(value[:1] if key == JSON_BOOK_LEVELS and type(value) is list else value, is_price, depth + 1)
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
            # The fields of a trade or a daily bar keep its name, so that its time cannot pass for the quote's.
            is_apart = is_underlying or _TRADES.search(key)
            for name, value in nested[key].items():
                if type(value) in _SCALARS:
                    fields[f"{key}.{name}" if is_apart or name in fields else name] = value
    return rows


def _from_columns(nested: JsonRow, is_price: PriceTest) -> list[JsonRow]:
    """Return the rows of a JSON table that is stored by columns or with a separate header, or else no rows.

    pandas and some services write a list or a numbered object for each column, or a header followed by rows.
    """
    names, rows = nested.get("columns"), nested.get("data")
    if type(names) is list and type(rows) is list and all(type(row) is list for row in rows):
        return rows_in([dict(zip(map(str, names), row, strict=True)) for row in rows], is_price)
    columns = {
        key: list(value.values()) if type(value) is dict and all(map(str.isdigit, value)) else value
        for key, value in nested.items()
    }
    prices = next((value for key, value in columns.items() if is_price(key) and type(value) is list), None)
    if not prices or type(prices[0]) not in _SCALARS:
        return []
    columns = {key: value for key, value in columns.items() if type(value) is list and len(value) == len(prices)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_unnamed(row: JsonRow) -> bool:
    """Tell whether a row names no contract: it has no strike, and no text that could be an option's symbol."""
    return not any(
        "strike" in meanings(key) or ("symbol" in meanings(key) and sum(map(str.isdigit, str(value))) > 4)
        for key, value in row.items()
    )


def price_test(columns: Mapping[str, str]) -> PriceTest:
    """Return a test for the keys that hold a bid or an ask: the known names, and those given with `--column`."""
    chosen = {plain_name(theirs.rpartition(".")[2]) for ours, theirs in columns.items() if ours in _PRICES and theirs}
    return lru_cache(maxsize=4096)(lambda key: plain_name(key) in chosen or not _PRICES.isdisjoint(meanings(key)))
