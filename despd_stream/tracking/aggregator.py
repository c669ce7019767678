"""Results that span maturities: vix30, the constant horizons, the term structure and calibration."""

from collections import defaultdict
from collections.abc import Callable
from datetime import date, datetime, timedelta

from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.results import (
    ClosedResult,
    DensityResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
)
from despd_stream.tracking import vix
from despd_stream.tracking.calibration import Calibrator
from despd_stream.tracking.term_structure import surface_results

SnapshotResult = DensityResult | NoFitResult


class _Pending:
    """The underlyings that have changed since some figures were last computed, and when those are due again."""

    def __init__(self, seconds: float) -> None:
        self._interval = timedelta(seconds=seconds)
        self._since: datetime | None = None
        self._newest: dict[str, datetime] = {}

    def is_due(self, now: datetime) -> bool:
        return self._since is not None and now - self._since >= self._interval

    def note(self, underlying: str, as_of: datetime) -> None:
        self._since = self._since or as_of
        self._newest[underlying] = max(as_of, self._newest.get(underlying, as_of))

    def take(self) -> list[tuple[str, datetime]]:
        """Return each underlying that has changed, with the time of its newest result, and start a new interval."""
        changed, self._newest, self._since = self._newest, {}, None
        return sorted(changed.items())


class Aggregator:
    """Follows the results of all maturities, and computes the figures that span them.

    Repeats change nothing, so an aggregator can be rebuilt by feeding it the same results again. With
    `defer_surfaces`, `add` and `flush` leave the surfaces to `take_surfaces`, so that they can be computed on another
    thread while fits and alerts go on.
    """

    def __init__(self, settings: TrackingSettings, products: ProductTable, *, defer_surfaces: bool = False) -> None:
        self._settings = settings
        self._products = products
        self._defers_surfaces = defer_surfaces
        self._stale = timedelta(seconds=settings.stale_seconds)
        self._latest: dict[str, dict[tuple[str, date], SnapshotResult]] = defaultdict(dict)
        self._just_closed: dict[str, list[SnapshotResult]] = defaultdict(list)
        self._pending_index = _Pending(settings.interval_seconds)
        self._pending_surfaces = _Pending(settings.surface_seconds)
        self._last_index: IndexResult | None = None
        self._calibrator = Calibrator()

    def add(self, result: Result) -> list[Result]:
        """Take any result, and return the figures that have become due."""
        if isinstance(result, SnapshotResult):
            return self._add_snapshot(result)
        if isinstance(result, PitResult):
            self._calibrator.add(result)
        elif isinstance(result, ClosedResult):
            # The maturity's last density may still be part of figures that are pending. The surface is not computed
            # at once, because only some of this moment's densities may have come.
            figures, underlying = self._indices(), self._products.get(result.root).underlying
            if last := self._latest[underlying].pop((result.root, result.expiry), None):
                self._just_closed[underlying].append(last)
            return figures
        return []

    def flush(self) -> list[Result]:
        """Return every figure that has changed, without waiting for its interval to end."""
        return [*self._indices(), *self._surfaces(), *self._calibrator.flush()]

    def take_surfaces(self) -> Callable[[], list[Result]]:
        """Return a function that computes the results of the surfaces that have changed. Any thread may call it."""
        closed, self._just_closed = self._just_closed, defaultdict(list)
        markets = [[*closed[name], *self._latest[name].values()] for name, _ in self._pending_surfaces.take()]
        products, settings = self._products, self._settings
        return lambda: [result for market in markets for result in surface_results(market, products, settings)]

    def _surfaces(self) -> list[Result]:
        return [] if self._defers_surfaces else self.take_surfaces()()

    def _add_snapshot(self, snapshot: SnapshotResult) -> list[Result]:
        underlying = self._products.get(snapshot.root).underlying
        latest, maturity = self._latest[underlying], (snapshot.root, snapshot.expiry)
        held = latest.get(maturity)
        if held and (snapshot.as_of < held.as_of or snapshot.id == held.id):
            return []
        # Figures wait for the first snapshot of the next interval, so that they see all maturities of this one.
        figures = self._surfaces() if self._pending_surfaces.is_due(snapshot.as_of) else []
        if self._pending_index.is_due(snapshot.as_of):
            figures = [*self._indices(), *figures, *self._calibrator.flush()]
        self._pending_index.note(underlying, snapshot.as_of)
        self._pending_surfaces.note(underlying, snapshot.as_of)
        latest[maturity] = snapshot
        return figures

    def _indices(self) -> list[Result]:
        figures: list[Result] = []
        for underlying, now in self._pending_index.take():
            index = self._vix30(underlying, now)
            if index and index != self._last_index:
                self._last_index = index
                figures.append(index)
        return figures

    def _usable(self, snapshot: SnapshotResult, now: datetime) -> DensityResult | None:
        if isinstance(snapshot, DensityResult) and snapshot.status == "ok" and abs(now - snapshot.as_of) <= self._stale:
            return snapshot
        return None

    def _vix30(self, underlying: str, now: datetime) -> IndexResult | None:
        """Return the 30-day volatility index of an underlying, or None if it cannot be computed.

        It is interpolated between the end-of-week expiries on either side of 30 days. If one of them is unusable, no
        other expiry replaces it.
        """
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
