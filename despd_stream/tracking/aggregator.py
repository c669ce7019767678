"""Results that span maturities: vix30, the term structure and calibration."""

from collections import defaultdict
from datetime import date, datetime, timedelta

from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.results import (
    CalibrationResult,
    ClosedResult,
    DensityResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.tracking import vix
from despd_stream.tracking.calibration import calibrate
from despd_stream.tracking.term_structure import calendar_arbitrage, constant_horizons

Snapshot = DensityResult | NoFitResult

# Per rule. Past this the earliest are let go, which bounds the memory and time of a service that runs for years.
MAX_PITS = 20_000


class Aggregator:
    """Follows the results of all maturities. Repeats change nothing, so it can be rebuilt by feeding them again."""

    def __init__(self, settings: TrackingSettings, products: ProductTable) -> None:
        self._settings = settings
        self._products = products
        self._interval = timedelta(seconds=settings.interval_seconds)
        self._stale = timedelta(seconds=settings.stale_seconds)
        self._latest: dict[str, dict[tuple[str, date], Snapshot]] = defaultdict(dict)
        self._interval_start: datetime | None = None
        self._changed: dict[str, datetime] = {}
        self._last_index: IndexResult | None = None
        self._pits: dict[str, dict[str, PitResult]] = defaultdict(dict)
        self._changed_rules: set[str] = set()

    def add(self, result: Result) -> list[Result]:
        """Take any result, and return the figures that have become due."""
        if isinstance(result, Snapshot):
            return self._add_snapshot(result)
        if isinstance(result, PitResult) and result.final:
            self._add_pit(result)
        elif isinstance(result, ClosedResult):
            # The maturity's last density may still be part of figures that are pending.
            figures = self._market_figures()
            self._latest[self._products.get(result.root).underlying].pop((result.root, result.expiry), None)
            return figures
        return []

    def flush(self) -> list[Result]:
        """Return every figure that has changed, without waiting for the interval to end."""
        return [*self._market_figures(), *self._calibrations()]

    def _add_snapshot(self, snapshot: Snapshot) -> list[Result]:
        underlying = self._products.get(snapshot.root).underlying
        latest, maturity = self._latest[underlying], (snapshot.root, snapshot.expiry)
        held = latest.get(maturity)
        if held and (snapshot.as_of < held.as_of or snapshot.id == held.id):
            return []
        # Figures wait for the first snapshot of the next interval, so that they see all maturities of this one.
        is_later = self._interval_start is not None and snapshot.as_of - self._interval_start >= self._interval
        figures = self.flush() if is_later else []
        self._interval_start = self._interval_start or snapshot.as_of
        self._changed[underlying] = max(snapshot.as_of, self._changed.get(underlying, snapshot.as_of))
        latest[maturity] = snapshot
        return figures

    def _add_pit(self, pit: PitResult) -> None:
        pits = self._pits[pit.rule]
        if pit.id not in pits or pit.revision > pits[pit.id].revision:
            pits[pit.id] = pit
            self._changed_rules.add(pit.rule)

    def _calibrations(self) -> list[CalibrationResult]:
        rules, self._changed_rules = sorted(self._changed_rules), set()
        for rule in rules:
            if len(self._pits[rule]) > MAX_PITS:
                newest = sorted(self._pits[rule].values(), key=lambda pit: (pit.as_of, pit.id))[-MAX_PITS:]
                self._pits[rule] = {pit.id: pit for pit in newest}
        return [calibrate(self._pits[rule].values()) for rule in rules]

    def _market_figures(self) -> list[Result]:
        changed, self._changed, self._interval_start = self._changed, {}, None
        figures: list[Result] = []
        for underlying, now in sorted(changed.items()):
            index = self._vix30(underlying, now)
            if index and index != self._last_index:
                self._last_index = index
                figures.append(index)
            if structure := self._term_structure(underlying, now):
                figures.append(structure)
        return figures

    def _usable(self, snapshot: Snapshot, now: datetime) -> DensityResult | None:
        if isinstance(snapshot, DensityResult) and snapshot.status == "ok" and abs(now - snapshot.as_of) <= self._stale:
            return snapshot
        return None

    def _vix30(self, underlying: str, now: datetime) -> IndexResult | None:
        """Use the end-of-week expiries on either side of 30 days. If one is unusable, no other stands in for it."""
        roots, today = self._settings.vix_roots, now.astimezone(US.zone).date()
        terms = {
            (expiry - today).days: snapshot
            for preferred in reversed(roots)
            for (root, expiry), snapshot in self._latest[underlying].items()
            if root == preferred and vix.is_end_of_week(expiry)
        }
        near_days = max((days for days in terms if vix.FEWEST_DAYS <= days <= vix.TARGET_DAYS), default=None)
        next_days = min((days for days in terms if vix.TARGET_DAYS < days <= vix.MOST_DAYS), default=None)
        if near_days is None or next_days is None:
            return None
        near, far = self._usable(terms[near_days], now), self._usable(terms[next_days], now)
        if not (near and near.vix_variance and far and far.vix_variance):
            return None
        value = vix.interpolate(near.years, near.vix_variance, far.years, far.vix_variance)
        if value is None:
            return None
        as_of = max(near.as_of, far.as_of)
        return IndexResult(
            id=f"index:vix30:{to_ns(as_of)}", as_of=as_of, name="vix30", value=value, expiries=[near.expiry, far.expiry]
        )

    def _term_structure(self, underlying: str, now: datetime) -> TermStructureResult | None:
        now_ns = to_ns(now)
        trading = [
            snapshot
            for (root, expiry), snapshot in self._latest[underlying].items()
            if now_ns < self._products.last_trading_ns(root, expiry)
        ]
        usable = (self._usable(snapshot, now) for snapshot in trading)
        densities = sorted(filter(None, usable), key=lambda density: (density.years, density.root))
        if len(densities) < 2:
            return None
        # Options on different futures have different underlyings, so their prices need not rise with the expiry.
        arbitrage = [] if underlying in self._settings.futures_underlyings else calendar_arbitrage(densities)
        left_out = len(trading) - len(densities)
        return TermStructureResult(
            id=f"term_structure:{underlying}:{now_ns}",
            as_of=now,
            underlying=underlying,
            horizons=constant_horizons(densities, self._settings.horizon_days),
            calendar_arbitrage=bool(arbitrage),
            warnings=arbitrage + ([f"{left_out} stale, degraded or unfitted maturities left out"] if left_out else []),
        )
