"""The built-in venues, and finding any venue by its name."""

from datetime import date, time

from despd_stream.market.exchanges import Exchange, codes, exchange
from despd_stream.market.united_states import UnitedStates
from despd_stream.market.venue import AlwaysOpen, Venue

US = UnitedStates()
# The crypto exchanges all settle at 08:00 UTC. `crypto` stands for any of them, where the data does not say which.
COIN_VENUES = {
    name: AlwaysOpen(name, "UTC", close=time(8)) for name in ("deribit", "okx", "binance", "bybit", "crypto")
}
DERIBIT = COIN_VENUES["deribit"]
# NSE opens on a day off for the Union Budget, to test its recovery site, and for an hour at Diwali (Muhurat trading).
_NSE_SPECIAL_SESSIONS = {
    (time(9, 15), time(15, 30)): "2015-02-28 2020-02-01 2024-01-20 2025-02-01 2026-02-01",
    (time(9, 15), time(12, 30)): "2024-03-02 2024-05-18",
    (time(18, 15), time(19, 15)): "2019-10-27 2020-11-14 2021-11-04 2022-10-24 2023-11-12",
    (time(18), time(19)): "2024-11-01",
    (time(13, 45), time(14, 45)): "2025-10-21",
}
# exchange-calendars has no NSE, whose days and hours are those of the Bombay exchange.
NSE = Exchange(
    "nse",
    "Asia/Kolkata",
    "XBOM",
    special_sessions={
        date.fromisoformat(day): hours for hours, days in _NSE_SPECIAL_SESSIONS.items() for day in days.split()
    },
)
EUREX = Exchange("eurex", "Europe/Berlin", "XEUR", hours=(time(9), time(17, 30)))
KOREA = Exchange("korea", "Asia/Seoul", "XKRX", overrun_minutes=15, evening=time(18), night_ends=time(6))

_BUILT_IN: dict[str, Venue] = {venue.name: venue for venue in (US, *COIN_VENUES.values(), NSE, EUREX, KOREA)}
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
