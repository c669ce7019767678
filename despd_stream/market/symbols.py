"""Option symbols."""

import re
from datetime import date
from typing import NamedTuple


class Contract(NamedTuple):
    root: str
    expiry: date
    strike: float
    is_call: bool


_ROOT = r"([A-Z][A-Z0-9._-]{0,11}?)"
_OSI = re.compile(rf"(?:O:)?{_ROOT} *(\d\d)(\d\d)(\d\d)([CP])(\d{{8}})", re.ASCII)
# Brokers write the strike as a plain number (.SPXW230317C4000), and OptionMetrics as thousandths without leading zeros.
_BROKER = re.compile(rf"[.-]?{_ROOT} *(\d\d)(\d\d)(\d\d)([CP])((?:[1-9]\d{{0,6}}|0(?=\.))(?:\.\d+)?)", re.ASCII)
# Cboe's website until 2019: year, day, and a letter for the month, A to L for calls and M to X for puts.
_MONTH_LETTER = re.compile(r".*\(([A-Z]+\d??)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)", re.ASCII)
# Deribit writes the point in a strike as a d.
_DERIBIT = re.compile(r"([A-Z0-9]{2,4}|[A-Z0-9]{2,7}_USDC)-(\d\d?)([A-Z]{3})(\d\d)-(\d+(?:[D.]\d+)?)-([CP])", re.ASCII)
# TD Ameritrade put the year last.
_AMERITRADE = re.compile(r"([A-Z][A-Z0-9.]{0,11})_(\d\d)(\d\d)(\d\d)([CP])(\d{1,6}(?:\.\d+)?)", re.ASCII)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def deribit_root(currency: str) -> str:
    """Return the root of Deribit's options on a coin. BTC and ETH alone are also US tickers."""
    name = currency.strip().upper().removesuffix(".DERIBIT")
    return name if name.endswith("_USDC") else f"{name}.DERIBIT"


def parse_osi(symbol: str) -> Contract:
    """Read an OSI symbol, padded or not. Raises ValueError for anything else."""
    match = _OSI.fullmatch(symbol.strip().upper())
    if not match:
        raise ValueError(f"{symbol!r} is not an OSI symbol such as SPXW180105C02740000")
    root, year, month, day, right, thousandths = match.groups()
    return _contract(symbol, root, int(year), int(month), int(day), int(thousandths) / 1000, right == "C")


def parse_symbol(symbol: str) -> Contract:
    """Read an OSI symbol, a broker's short form of it, Cboe's old description or Deribit's name. Raises ValueError."""
    text = symbol.strip().upper()
    if (match := _DERIBIT.fullmatch(text)) and match[3] in _MONTHS:
        currency, day, month, year, strike, right = match.groups()
        expiry = int(year), _MONTHS.index(month) + 1, int(day)
        return _contract(symbol, deribit_root(currency), *expiry, float(strike.replace("D", ".")), right == "C")
    if match := _AMERITRADE.fullmatch(text):
        root, month, day, year, right, strike = match.groups()
        return _contract(symbol, root, int(year), int(month), int(day), float(strike), right == "C")
    if match := _BROKER.fullmatch(text):
        root, year, month, day, right, strike = match.groups()
        unit = 1000 if float(strike) >= 100_000 else 1
        return _contract(symbol, root, int(year), int(month), int(day), float(strike) / unit, right == "C")
    if match := _MONTH_LETTER.fullmatch(text):
        root, year, day, letter, strike = match.groups()
        is_put, month_index = divmod(ord(letter) - ord("A"), 12)
        return _contract(symbol, root, int(year), month_index + 1, int(day), float(strike), not is_put)
    return parse_osi(symbol)


def _contract(symbol: str, root: str, year: int, month: int, day: int, strike: float, is_call: bool) -> Contract:
    if strike <= 0:
        raise ValueError(f"{symbol!r} has a strike of zero")
    try:
        return Contract(root, date(2000 + year, month, day), strike, is_call)
    except ValueError:
        raise ValueError(f"{symbol!r} has no valid expiry date") from None
