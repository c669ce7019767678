"""Reads the option symbols of exchanges, brokers and data vendors."""

import re
from datetime import date
from typing import NamedTuple


class Contract(NamedTuple):
    """One listed option."""

    root: str
    expiry: date
    strike: float
    is_call: bool


_ROOT = r"(?P<root>[A-Z][A-Z0-9._-]{0,11}?)"
_COIN = r"(?P<root>[A-Z0-9]{2,4}?)"
_YEAR_FIRST = r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_DAY_FIRST = r"(?P<day>\d\d?)(?P<month>[A-Z]{3})(?:20)?(?P<year>\d\d)"
_RIGHT = r"(?P<right>[CP])"
_STRIKE = r"(?P<strike>\d+(?:[D.]\d+)?)"  # Deribit writes the decimal point as a d.
_OSI = re.compile(rf"(?:O:)?{_ROOT} *{_YEAR_FIRST}{_RIGHT}(?P<thousandths>\d{{8}})", re.ASCII)
# Each form of symbol, and what is added to the name in it to make our root.
_FORMS = [
    (_OSI.pattern, ""),
    # Deribit: BTC-9MAY25-84000-C, and SOL_USDC-9MAY25-150-C with premiums in dollars.
    (rf"{_COIN}-{_DAY_FIRST}-{_STRIKE}-{_RIGHT}", ".DERIBIT"),
    (rf"(?P<root>[A-Z0-9]{{2,7}}_USDC)-{_DAY_FIRST}-{_STRIKE}-{_RIGHT}", ""),
    # Bybit: BTC-9MAY25-84000-C-USDT. Its older options have Deribit's form.
    (rf"{_COIN}-{_DAY_FIRST}-{_STRIKE}-{_RIGHT}-USD[TC]?", ".BYBIT"),
    # Binance: BTC-250509-84000-C.
    (rf"{_COIN}-{_YEAR_FIRST}-{_STRIKE}-{_RIGHT}", ".BINANCE"),
    # OKX: BTC-USD-250509-84000-C, and BTC-USD_UM-250509-84000-C with premiums in dollars.
    (rf"{_COIN}-USD-{_YEAR_FIRST}-{_STRIKE}-{_RIGHT}", ".OKX"),
    (rf"{_COIN}-USD(?:_UM|T|C)-{_YEAR_FIRST}-{_STRIKE}-{_RIGHT}", "_UM.OKX"),
    # Other exchanges, and the library CCXT: BTC_USDT-20250509-84000-C, BTC/USDT:USDT-250509-84000-C.
    (rf"{_COIN}(?:[-_]?USD[TC]?|/USD[TC]?:USD[TC]?)?-(?:20)?{_YEAR_FIRST}-{_STRIKE}-{_RIGHT}", ".CRYPTO"),
    # CCXT with premiums in coin: BTC/USD:BTC-250509-84000-C.
    (rf"{_COIN}/USD:(?P=root)-{_YEAR_FIRST}-{_STRIKE}-{_RIGHT}", ".DERIBIT"),
    # TD Ameritrade: SPY_051625C500.
    (rf"(?P<root>[A-Z][A-Z0-9.]{{0,11}})_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d){_RIGHT}"
     r"(?P<strike>\d{1,6}(?:\.\d+)?)", ""),
    # OptionMetrics: SPX 230317C4000000, in thousandths without leading zeros.
    (rf"[.-]?{_ROOT} *{_YEAR_FIRST}{_RIGHT}(?P<thousandths>[1-9]\d{{5,6}})", ""),
    # Brokers: .SPXW230317C4000.
    (rf"[.-]?{_ROOT} *{_YEAR_FIRST}{_RIGHT}(?P<strike>(?:[1-9]\d{{0,4}}|0(?=\.))(?:\.\d+)?)", ""),
    # Bloomberg: SPY 5/16/25 C500, or in full SPY US 05/16/25 C500 Equity.
    (rf"{_ROOT} (?:[A-Z]{{2}} )?(?P<month>\d\d?)/(?P<day>\d\d?)/(?:20)?(?P<year>\d\d) {_RIGHT} ?{_STRIKE}"
     r"(?: EQUITY| INDEX)?", ""),
    # Cboe's website until 2019: (SPX1819J2750). The letter is the month, A to L for calls and M to X for puts.
    (rf".*\((?P<root>[A-Z]+\d??)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)", ""),
]  # fmt: skip
_PATTERNS = [(re.compile(pattern, re.ASCII), suffix) for pattern, suffix in _FORMS]
_COIN_TICKER = re.compile(r"(BTC|ETH|SOL|XRP|BNB|DOGE|AVAX|TRX|ADA|LTC|MNT|PAXG)(?:[-_]?USD[TC]?)?")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def coin_of(ticker: str) -> str | None:
    """Return the coin that a bare ticker such as BTC, BTC-USD or BTCUSDT stands for, or None if it is no known coin."""
    match = _COIN_TICKER.fullmatch(ticker)
    return match[1] if match else None


def coin_root(coin: str, venue: str) -> str:
    """Return the root of a coin's options at a crypto exchange, such as BTC.OKX."""
    return f"{coin}.{venue.upper()}"


def deribit_root(currency: str) -> str:
    """Return the root of Deribit's options on a coin. It names the venue, as BTC and ETH are also US tickers."""
    name = currency.strip().upper().removesuffix(".DERIBIT")
    return name if name.endswith("_USDC") else f"{name}.DERIBIT"


def parse_osi(symbol: str) -> Contract:
    """Read an OSI symbol, padded or not. Raises ValueError for anything else."""
    match = _OSI.fullmatch(symbol.strip().upper())
    if not match:
        raise ValueError(f"{symbol!r} is not an OSI symbol such as SPXW180105C02740000")
    return _contract(symbol, match.groupdict(), "")


def parse_symbol(symbol: str) -> Contract:
    """Read a symbol in any of the known forms. Raises ValueError for anything else."""
    text = symbol.strip().upper()
    for pattern, suffix in _PATTERNS:
        if match := pattern.fullmatch(text):
            return _contract(symbol, match.groupdict(), suffix)
    raise ValueError(f"{symbol!r} is not an OSI symbol such as SPXW180105C02740000, nor in another known form")


def _contract(symbol: str, parts: dict[str, str], suffix: str) -> Contract:
    strike = int(parts["thousandths"]) / 1000 if "thousandths" in parts else float(parts["strike"].replace("D", "."))
    if strike <= 0:
        raise ValueError(f"{symbol!r} has a strike of zero")
    if "letter" in parts:
        is_put, index = divmod(ord(parts["letter"]) - ord("A"), 12)
        parts |= {"right": "CP"[is_put], "month": _MONTHS[index]}
    try:
        month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS.index(parts["month"]) + 1
        expiry = date(2000 + int(parts["year"]), month, int(parts["day"]))
    except ValueError:
        raise ValueError(f"{symbol!r} has no valid expiry date") from None
    return Contract(parts["root"] + suffix, expiry, strike, parts["right"] == "C")
