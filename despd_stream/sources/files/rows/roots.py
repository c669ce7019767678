"""Chooses the root of a table that names none, and finds the expiry that a broker's last trading day stands for."""

import re
from collections.abc import Callable, Collection
from datetime import date, time
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.calendar import NEW_YORK
from despd_stream.market.products import WEEKLY_ROOTS, ProductTable, index_name, is_monthly, root_for
from despd_stream.market.symbols import coin_of, deribit_root
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.headings import meanings
from despd_stream.sources.files.rows.columns import SYMBOL_COLUMNS, Columns
from despd_stream.sources.files.rows.contracts import is_old_symbol, is_ticker
from despd_stream.sources.files.rows.evidence import ORDINARY_WORDS, TableEvidence

_DEFAULT_ROOT, _UNKNOWN_ROOT = "SPXW", "UNKNOWN"
_VENDORS_NAMES = re.compile(
    r"(?:OPTION-CHAIN-[A-Z]{2}-(.+)-\d\d-[A-Z]{3}-\d{4}|([A-Z]{1,5})_(?:EOD|\d\dX\d\d)_\d{6})\b"
)
_CAPITALS = re.compile(r"(?<![A-Za-z])[A-Z]{3,5}(?![A-Z])")
_IN_TITLE = re.compile(
    r"(?i:symbol|ticker|underlying|(?:options?|chain|quotes) (?:for|of|on))\W+([A-Z]{1,5})\b|\(([A-Z]{3,5})\)"
    r"|\b([A-Z]{2,5}) (?i:option|US Equity)"
)
_NOT_TICKERS = re.compile(
    f"{ORDINARY_WORDS}|CBOE|OPRA|WRDS|ORATS|IBKR|CSV|TXT|JSON|XLSX|OHLC|NBBO|DTE|[AIO]TM|UTC|GMT|[ECP][SDE]T|USD?|EUR|FOR|NEW|OLD|RAW|ALL"
    "|FINAL|CLEAN|DAILY|INDEX|CLOSE|JAN|FEB|MAR|APR|MAY|JUNE?|JULY?|AUG|SEPT?|OCT|NOV|DEC",
    re.IGNORECASE,
)
_LONGEST_TICKER = 5
_SPX_STRIKES = 400, 15_000
_HIGHEST_FUND_STRIKE = 2000


class RootChoice(NamedTuple):
    """What stands in for a missing root: the `root` itself, or an `underlying` whose root depends on the expiry.

    If the table has several underlyings, `flagged` holds the tickers to which the choice applies.
    """

    root: str | None = None
    underlying: str | None = None
    flagged: frozenset[str] = frozenset()


def choose_root(
    table: TextTable,
    columns: Columns,
    flag: str | None,
    products: ProductTable,
    evidence: TableEvidence,
    strike_unit: int,
    note: Callable[[str], None],
) -> RootChoice:
    """Decide which root a table's quotes belong to, and return the choice.

    In order of preference, the root comes from the table's own roots, `--root`, the table's underlyings, its title or
    file name, and its strikes.
    """
    if flag and not is_ticker(flag):
        raise FileError(f"--root {flag}: write it as a ticker of up to 12 characters, such as SPXW")
    has_old_symbols = "symbol" in columns and any(map(is_old_symbol, table.sample[columns.positions["symbol"]]))
    if columns.of("root", *SYMBOL_COLUMNS) and not has_old_symbols:
        if flag:
            note("--root is not used, as the file gives its own roots (--only ROOT picks among them)")
        return RootChoice()
    if columns.layout.venue == "deribit":
        return RootChoice(deribit_root(flag) if flag else _deribit_coin(table.name, products, evidence, note))
    flagged = _flagged(table.name, flag, products, evidence, note) if flag else frozenset()
    if flag and not flag.startswith("^"):
        return RootChoice(index_name(flag), None, flagged)
    if flag:
        index = named = index_name(flag)
    elif "index" in columns:
        index, named = None, index_name(next(iter(table.sample[columns.positions["index"]]), ""))
    else:
        can_be_spx = _can_be_spx(evidence, strike_unit)
        if found := _in_name_or_title(table, products, evidence, can_be_spx):
            index = named = found[0]
            note(f"the file gives no root, so it is taken as {index} from its {found[1]} (--root overrides this)")
        elif can_be_spx:
            index = named = "SPX" if "am_settled" in columns or has_old_symbols else _DEFAULT_ROOT
            # A word in lower case is as likely to be "full" or "old" as a ticker, so it is only suggested.
            word = _first_in_name(table.name)
            is_like_a_ticker = len(word) <= _LONGEST_TICKER and not _NOT_TICKERS.fullmatch(word)
            advice = f"if {word} is the ticker, pass --root {word}" if is_like_a_ticker else "--root overrides this"
            note(f"the file gives no root, so it is taken as {index} ({advice})")
            if evidence.expiry_hours:
                note("its expiries are at the opening, so they are taken as those of the AM-settled SPX")
                return RootChoice("SPX")
        else:
            index = named = _first_in_name(table.name)
            note(f"the file gives no root and cannot be of SPXW, so it is called {index} (--root overrides this)")
    if named in WEEKLY_ROOTS and "am_settled" not in columns:
        note(f"monthly expiries are taken as {named}, and others as {WEEKLY_ROOTS[named]} (--root sets one for all)")
    return RootChoice(None, index, flagged)


def underlying_of(ticker: str, products: ProductTable) -> str:
    """Return one name for all tickers of an underlying: SPX for SPXW and ^GSPC, BTC for BTC-USD and BTC.DERIBIT."""
    name = index_name(ticker)
    return coin_of(name.partition(".")[0]) or products.get(root_for(name, date(2000, 1, 1))).underlying


def monthly_after(maturity: Maturity, products: ProductTable) -> date | None:
    """Return the AM-settled monthly expiry whose last trading day is this maturity's expiry, if there is one."""
    root, expiry = maturity
    if root in WEEKLY_ROOTS and products.get(root).settlement == "AM":
        following = products.venue(root).next_session(expiry)
        return following if is_monthly(root, following) else None
    return None


def lists_last_trading_days(root: str, maturities: Collection[Maturity], products: ProductTable) -> bool:
    """Tell whether every expiry of a root is the last trading day of a monthly expiry.

    That would not be so in a table of weekly options.
    """
    return all(monthly_after(maturity, products) for maturity in maturities if maturity[0] == root)


def _flagged(
    name: str, flag: str, products: ProductTable, evidence: TableEvidence, note: Callable[[str], None]
) -> frozenset[str]:
    """Return the tickers to which `--root` applies in a table of several underlyings, or none if it has only one.

    The flag must not merge different underlyings, so FileError is raised if it matches none of them.
    """
    underlyings = {ticker: underlying_of(ticker, products) for ticker in evidence.underlyings}
    if len(set(underlyings.values())) < 2:
        if underlyings and underlying_of(flag, products) not in underlyings.values():
            note(f"its underlying is {min(underlyings)}, but --root {flag} is used in its place")
        return frozenset()
    own = frozenset(ticker for ticker, each in underlyings.items() if each == underlying_of(flag, products))
    others = ", ".join(sorted(underlyings.keys() - own)[:10])
    if not own:
        raise FileError(
            f"{name}: has several underlyings ({others}), which --root {flag} would merge; "
            "leave --root out, and pick among them with --only"
        )
    note(f"--root applies only to the rows of {', '.join(sorted(own))}; those of {others} are kept apart")
    return own


def _deribit_coin(name: str, products: ProductTable, evidence: TableEvidence, note: Callable[[str], None]) -> str:
    coins = {coin for ticker in evidence.named_tickers(products) if (coin := coin_of(ticker.partition(".")[0]))}
    if len(coins) != 1:
        raise FileError(
            f"{name}: has Deribit's layout, but does not name its coin; pass --root with the coin, such as BTC"
        )
    note(f"the file gives no root, so it is taken as {deribit_root(*coins)} from its name (--root overrides this)")
    return deribit_root(*coins)


def _in_name_or_title(
    table: TextTable, products: ProductTable, evidence: TableEvidence, can_be_spx: bool
) -> tuple[str, str] | None:
    """Return the ticker that the file's name or title gives, and which of the two gives it."""
    name, file_name = table.name, PurePath(table.name).name
    if (match := _VENDORS_NAMES.match(file_name.upper())) and is_ticker(match[1] or match[2]):
        return match[1] or match[2], "name"
    named = evidence.named_tickers(products)
    if can_be_spx and len(named) > 1:
        named.pop("VIX", None)  # Files for computing VIX hold the options of SPX.
    if len({underlying_of(ticker, products) for ticker in named}) > 1:
        raise FileError(
            f"{name}: has no column of roots, and its name and title mention {' and '.join(sorted(named))}; pass "
            "--root with the right one"
        )
    if len(named) == 1:
        return named.popitem()
    if named:
        return underlying_of(min(named), products), named[min(named)]
    titled = ["".join(groups) for row in table.titles for groups in _IN_TITLE.findall(" ".join(row))]
    for words, place in (titled, "title"), (_CAPITALS.findall(file_name), "name"):
        tickers = {word for word in words if not _NOT_TICKERS.fullmatch(word) and not meanings(word)}
        if len(tickers) == 1:
            return tickers.pop(), place
    return None


def _first_in_name(name: str) -> str:
    """Make a root from the first word of a file's name, so that the files of different shares stay apart."""
    match = re.match("[A-Z]{2,12}(?![A-Z])|[A-Za-z]{1,12}(?![A-Za-z])", PurePath(name).name)
    if not match or re.match(ORDINARY_WORDS, match[0], re.IGNORECASE) or meanings(match[0]):
        return _UNKNOWN_ROOT
    return match[0].upper()


def _can_be_spx(evidence: TableEvidence, strike_unit: int) -> bool:
    """Tell whether the strikes, prices and hours of expiry could be those of SPX or SPXW."""
    if any(moment.astimezone(NEW_YORK).time() != time(9, 30) for moment in evidence.expiry_hours):
        return False
    if not evidence.strikes:
        return True
    strikes = np.array(evidence.strikes) / strike_unit
    # Where a fund's strikes overlap those that the index once had, they are still closer together.
    typical, are_fives = np.median(strikes), np.mean(np.remainder(strikes, 5) == 0) > 0.9
    is_in_range = _SPX_STRIKES[0] <= typical <= _SPX_STRIKES[1] and (typical > _HIGHEST_FUND_STRIKE or are_fives)
    return bool(is_in_range) and not evidence.has_coin_premiums
