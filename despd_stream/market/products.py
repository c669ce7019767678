"""What each option root settles on, and when."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from typing import TYPE_CHECKING, Literal

from despd_stream.market import calendar

if TYPE_CHECKING:
    from despd_stream.market.settings import ProductSettings

Settlement = Literal["AM", "PM"]


@dataclass(frozen=True)
class Product:
    """One root's conventions. `known` is false for a root that is neither built in nor configured."""

    root: str
    underlying: str
    settlement: Settlement
    settlement_time: time
    last_trading_time: time
    tick: float
    known: bool = True

    @property
    def warning(self) -> str | None:
        """What a user must be told about an unknown root."""
        if self.known:
            return None
        return (
            f"unknown root {self.root}: taken as European, {self.settlement}-settled at {self.settlement_time:%H:%M} "
            f"New York time, with a tick of {self.tick}; American exercise is not modelled"
        )


def _product(root: str, underlying: str, settlement: Settlement, tick: float) -> Product:
    if settlement == "AM":
        return Product(root, underlying, settlement, calendar.OPEN, calendar.CURB_CLOSE, tick)
    return Product(root, underlying, settlement, calendar.INDEX_CLOSE, calendar.INDEX_CLOSE, tick)


BUILT_IN = {
    product.root: product
    for product in (
        _product("SPX", "SPX", "AM", 0.05),
        _product("SPXW", "SPX", "PM", 0.05),
        # The quarterly and PM-settled monthly roots of old data, since folded into SPXW.
        _product("SPXQ", "SPX", "PM", 0.05),
        _product("SPXPM", "SPX", "PM", 0.05),
        _product("XSP", "XSP", "PM", 0.01),
        _product("NDX", "NDX", "AM", 0.05),
        _product("NDXP", "NDX", "PM", 0.05),
        _product("RUT", "RUT", "AM", 0.05),
        _product("RUTW", "RUT", "PM", 0.05),
        _product("VIX", "VIX", "AM", 0.01),
        _product("VIXW", "VIX", "AM", 0.01),
    )
}
_UNKNOWN_TICK = 0.01
WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "VIX": "VIXW"}
_INDEX_ALIASES = {"GSPC": "SPX", "INX": "SPX"}


class ProductTable:
    """The built-in products, with the user's additions and changes."""

    def __init__(self, overrides: "Mapping[str, ProductSettings] | None" = None) -> None:
        self._products = dict(BUILT_IN)
        for root, settings in (overrides or {}).items():
            base = self.get(root.upper())
            if settings.settlement:
                base = _product(base.root, base.underlying, settings.settlement, base.tick)
            self._products[base.root] = replace(base, known=True, **settings.model_dump(exclude_none=True))

    def get(self, root: str) -> Product:
        return self._products.get(root) or replace(_product(root, root, "PM", _UNKNOWN_TICK), known=False)

    def settlement_ns(self, root: str, expiry: date) -> int:
        """Return when a maturity settles. An expiry on a day without a session settles on the session before."""
        return calendar.session_time_ns(calendar.session_on_or_before(expiry), self.get(root).settlement_time)

    def last_trading_ns(self, root: str, expiry: date) -> int:
        """Return when a maturity stops trading: quotes from this instant on are not fitted."""
        product = self.get(root)
        day = calendar.session_on_or_before(expiry)
        if product.settlement == "AM":
            day = calendar.previous_session(day)
        return calendar.session_time_ns(day, product.last_trading_time)

    def years(self, root: str, expiry: date, ts: int) -> float:
        """Return the time from `ts` to settlement, in years of 365 days."""
        return (self.settlement_ns(root, expiry) - ts) / calendar.NS_PER_YEAR


def index_name(ticker: str) -> str:
    """Strip the marks that vendors put on an index: ^SPX, $SPX.X, I:SPX, _SPX and ^GSPC are all SPX."""
    name = ticker.strip().upper().removeprefix("I:").lstrip("^$._").removesuffix(".X").removesuffix(" INDEX")
    return _INDEX_ALIASES.get(name, name)


def is_monthly(index: str, expiry: date) -> bool:
    """Tell whether this is a standard expiry. VIX's lie 30 days before those of SPX."""
    if index == "VIX":
        later = expiry + timedelta(days=30)
        return expiry == calendar.session_on_or_before(
            calendar.monthly_expiry(later.year, later.month) - timedelta(days=30)
        )
    return expiry == calendar.monthly_expiry(expiry.year, expiry.month)


def root_for(index: str, expiry: date) -> str:
    """Return the root that lists this expiry, for data that names only the index."""
    return index if is_monthly(index, expiry) else WEEKLY_ROOTS.get(index, index)
