"""Tells which contract a row quotes, from its symbol, its columns, or what the user supplied."""

import math
import re
from datetime import date
from functools import lru_cache
from pathlib import PurePath
from typing import NamedTuple

from despd_stream.market.products import BUILT_IN, WEEKLY_ROOTS, index_name, root_for
from despd_stream.market.symbols import Contract, parse_symbol
from despd_stream.market.venues import US
from despd_stream.sources.files.dates import parse_day
from despd_stream.sources.files.errors import about
from despd_stream.sources.files.formats.tables import Row
from despd_stream.sources.files.numbers import parse_number
from despd_stream.sources.files.options import DateOrder, DecimalMark
from despd_stream.sources.files.text import tidy

RIGHTS = {"c": True, "call": True, "calls": True, "p": False, "put": False, "puts": False}
_TRUTHS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
CONTRACT_COLUMNS = ("symbol", "root", "index", "am_settled", "expiry", "strike", "right", "is_call")

_TICKER = re.compile(r"[A-Z][A-Z0-9]{0,5}(?:[.-][A-Z])?")
_ROOTS_IN_FILE_NAMES = {*BUILT_IN, "SPY", "QQQ", "IWM"}
_OPTIONSDX_FILE_NAME = re.compile(r"([A-Z]{1,5})_(?:EOD|\d\dX\d\d)_\d{6}\b")


class ContractRules(NamedTuple):
    """How one table writes contracts. `root`, `underlying`, `expiry` and `is_call` stand in for missing columns."""

    order: DateOrder | None
    decimal: DecimalMark
    strike_unit: int
    root: str | None
    underlying: str | None
    expiry: date | None
    is_call: bool | None = None


def is_symbol(cell: str) -> bool:
    try:
        parse_symbol(cell)
    except ValueError:
        return False
    return True


def is_ticker(cell: str) -> bool:
    return bool(_TICKER.fullmatch(index_name(cell)))


def index_in_file_name(name: str) -> str | None:
    """Return the one root or index that a file's name mentions."""
    stem = PurePath(name).name.upper()
    if match := _OPTIONSDX_FILE_NAME.match(stem):
        return match[1]
    mentioned = _ROOTS_IN_FILE_NAMES.intersection(re.findall("[A-Z]+", stem))
    return mentioned.pop() if len(mentioned) == 1 else None


# Daily files repeat their contracts from one to the next.
@lru_cache(maxsize=1 << 16)
def parse_contract(rules: ContractRules, names: tuple[str, ...], row: Row) -> Contract:
    """Read the cells of a row under those of CONTRACT_COLUMNS that the table has. Raises ValueError."""
    cells = {name: tidy(cell) for name, cell in zip(names, row, strict=True)}
    is_call = _is_call(cells, rules)
    strike = _strike(cells["strike"], rules) if "strike" in cells else None
    if "symbol" in cells:
        return _checked(cells, strike, is_call, rules)
    expiry = _expiry(cells["expiry"], rules.order) if "expiry" in cells else rules.expiry
    assert expiry is not None and strike is not None and is_call is not None
    return Contract(_root(cells, expiry, rules), expiry, strike, is_call)


def _checked(cells: dict[str, str], strike: float | None, is_call: bool | None, rules: ContractRules) -> Contract:
    """Return the symbol's contract, provided that the other columns do not contradict it."""
    symbol = cells["symbol"]
    if not symbol:
        raise ValueError("symbol is missing")
    contract = parse_symbol(symbol)
    if is_call not in (None, contract.is_call):
        raise ValueError(f"symbol {symbol!r} is not a {'call' if is_call else 'put'}, as the row says")
    # Some vendors give thousandths in the column, and others in a symbol without leading zeros.
    if strike and math.isclose(contract.strike, strike * 1000):
        contract = contract._replace(strike=strike)
    elif strike and not any(math.isclose(strike, contract.strike * unit, rel_tol=1e-6) for unit in (1, 1000)):
        raise ValueError(f"symbol {symbol!r} contradicts the strike {cells['strike']!r}")
    expiry = US.actual_expiry(contract.expiry)
    if "expiry" in cells:
        listed = _expiry(cells["expiry"], rules.order)
        # Some vendors list the last trading day; some symbols keep a date that became a holiday.
        if abs((listed - expiry).days) > 1:
            raise ValueError(f"symbol {symbol!r} contradicts the expiry {cells['expiry']!r}")
        expiry = expiry if US.is_session(expiry) else listed
    return contract._replace(expiry=expiry)


@lru_cache(maxsize=4096)
def _expiry(text: str, order: DateOrder | None) -> date:
    with about("expiry"):
        return US.actual_expiry(parse_day(text, order))


def _is_call(cells: dict[str, str], rules: ContractRules) -> bool | None:
    for name, meanings in (("right", RIGHTS), ("is_call", _TRUTHS)):
        if name in cells:
            if cells[name].lower() not in meanings:
                raise ValueError(f"{name} {cells[name]!r} is neither a call nor a put")
            return meanings[cells[name].lower()]
    return rules.is_call


def _strike(text: str, rules: ContractRules) -> float:
    with about("strike"):
        strike = parse_number(text, rules.decimal)
    if not strike > 0:
        raise ValueError(f"strike {text!r} is not a positive number" if text else "strike is missing")
    return strike / rules.strike_unit


def _root(cells: dict[str, str], expiry: date, rules: ContractRules) -> str:
    if "root" in cells:
        return _ticker("root", cells["root"])
    if rules.root:
        return rules.root
    index = rules.underlying or _ticker("index", cells["index"])
    if index != "VIX" and (am_settled := _TRUTHS.get(cells.get("am_settled", "").lower())) is not None:
        return index if am_settled else WEEKLY_ROOTS.get(index, index)
    return root_for(index, expiry)


def _ticker(name: str, text: str) -> str:
    if not is_ticker(text):
        raise ValueError(f"{name} {text!r} is not a ticker" if text else f"{name} is missing")
    return index_name(text)
