"""The built-in venues, and finding any venue by its name."""

from datetime import time

from despd_stream.market.exchanges import Exchange, codes, exchange
from despd_stream.market.united_states import UnitedStates
from despd_stream.market.venue import AlwaysOpen, Venue

US = UnitedStates()
DERIBIT = AlwaysOpen("deribit", "UTC", close=time(8))
# exchange-calendars has no NSE, whose days and hours are those of the Bombay exchange.
NSE = Exchange("nse", "Asia/Kolkata", "XBOM")
EUREX = Exchange("eurex", "Europe/Berlin", "XEUR", hours=(time(9), time(17, 30)))
KOREA = Exchange("korea", "Asia/Seoul", "XKRX", overrun_minutes=15, evening=time(18), night_ends=time(6))

_BUILT_IN: dict[str, Venue] = {venue.name: venue for venue in (US, DERIBIT, NSE, EUREX, KOREA)}
_ALIASES = {"krx": "korea"}


def find_venue(name: str) -> Venue:
    """Return a built-in venue, or that of an exchange-calendars code. Raises ValueError with the choices."""
    plain = name.strip().lower()
    try:
        return _BUILT_IN.get(_ALIASES.get(plain, plain)) or exchange(plain.upper())
    except KeyError:
        choices = ", ".join(sorted(code for code in codes() if code.isupper()))
        raise ValueError(
            f"unknown venue {name!r}; choose from {', '.join(_BUILT_IN)}, or an exchange-calendars code: {choices}"
        ) from None
