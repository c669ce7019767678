"""Tells which contract a row quotes, from its symbol, its columns, or what the user supplied."""

import math
import re
from datetime import date, tzinfo
from functools import lru_cache
from typing import NamedTuple

from despd_stream.market.products import WEEKLY_ROOTS, ProductTable, index_name, root_for
from despd_stream.market.symbols import Contract, coin_of, coin_root, parse_symbol
from despd_stream.market.venue import Venue
from despd_stream.sources.files.dates import parse_session
from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.tables import Row
from despd_stream.sources.files.numbers import parse_number
from despd_stream.sources.files.options import DateOrder, DecimalMark
from despd_stream.text import tidy

RIGHTS = dict.fromkeys(("c", "ce", "ca", "call", "calls", "call_options", "call option"), True)
RIGHTS |= dict.fromkeys(("p", "pe", "pa", "put", "puts", "put_options", "put option"), False)
_TRUTHS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
CONTRACT_COLUMNS = ("symbol", "root", "index", "am_settled", "expiry", "strike", "right", "is_call")

_TICKER = re.compile(r"[A-Z0-9](?:[A-Z0-9._-]{0,10}[A-Z0-9])?")
# Until February 2010, a code for the root and a letter each for month and strike; or OptionMetrics' own number.
_OLD_SYMBOL = re.compile(r"[A-Z]{1,3}\.[A-X][A-Z0-9]|(?=.*\d)[0-9A-F]{5}\.[0-9A-F]{2}(?<![0-9.]{8})")
_STRIKE_AND_RIGHT = re.compile(r"(.*\d) ?([A-Za-z]+)")


class ContractRules(NamedTuple):
    """How one table writes contracts. `root`, `underlying`, `expiry` and `is_call` stand in for missing columns.

    `flagged` lists the tickers to which `--root` applies, if the table has several underlyings; the others keep their
    own. `coin_venue` is the crypto exchange of bare tickers such as BTC, and `symbol_venue` that of all coins' symbols.
    """

    products: ProductTable
    order: DateOrder | None
    zone: tzinfo | None
    decimal: DecimalMark
    strike_unit: int
    root: str | None
    underlying: str | None
    expiry: date | None
    is_call: bool | None
    flagged: frozenset[str] = frozenset()
    coin_venue: str | None = None
    symbol_venue: str | None = None


def is_old_symbol(cell: str) -> bool:
    """Tell whether a cell is an option symbol from before 2010, which does not spell out its contract."""
    return bool(_OLD_SYMBOL.fullmatch(cell))


def is_symbol(cell: str) -> bool:
    try:
        parse_symbol(cell)
    except ValueError:
        return False
    return True


def is_ticker(cell: str) -> bool:
    return bool(_TICKER.fullmatch(index_name(cell)))


def split_strike(cell: str) -> tuple[str, bool | None]:
    """Split a strike such as 19.50C into its number and whether it is a call, which is None if it does not say."""
    match = _STRIKE_AND_RIGHT.fullmatch(cell)
    return (match[1], RIGHTS[match[2].lower()]) if match and match[2].lower() in RIGHTS else (cell, None)


# Daily files repeat their contracts from one to the next.
@lru_cache(maxsize=1 << 16)
def parse_contract(rules: ContractRules, names: tuple[str, ...], row: Row) -> Contract:
    """Return the contract that a row names. Raises ValueError if the cells do not give one.

    `names` are those of CONTRACT_COLUMNS that the table has, and `row` holds their cells.
    """
    cells = {name: tidy(cell) for name, cell in zip(names, row, strict=True)}
    is_call = _is_call(cells, rules)
    strike = _strike(cells["strike"], rules) if "strike" in cells else None
    has_columns = strike is not None and is_call is not None and "expiry" in cells
    if "symbol" in cells and not (has_columns and is_old_symbol(cells["symbol"])):
        return _checked(cells, strike, is_call, rules)
    if is_call is None:
        raise ValueError(f"strike {cells['strike']!r} says neither call nor put")
    assert strike is not None
    named = _ticker("root", cells["root"]) if "root" in cells else rules.root
    index = named or rules.underlying or _ticker("index", cells.get("index", ""))
    if rules.flagged and (own := _ticker("index", cells["index"])) not in rules.flagged:
        named, index = None, own
    if rules.coin_venue and (coin := coin_of(index)) and not rules.products.get(index).known:
        named = coin_root(coin, rules.coin_venue)
    venue = rules.products.venue(named or root_for(index, date(2000, 1, 1)))
    expiry = _expiry(cells.get("expiry", str(rules.expiry)), rules.order, venue, rules.zone)
    return Contract(named or _root(index, expiry, cells), expiry, strike, is_call)


def _checked(cells: dict[str, str], strike: float | None, is_call: bool | None, rules: ContractRules) -> Contract:
    """Return the contract that a row's symbol names. Raises ValueError if the other columns contradict it."""
    symbol = cells["symbol"]
    if not symbol:
        raise ValueError("symbol is missing")
    contract = parse_symbol(symbol)
    if rules.symbol_venue and contract.root.endswith(".DERIBIT"):
        contract = contract._replace(root=coin_root(contract.root.partition(".")[0], rules.symbol_venue))
    if is_call not in (None, contract.is_call):
        raise ValueError(f"symbol {symbol!r} is not a {'call' if is_call else 'put'}, as the row says")
    # Some vendors give thousandths in the column, and others in a symbol without leading zeros.
    if strike and math.isclose(contract.strike, strike * 1000):
        contract = contract._replace(strike=strike)
    elif strike and not any(math.isclose(strike, contract.strike * unit, rel_tol=1e-6) for unit in (1, 1000)):
        raise ValueError(f"symbol {symbol!r} contradicts the strike {cells['strike']!r}")
    venue = rules.products.venue(contract.root)
    expiry = venue.actual_expiry(contract.expiry)
    if "expiry" in cells:
        listed = _expiry(cells["expiry"], rules.order, venue, rules.zone)
        # Some vendors list the last trading day; some symbols keep a date that became a holiday.
        if abs((listed - expiry).days) > 1:
            raise ValueError(f"symbol {symbol!r} contradicts the expiry {cells['expiry']!r}")
        expiry = expiry if venue.is_session(expiry) else listed
    return contract._replace(expiry=expiry)


@lru_cache(maxsize=4096)
def _expiry(text: str, order: DateOrder | None, venue: Venue, zone: tzinfo | None) -> date:
    with about("expiry"):
        return venue.actual_expiry(parse_session(text, order, venue, zone))


def _is_call(cells: dict[str, str], rules: ContractRules) -> bool | None:
    in_strike = split_strike(cells.get("strike", ""))[1]
    for name, meanings in (("right", RIGHTS), ("is_call", _TRUTHS)):
        if name in cells:
            if cells[name].lower() not in meanings:
                raise ValueError(f"{name} {cells[name]!r} is neither a call nor a put")
            if in_strike not in (None, meanings[cells[name].lower()]):
                raise ValueError(f"strike {cells['strike']!r} contradicts the {name} {cells[name]!r}")
            return meanings[cells[name].lower()]
    return rules.is_call if in_strike is None else in_strike


def _strike(text: str, rules: ContractRules) -> float:
    with about("strike"):
        strike = parse_number(split_strike(text)[0], rules.decimal)
    if not strike > 0:
        raise ValueError(f"strike {text!r} is not a positive number" if text else "strike is missing")
    return strike / rules.strike_unit


def _root(index: str, expiry: date, cells: dict[str, str]) -> str:
    if index != "VIX" and (am_settled := _TRUTHS.get(cells.get("am_settled", "").lower())) is not None:
        return index if am_settled else WEEKLY_ROOTS.get(index, index)
    return root_for(index, expiry)


def _ticker(name: str, text: str) -> str:
    if not is_ticker(text):
        raise ValueError(f"{name} {text!r} is not a ticker" if text else f"{name} is missing")
    return index_name(text)
