"""The store in memory, for a dashboard with no servers behind it. `sqlite.py` saves its tables to a file."""

import asyncio
import time
from collections import deque
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar

from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import (
    AlertResult,
    AnchorResult,
    CalibrationResult,
    ClosedResult,
    DensityResult,
    HorizonResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.store.interface import (
    ALERT_DENSITIES,
    CORRIDORS_LENGTH,
    HISTORY_LENGTH,
    Figure,
    HistoryPoint,
    LatestResults,
    StandingBreach,
    StoredCorridor,
    Update,
    history_interval,
    standing_of,
)
from despd_stream.store.retention import Rings, time_that_answers

_UPDATES_KEPT = 1000
# Of alerts, and of final PITs.
_RECORDS_KEPT = 10_000
_WAIT_SECONDS = 1.0

_Value = TypeVar("_Value")


class KeptDensity(NamedTuple):
    """An earlier density as JSON, which takes a third of the memory of its model."""

    as_of: datetime
    json: bytes

    @classmethod
    def of(cls, density: DensityResult) -> Self:
        return cls(density.as_of, density.model_dump_json().encode())


@dataclass
class MaturityTables:
    """What is held of one maturity. Each table is in the order of insertion, and its values are never changed."""

    newest: dict[str, Any] = field(default_factory=dict)
    """The `density`, `no_fit` and `closed` results, and the Unix times `updated_at` and `alerted_at`."""
    history: dict[str, bytes] = field(default_factory=dict)
    """The JSON of a point for each interval that has ended. The newest density stands for the open one."""
    anchors: dict[str, AnchorResult] = field(default_factory=dict)
    corridors: dict[str, StoredCorridor] = field(default_factory=dict)
    last_alerts: dict[str, AlertResult] = field(default_factory=dict)
    kept: dict[str, KeptDensity] = field(default_factory=dict)
    alert_densities: dict[str, KeptDensity] = field(default_factory=dict)

    def keep_for_alert(self, density: DensityResult) -> None:
        _put(self.alert_densities, str(density.as_of.timestamp()), KeptDensity.of(density), ALERT_DENSITIES)

    def all_kept(self) -> list[KeptDensity]:
        return [*self.kept.values(), *self.alert_densities.values()]


@dataclass
class SharedTables:
    """What outlasts the maturities or spans them."""

    alerts: dict[str, AlertResult] = field(default_factory=dict)
    final_pits: dict[str, PitResult] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    horizons: dict[str, HorizonResult] = field(default_factory=dict)


class MemoryStore:
    """Takes each maturity's results in order. Repeats change nothing, and what is kept is bounded."""

    def __init__(self, keep_days: float = 7.0) -> None:
        self._keep_seconds = keep_days * 86_400
        self._maturities: dict[str, MaturityTables] = {}
        self._shared = SharedTables()
        self._rings: dict[str, Rings] = {}
        self._versions: dict[str, int] = {}
        self._updates: deque[Result] = deque(maxlen=_UPDATES_KEPT)
        self._added = 0
        # Part of every cursor, so that one from an earlier run is not taken for a place in this one.
        self._started = time.time_ns() // 1_000_000
        self._changed = asyncio.Event()

    def add(self, results: Iterable[Result]) -> None:
        """Store results without waiting for any reader. Call it from the thread of the readers' event loop."""
        for result in results:
            if self._store(result):
                self._updates.append(result)
                self._added += 1
        self._changed.set()
        self._changed.clear()

    def has_alert(self, alert: AlertResult) -> bool:
        return alert.id in self._shared.alerts

    def forget_settled(self, as_of: float = 0.0) -> None:
        """Drop the maturities that closed `keep_days` before now by the wall clock, or before this event time."""
        now = time.time()
        for key, tables in list(self._maturities.items()):
            if closed := tables.newest.get("closed"):
                age = max(now - tables.newest["updated_at"], min(as_of, now) - closed.as_of.timestamp())
                if age > self._keep_seconds:
                    del self._maturities[key]
                    self._rings.pop(key, None)
                    self._versions.pop(key, None)

    def _store(self, result: Result) -> bool:
        """Put a result in its table, and return False if it was a duplicate or out of date."""
        shared = self._shared
        match result:
            case DensityResult() | NoFitResult():
                return self._add_fit(result)
            case AnchorResult():
                return self._add_anchor(result)
            case AlertResult():
                return self._add_alert(result)
            case ClosedResult():
                return self._add_closing(result)
            case PitResult(final=True):
                if (held := shared.final_pits.get(result.id)) and (held == result or held.revision > result.revision):
                    return False
                _put(shared.final_pits, result.id, result, _RECORDS_KEPT)
                self._versions["final_pits"] = self._added + 1
            case HorizonResult():
                shared.horizons[f"{result.underlying}:{result.horizon}"] = result
                self._versions["horizons"] = self._added + 1
            case IndexResult(name=name) | TermStructureResult(underlying=name) | CalibrationResult(rule=name):
                shared.figures[f"{result.type}:{name}"] = result
                self._versions["figures"] = self._added + 1
        return True

    def _add_fit(self, fit: DensityResult | NoFitResult) -> bool:
        key = maturity_key(fit.root, fit.expiry)
        tables = self._touch(key)
        newest = tables.newest
        density, no_fit = newest.get("density"), newest.get("no_fit")
        if density and density.as_of > fit.as_of:
            return False
        if not (no_fit and no_fit.as_of > fit.as_of):
            newest.pop("no_fit", None)
            newest["updated_at"] = time.time()
        elif isinstance(fit, NoFitResult):
            return False
        newest[fit.type] = fit
        if isinstance(fit, DensityResult):
            if density and (ended := history_interval(density.as_of)) != history_interval(fit.as_of):
                point = HistoryPoint.of(density).model_dump_json().encode()
                _put(tables.history, str(ended), point, HISTORY_LENGTH - 1)
            self._keep_in_rings(key, fit)
            # An alert on the forward comes just before the density of its own snapshot.
            if newest.get("alerted_at", 0.0) >= fit.as_of.timestamp():
                tables.keep_for_alert(fit)
        return True

    def _keep_in_rings(self, key: str, density: DensityResult) -> None:
        kept = self._maturities[key].kept
        if key not in self._rings:
            self._rings[key] = Rings({slot: each.as_of for slot, each in kept.items()})
        if slots := self._rings[key].take(density.as_of):
            kept |= dict.fromkeys(slots, KeptDensity.of(density))

    def _add_anchor(self, anchor: AnchorResult) -> bool:
        tables = self._touch(maturity_key(anchor.root, anchor.expiry))
        if (held := tables.anchors.get(anchor.rule)) and (held.as_of > anchor.as_of or held == anchor):
            return False
        tables.anchors[anchor.rule] = anchor
        name = f"{anchor.rule}/{anchor.as_of.timestamp()}/{anchor.revision}"
        _put(tables.corridors, name, StoredCorridor.of(anchor), CORRIDORS_LENGTH)
        self._versions["anchors"] = self._added + 1
        return True

    def _add_alert(self, alert: AlertResult) -> bool:
        if self.has_alert(alert):
            return False
        _put(self._shared.alerts, alert.id, alert, _RECORDS_KEPT)
        self._versions["alerts"] = self._added + 1
        if (key := maturity_key(alert.root, alert.expiry)) in self._maturities:
            tables = self._touch(key)
            tables.newest["alerted_at"] = alert.as_of.timestamp()
            tables.last_alerts |= dict.fromkeys((alert.rule, *alert.also), alert)
            if density := tables.newest.get("density"):
                tables.keep_for_alert(density)
        return True

    def _add_closing(self, closed: ClosedResult) -> bool:
        newest = self._touch(maturity_key(closed.root, closed.expiry)).newest
        if (held := newest.get("closed")) and (held == closed or standing_of(held) > standing_of(closed)):
            return False
        newest |= {"closed": closed, "updated_at": time.time()}
        # The last quote tells the market's time. A replay's settlements can be dated long after all of its quotes.
        self.forget_settled(newest["density"].as_of.timestamp() if "density" in newest else 0.0)
        return True

    def _touch(self, key: str) -> MaturityTables:
        """Return a maturity's tables, which are made if they are missing, and give them a new version."""
        self._versions[key] = self._added + 1
        if key not in self._maturities:
            self._maturities[key] = MaturityTables({"updated_at": time.time()})
        return self._maturities[key]

    def _find(self, root: str, expiry: date) -> MaturityTables:
        return self._maturities.get(maturity_key(root, expiry)) or MaturityTables()

    async def versions(self) -> dict[str, str]:
        parts = (*self._maturities, *vars(self._shared), "anchors")
        return {part: f"{self._started}-{self._versions.get(part, 0)}" for part in parts}

    async def maturities(self, keys: Collection[str] | None = None) -> list[LatestResults]:
        held = self._maturities
        return [_latest(key, held[key].newest) for key in (held if keys is None else keys) if key in held]

    async def density(self, root: str, expiry: date) -> DensityResult | None:
        return self._find(root, expiry).newest.get("density")

    async def densities(self, maturities: Iterable[tuple[str, date]]) -> list[DensityResult]:
        return [density for maturity in maturities if (density := self._find(*maturity).newest.get("density"))]

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        return sorted({each.as_of for each in self._find(root, expiry).all_kept()})

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        kept = dict(self._find(root, expiry).all_kept())
        chosen = time_that_answers(at, kept)
        return DensityResult.model_validate_json(kept[chosen]) if chosen else None

    async def breaches(self) -> list[StandingBreach]:
        return [
            breach
            for tables in self._maturities.values()
            if "closed" not in tables.newest
            for breach in map(StandingBreach._make, tables.last_alerts.items())
            if breach.alert.event == "breach" and not breach.is_ended_by(tables.anchors.values())
        ]

    async def horizons(self) -> list[HorizonResult]:
        return list(self._shared.horizons.values())

    async def history(self, root: str, expiry: date, since: int = 0) -> list[HistoryPoint]:
        tables = self._find(root, expiry)
        points = [HistoryPoint.model_validate_json(data) for name, data in tables.history.items() if int(name) >= since]
        if (density := tables.newest.get("density")) and history_interval(density.as_of) >= since:
            points.append(HistoryPoint.of(density))
        return points

    async def anchors(self, root: str, expiry: date) -> list[AnchorResult]:
        return list(self._find(root, expiry).anchors.values())

    async def corridors(self, root: str, expiry: date) -> list[StoredCorridor]:
        return list(self._find(root, expiry).corridors.values())

    async def alerts(self, limit: int) -> list[AlertResult]:
        return list(islice(reversed(self._shared.alerts.values()), limit))

    async def final_pits(self, limit: int) -> list[PitResult]:
        return list(islice(reversed(self._shared.final_pits.values()), limit))

    async def figures(self) -> list[Figure]:
        return list(self._shared.figures.values())

    async def cursor(self) -> str:
        return f"{self._started}-{self._added}"

    async def updates(self, after: str) -> list[Update]:
        started, seen = map(int, after.split("-"))
        if started != self._started:
            seen = 0
        if seen >= self._added:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _WAIT_SECONDS)
        first = max(self._added - len(self._updates), seen)
        unseen = islice(self._updates, first - self._added + len(self._updates), None)
        return [Update(f"{self._started}-{number}", result) for number, result in enumerate(unseen, first + 1)]


def _put(table: dict[str, _Value], name: str, value: _Value, limit: int) -> None:
    """Add a row to a table, and drop the oldest row if the table is then over its limit."""
    table[name] = value
    if len(table) > limit:
        del table[next(iter(table))]


def _latest(key: str, newest: dict[str, Any]) -> LatestResults:
    root, _, expiry = key.rpartition(":")
    return LatestResults(
        root=root,
        expiry=date.fromisoformat(expiry),
        updated_at=datetime.fromtimestamp(newest["updated_at"], UTC),
        latest=HistoryPoint.of(newest["density"]) if "density" in newest else None,
        no_fit=newest.get("no_fit"),
        closed=newest.get("closed"),
    )
