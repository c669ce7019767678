"""A view held in memory, for a dashboard with no servers behind it."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from itertools import islice

from despd_stream.messages.results import (
    AlertResult,
    AnchorResult,
    CalibrationResult,
    ClosedResult,
    DensityResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.store.interface import (
    CORRIDORS_LENGTH,
    HISTORY_LENGTH,
    Figure,
    HistoryPoint,
    LatestResults,
    StoredCorridor,
    Update,
)
from despd_stream.store.retention import Rings

_UPDATES_KEPT = 1000
_ALERTS_KEPT = 1000
_FINAL_PITS_KEPT = 10_000
_CLOSED_KEPT = 10
_WAIT_SECONDS = 1.0


@dataclass
class _Maturity:
    updated_at: float = 0.0
    density: DensityResult | None = None
    no_fit: NoFitResult | None = None
    closed: ClosedResult | None = None
    history: deque[HistoryPoint] = field(default_factory=lambda: deque(maxlen=HISTORY_LENGTH))
    anchors: dict[str, AnchorResult] = field(default_factory=dict)
    corridors: deque[StoredCorridor] = field(default_factory=lambda: deque(maxlen=CORRIDORS_LENGTH))
    rings: Rings = field(default_factory=Rings)
    kept: dict[str, tuple[datetime, str]] = field(default_factory=dict)
    """By slot. As JSON, a density takes a third of the memory."""

    def add_anchor(self, anchor: AnchorResult) -> None:
        self.anchors[anchor.rule] = anchor
        self.corridors.append(StoredCorridor.of(anchor))

    def add_density(self, density: DensityResult) -> None:
        self.density, self.no_fit = density, None
        if slots := self.rings.take(density.as_of):
            self.kept |= dict.fromkeys(slots, (density.as_of, density.model_dump_json()))
        point = HistoryPoint.of(density)
        if self.history and self.history[-1].interval == point.interval:
            self.history.pop()
        self.history.append(point)


class MemoryStore:
    """Takes each maturity's results in order. Adding never waits for a reader, and what is kept is bounded."""

    def __init__(self) -> None:
        self._maturities: dict[tuple[str, date], _Maturity] = {}
        self._alerts: deque[AlertResult] = deque(maxlen=_ALERTS_KEPT)
        self._final_pits: dict[str, PitResult] = {}
        self._figures: dict[tuple[str, str], Figure] = {}
        self._updates: deque[Result] = deque(maxlen=_UPDATES_KEPT)
        self._added = 0
        # Part of every cursor, so that one from an earlier run is not taken for a place in this one.
        self._started = time.time_ns() // 1_000_000
        self._changed = asyncio.Event()

    def add(self, results: Iterable[Result]) -> None:
        """Call from the thread of the event loop that serves the view."""
        for result in results:
            self._store(result)
            self._updates.append(result)
            self._added += 1
        self._changed.set()
        self._changed.clear()

    def _store(self, result: Result) -> None:
        match result:
            case DensityResult():
                self._touch(result).add_density(result)
            case NoFitResult():
                self._touch(result).no_fit = result
            case AnchorResult():
                self._touch(result).add_anchor(result)
            case ClosedResult():
                self._touch(result).closed = result
                self._forget_old_maturities()
            case AlertResult():
                self._alerts.appendleft(result)
            case PitResult(final=True):
                self._final_pits[result.id] = result
                if len(self._final_pits) > _FINAL_PITS_KEPT:
                    del self._final_pits[next(iter(self._final_pits))]
            case IndexResult(name=name) | TermStructureResult(underlying=name) | CalibrationResult(rule=name):
                self._figures[result.type, name] = result

    def _touch(self, result: DensityResult | NoFitResult | AnchorResult | ClosedResult) -> _Maturity:
        maturity = self._maturities.setdefault((result.root, result.expiry), _Maturity())
        maturity.updated_at = time.time()
        return maturity

    def _forget_old_maturities(self) -> None:
        closed = sorted((held.closed.as_of, key) for key, held in self._maturities.items() if held.closed)
        for _, key in closed[:-_CLOSED_KEPT]:
            del self._maturities[key]

    def _find(self, root: str, expiry: date) -> _Maturity:
        return self._maturities.get((root, expiry)) or _Maturity()

    async def maturities(self) -> list[LatestResults]:
        return [
            LatestResults(
                root=root,
                expiry=expiry,
                updated_at=datetime.fromtimestamp(maturity.updated_at, UTC),
                latest=maturity.history[-1] if maturity.history else None,
                no_fit=maturity.no_fit,
                closed=maturity.closed,
            )
            for (root, expiry), maturity in self._maturities.items()
        ]

    async def density(self, root: str, expiry: date) -> DensityResult | None:
        return self._find(root, expiry).density

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        return sorted({as_of for as_of, _ in self._find(root, expiry).kept.values()})

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        earlier = [each for each in self._find(root, expiry).kept.values() if each[0] <= at]
        return DensityResult.model_validate_json(max(earlier)[1]) if earlier else None

    async def history(self, root: str, expiry: date, since: int = 0) -> list[HistoryPoint]:
        return [point for point in self._find(root, expiry).history if point.interval >= since]

    async def anchors(self, root: str, expiry: date) -> list[AnchorResult]:
        return list(self._find(root, expiry).anchors.values())

    async def corridors(self, root: str, expiry: date) -> list[StoredCorridor]:
        return list(self._find(root, expiry).corridors)

    async def alerts(self, limit: int) -> list[AlertResult]:
        return list(islice(self._alerts, limit))

    async def final_pits(self, limit: int) -> list[PitResult]:
        return list(islice(reversed(self._final_pits.values()), limit))

    async def figures(self) -> list[Figure]:
        return list(self._figures.values())

    async def cursor(self) -> str:
        return f"{self._started}-{self._added}"

    async def updates(self, after: str) -> list[Update]:
        started, seen = map(int, after.split("-"))
        if started != self._started:
            seen = 0
        if seen >= self._added:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _WAIT_SECONDS)
        first = self._added - len(self._updates) + 1
        return [
            Update(f"{self._started}-{number}", result)
            for number, result in enumerate(self._updates, first)
            if number > seen
        ]
