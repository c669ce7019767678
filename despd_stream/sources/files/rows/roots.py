"""What stands in for a missing root, and the root or expiry that a vendor's shorthand stands for."""

import re
from collections.abc import Callable, Collection
from datetime import date
from pathlib import PurePath

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.products import WEEKLY_ROOTS, ProductTable, index_name, is_monthly
from despd_stream.market.symbols import deribit_root
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.files.formats.tables import Table
from despd_stream.sources.files.headings import meanings
from despd_stream.sources.files.rows.columns import SYMBOL_COLUMNS, Columns
from despd_stream.sources.files.rows.contracts import is_old_symbol, is_ticker

_DEFAULT_ROOT, _UNKNOWN_ROOT = "SPXW", "UNKNOWN"
_FUNDS = {"SPY", "QQQ", "IWM"}
_COINS = {"BTC": "BTC", "BITCOIN": "BTC", "ETH": "ETH", "ETHEREUM": "ETH"}
_VENDORS_NAMES = re.compile(
    r"(?:OPTION-CHAIN-[A-Z]{2}-(.+)-\d\d-[A-Z]{3}-\d{4}|([A-Z]{1,5})_(?:EOD|\d\dX\d\d)_\d{6})\b"
)
_ORDINARY_WORDS = re.compile(
    "(?:quote|option|chain|call|put|price|data|table|file|export|download|snapshot|sample|test|part|book|sheet|day|eod"
    "|tick|my|the|standard|stdin|frame|tmp)s?",
    re.IGNORECASE,
)
_SPX_STRIKES = 400, 15_000
_HIGHEST_FUND_STRIKE = 2000


def root_or_index(
    table: Table,
    columns: Columns,
    flag: str | None,
    products: ProductTable,
    strikes: Callable[[], list[float]],
    note: Callable[[str], None],
) -> tuple[str | None, str | None]:
    """Return what stands in for a missing root: the root itself, or the index, whose root depends on the expiry."""
    if flag and not is_ticker(flag):
        raise FileError(f"--root {flag}: write it as a ticker of up to 12 characters, such as SPXW")
    has_old_symbols = "symbol" in columns and any(map(is_old_symbol, table.sample[columns.positions["symbol"]]))
    if columns.of("root", *SYMBOL_COLUMNS) and not has_old_symbols:
        if flag:
            note("--root is not used, as the file gives its own roots (--only ROOT picks among them)")
        return None, None
    if columns.layout.venue == "deribit":
        return _coin_root(table.name, flag, note), None
    if flag and not flag.startswith("^"):
        return index_name(flag), None
    if flag:
        index = named = index_name(flag)
    elif "index" in columns:
        index, named = None, index_name(next(iter(table.sample[columns.positions["index"]]), ""))
    elif index := _known_in_name(table.name, products):
        named = index
        note(f"no root in the file: taken as {index} from its name (--root names another)")
    elif _can_be_spx(strikes()):
        index = named = "SPX" if "am_settled" in columns or has_old_symbols else _DEFAULT_ROOT
        note(f"no root in the file: taken as {index} (--root names another)")
    else:
        index = named = _first_in_name(table.name)
        note(f"no root in the file, and its strikes are not those of SPXW: called {index} (--root names it)")
    if named in WEEKLY_ROOTS and "am_settled" not in columns:
        note(f"monthly expiries are taken as {named}, and others as {WEEKLY_ROOTS[named]} (--root sets one for all)")
    return None, index


def monthly_after(maturity: Maturity, products: ProductTable) -> date | None:
    """Return the morning expiry whose last trading day this is, if it is one."""
    root, expiry = maturity
    if root in WEEKLY_ROOTS and products.get(root).settlement == "AM":
        following = products.venue(root).next_session(expiry)
        return following if is_monthly(root, following) else None
    return None


def lists_last_trading_days(root: str, maturities: Collection[Maturity], products: ProductTable) -> bool:
    """A table that files weeklies under the index's root would have other days, or the monthly expiries themselves."""
    return all(monthly_after(maturity, products) for maturity in maturities if maturity[0] == root)


def _words(name: str) -> list[str]:
    return re.findall("[A-Z]+", PurePath(name).name.upper())


def _coin_root(name: str, flag: str | None, note: Callable[[str], None]) -> str:
    if flag:
        return deribit_root(flag)
    coins = {_COINS[word] for word in _words(name) if word in _COINS}
    if len(coins) != 1:
        raise FileError(f"{name}: is Deribit's, but does not name its coin; pass --root BTC or the like")
    note(f"no root in the file: taken as {deribit_root(*coins)} from its name (--root names another)")
    return deribit_root(*coins)


def _known_in_name(name: str, products: ProductTable) -> str | None:
    """Return the one root or index that a file's name mentions."""
    if (match := _VENDORS_NAMES.match(PurePath(name).name.upper())) and is_ticker(match[1] or match[2]):
        return match[1] or match[2]
    words = _words(name)
    mentioned = {word for word in words if word in _FUNDS or products.get(word).known}
    if "DERIBIT" in words:
        mentioned |= {deribit_root(_COINS[word]) for word in words if word in _COINS}
    return mentioned.pop() if len(mentioned) == 1 else None


def _first_in_name(name: str) -> str:
    """Files of different shares must not run together, so each is called by the start of its name if that will do."""
    match = re.match("[A-Z]{2,12}(?![A-Z])|[A-Za-z]{1,12}(?![A-Za-z])", PurePath(name).name)
    return (
        match[0].upper() if match and not _ORDINARY_WORDS.match(match[0]) and not meanings(match[0]) else _UNKNOWN_ROOT
    )


def _can_be_spx(strikes: list[float]) -> bool:
    """Where a fund's strikes overlap those that the index once had, they are still closer together."""
    if not strikes:
        return True
    typical, are_fives = np.median(strikes), np.mean(np.remainder(strikes, 5) == 0) > 0.9
    return bool(_SPX_STRIKES[0] <= typical <= _SPX_STRIKES[1] and (typical > _HIGHEST_FUND_STRIKE or are_fives))
