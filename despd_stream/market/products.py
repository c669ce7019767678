"""Where each option root trades, how it is exercised and paid for, and when it settles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Literal

from despd_stream.market.calendar import NS_PER_YEAR, to_ns
from despd_stream.market.united_states import CURB_CLOSE, INDEX_CLOSE, OPEN
from despd_stream.market.venue import Venue
from despd_stream.market.venues import COIN_VENUES, DERIBIT, EUREX, KOREA, NSE, US, find_venue

if TYPE_CHECKING:
    from despd_stream.market.settings import ProductSettings

Settlement = Literal["AM", "PM"]
# These quote premiums in coin, apart from OKX's options with margin in dollars, which it marks _UM.
_INVERSE_VENUES = ("deribit", "okx")


@dataclass(frozen=True)
class Product:
    """The contract terms of one option root. `known` is false for a root that is neither built in nor configured.

    Times are the venue's. Without them, an AM root settles at the opening and stops trading at the end of the session
    before, and a PM root does both at the close.
    """

    root: str
    underlying: str
    venue: Venue
    tick: float | None = None
    settlement: Settlement = "PM"
    settlement_time: time | None = None
    last_trading_time: time | None = None
    exercise: Literal["european", "american", "unknown"] = "european"
    premium: Literal["cash", "coin"] = "cash"
    known: bool = True

    @property
    def warning(self) -> str | None:
        """The assumptions made for an unknown root, as a sentence for the user, or None for a known root."""
        if self.known:
            return None
        return (
            f"unknown root {self.root}: it is taken as a US option that settles at {self.settlement_time:%H:%M} "
            f"{self.venue.city} time, with American exercise unless its quotes rule that out. If that is wrong, "
            f"describe it under [products.{table_key(self.root)}] in the settings"
        )


def _us(root: str, underlying: str, settlement: Settlement, tick: float | None) -> Product:
    times = (OPEN, CURB_CLOSE) if settlement == "AM" else (INDEX_CLOSE, INDEX_CLOSE)
    return Product(root, underlying, US, tick, settlement, *times)


def _fund(root: str) -> Product:
    """Return the product for American options on an exchange-traded fund.

    These options trade until 16:15, but the 16:00 close decides exercise.
    """
    return replace(_us(root, root, "PM", 0.01), exercise="american")


def _coin(root: str) -> Product | None:
    """Return the product for a crypto root such as BTC.OKX or SOL_USDC, or None for any other root.

    The product is derived from the name, since the crypto exchanges often list new coins.
    """
    if root.endswith("_USDC"):
        return Product(root, root, DERIBIT)
    coin, _, suffix = root.rpartition(".")
    venue = COIN_VENUES.get(suffix.lower())
    if not (coin and venue):
        return None
    is_inverse = venue.name in _INVERSE_VENUES and not coin.endswith("_UM")
    return Product(root, root, venue, 1e-4, premium="coin") if is_inverse else Product(root, root, venue)


def _named(root: str) -> Product | None:
    return BUILT_IN.get(root) or _FUNDS.get(root) or _coin(root)


def table_key(root: str) -> str:
    """Return a root as it is written after `products.` in the settings."""
    return f'"{root}"' if "." in root else root


# The options on indices and coins. Those on funds are apart, as vendors price a fund as a share and not as an index.
BUILT_IN = {
    product.root: product
    for product in (
        _us("SPX", "SPX", "AM", 0.05),
        _us("SPXW", "SPX", "PM", 0.05),
        # The quarterly and PM-settled monthly roots of old data, since folded into SPXW.
        _us("SPXQ", "SPX", "PM", 0.05),
        _us("SPXPM", "SPX", "PM", 0.05),
        _us("XSP", "XSP", "PM", 0.01),
        _us("NDX", "NDX", "AM", 0.05),
        _us("NDXP", "NDX", "PM", 0.05),
        _us("RUT", "RUT", "AM", 0.05),
        _us("RUTW", "RUT", "PM", 0.05),
        _us("VIX", "VIX", "AM", 0.01),
        _us("VIXW", "VIX", "AM", 0.01),
        *filter(None, map(_coin, ("BTC.DERIBIT", "ETH.DERIBIT", "BTC_USDC", "ETH_USDC", "SOL_USDC", "XRP_USDC"))),
        *(Product(root, root, NSE, 0.05) for root in ("NIFTY", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY", "NIFTYNXT50")),
        Product("OESX", "SX5E", EUREX, 0.1, "PM", time(12), time(12)),
        Product("ODAX", "DAX", EUREX, 0.1, "PM", time(13), time(13)),
        Product("KOSPI", "KOSPI200", KOREA, 0.01),
        Product("KOSPI200", "KOSPI200", KOREA, 0.01),
    )
}
_FUNDS = {root: _fund(root) for root in ("SPY", "QQQ", "IWM")}
WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "VIX": "VIXW"}
_ROOTS_OF_INDICES = {"SX5E": "OESX", "DAX": "ODAX"}
_INDEX_ALIASES = {
    "GSPC": "SPX",
    "GDAXI": "DAX",
    "INX": "SPX",
    "STOXX50E": "SX5E",
    "NSEI": "NIFTY",
    "NSEBANK": "BANKNIFTY",
}
_CONFIGURED_TICK = 0.01


class ProductTable:
    """Looks up a root's product and its times: the built-in products, with the user's additions and changes."""

    def __init__(self, overrides: "Mapping[str, ProductSettings] | None" = None) -> None:
        self.overrides = {root.upper(): settings for root, settings in (overrides or {}).items()}
        self._products = dict(BUILT_IN)
        self._settles_at: dict[tuple[str, date], int] = {}
        self._settlement_ns = lru_cache(maxsize=4096)(self.settlement_ns)
        self._warning = lru_cache(maxsize=4096)(self._find_warning)
        for root, settings in self.overrides.items():
            self._settles_at |= {(root, expiry): to_ns(at) for expiry, at in (settings.settles_at or {}).items()}
            # The times of single expiries do not say what kind of option an unknown root is.
            if settings.model_dump(exclude_none=True).keys() != {"settles_at"}:
                self._products[root] = _configured(root, settings)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ProductTable, (self.overrides,)

    def set_settlement(self, root: str, expiry: date, moment: datetime) -> None:
        """Fix when one maturity settles, unless the settings already do. The time is added to `overrides` too."""
        from despd_stream.market.settings import ProductSettings

        settings = self.overrides.get(root) or ProductSettings()
        times = {expiry: moment} | (settings.settles_at or {})
        self.overrides[root] = settings.model_copy(update={"settles_at": times})
        self._settles_at[root, expiry] = to_ns(times[expiry])
        self._settlement_ns.cache_clear()
        self._warning.cache_clear()

    def has_default_hour(self, root: str, expiry: date) -> bool:
        """Tell whether a maturity settles at 16:00 in New York only because nothing gives its hour."""
        own = self.overrides.get(root)
        is_set = own and (own.venue or own.settlement or own.settlement_time or expiry in (own.settles_at or ()))
        return not (is_set or _named(root))

    def warning(self, root: str, expiry: date) -> str | None:
        """Return what a user must be told about the assumed terms or calendar of a maturity, if anything."""
        return self._warning(root, expiry)

    def _find_warning(self, root: str, expiry: date) -> str | None:
        product = self.get(root)
        if not product.known and (root, expiry) in self._settles_at:
            return (
                f"unknown root {root}: it is taken as a US option, with American exercise unless its quotes rule that "
                f"out. If that is wrong, describe it under [products.{table_key(root)}] in the settings"
            )
        if not product.venue.knows_holidays(expiry):
            return (
                f"the holidays of {product.venue.name} in {expiry.year} are not known, so every weekday counts as a "
                "trading day; upgrading the package exchange-calendars may add them"
            )
        return product.warning

    def get(self, root: str) -> Product:
        """Return a root's product. An unknown root is taken as a US option that settles at the close."""
        product = self._products.get(root) or _named(root)
        return product or replace(_us(root, root, "PM", None), exercise="unknown", known=False)

    def venue(self, root: str) -> Venue:
        product = self._products.get(root) or _named(root)
        return product.venue if product else US

    def settlement_ns(self, root: str, expiry: date) -> int:
        """Return when a maturity settles. An expiry on a day without a session settles on the session before."""
        if stated := self._settles_at.get((root, expiry)):
            return stated
        product = self.get(root)
        venue = product.venue
        day = venue.session_on_or_before(expiry)
        if product.settlement_time is not None:
            return venue.session_time_ns(day, product.settlement_time)
        return venue.regular_hours(day)[0] if product.settlement == "AM" else venue.close_ns(day)

    def last_trading_ns(self, root: str, expiry: date) -> int:
        """Return when a maturity stops trading: quotes from this instant on are not fitted."""
        product = self.get(root)
        if product.settlement == "PM" and (stated := self._settles_at.get((root, expiry))):
            return stated
        venue = product.venue
        day = venue.session_on_or_before(expiry)
        if product.settlement == "AM":
            day = venue.previous_session(day)
        if product.last_trading_time is not None:
            last = venue.session_time_ns(day, product.last_trading_time)
        else:
            last = venue.regular_hours(day)[1]
        return min(last, self.settlement_ns(root, expiry))

    def years(self, root: str, expiry: date, ts: int) -> float:
        """Return the time from `ts` to settlement, in years of 365 days."""
        return (self._settlement_ns(root, expiry) - ts) / NS_PER_YEAR


def _configured(root: str, settings: "ProductSettings") -> Product:
    """Apply a root's settings to its built-in product, or to the defaults of its venue if it has none."""
    given = settings.model_dump(exclude_none=True, exclude={"venue", "settles_at"})
    base = _named(root)
    # Times given without a venue have always been New York's.
    has_times = settings.settlement_time is not None or settings.last_trading_time is not None
    venue = find_venue(settings.venue) if settings.venue else base.venue if base and not has_times else US
    if base is None or venue is not base.venue or settings.settlement:
        underlying = base.underlying if base else root
        tick = base.tick if base else _CONFIGURED_TICK if venue is US and settings.premium != "coin" else None
        premium, exercise = (base.premium, base.exercise) if base else ("cash", "european")
        settlement = settings.settlement or (base.settlement if base else "PM")
        base = _us(root, underlying, settlement, tick) if venue is US else Product(root, underlying, venue, tick)
        base = replace(base, settlement=settlement, premium=premium, exercise=exercise)
    product = replace(base, **given)
    if product.premium == "coin" and product.exercise == "american":
        raise ValueError(f"{root} has premiums in coin, for which American exercise is not modelled")
    return product


def index_name(ticker: str) -> str:
    """Strip the marks that vendors put on an index: ^SPX, $SPX.X, I:SPX, _SPX and ^GSPC are all SPX."""
    name = ticker.strip().upper().removeprefix("I:").lstrip("^$._").removesuffix(".X").removesuffix(" INDEX")
    return _INDEX_ALIASES.get(name, name)


def is_monthly(index: str, expiry: date) -> bool:
    """Tell whether this is a standard expiry. VIX's lie 30 days before those of SPX."""
    if index == "VIX":
        later = expiry + timedelta(days=30)
        return expiry == US.session_on_or_before(US.monthly_expiry(later.year, later.month) - timedelta(days=30))
    return expiry == US.monthly_expiry(expiry.year, expiry.month)


def root_for(index: str, expiry: date) -> str:
    """Return the root that lists this expiry, for data that names only the index."""
    if index in WEEKLY_ROOTS and not is_monthly(index, expiry):
        return WEEKLY_ROOTS[index]
    return _ROOTS_OF_INDICES.get(index, index)
