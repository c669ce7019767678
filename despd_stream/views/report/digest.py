"""What a report keeps of the results: every alert and final PIT, and an even sample of the rest."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import NamedTuple, TypeVar

from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.products import ProductTable
from despd_stream.market.venue import Venue
from despd_stream.market.venues import US
from despd_stream.messages.results import (
    AlertResult,
    AnchorResult,
    ClosedResult,
    DensityResult,
    HorizonResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.tracking.aggregator import Aggregator
from despd_stream.views.report.daily import DailyDensities
from despd_stream.views.report.sampling import DistinctCounter, SampledSeries

# Warnings that differ only in their figures are counted together.
_FIGURES = re.compile(r"\d+(?:[.,]\d+)*")
_THIRTY_DAYS = "30d"
# For a file with no `horizon` results, they are worked out this often in event time.
_REBUILT = {"horizon_days": [30], "interval_seconds": 300, "surface_seconds": 300}


class ChartPoint(NamedTuple):
    """A density in brief. `level` is the index if known, else the forward; the rest is NaN if degraded."""

    as_of: datetime
    level: float
    mean: float
    sd: float
    low: float
    high: float


class ChartCorridor(NamedTuple):
    """An anchor without its curve. Of two with the same time, the higher revision sorts last."""

    as_of: datetime
    revision: int
    lower: float
    upper: float
    sides: str
    ends_at: datetime | None


@dataclass
class MaturityDigest:
    """What the report keeps of one maturity. `outcomes` counts its snapshots by status."""

    root: str
    expiry: date
    underlying: str
    venue: Venue
    settles_ns: int
    points: SampledSeries[ChartPoint] = field(default_factory=SampledSeries)
    has_index: bool = False
    outcomes: Counter[str] = field(default_factory=Counter)
    anchors: dict[str, dict[datetime, ChartCorridor]] = field(default_factory=lambda: defaultdict(dict))
    alerts: dict[str, AlertResult] = field(default_factory=dict)
    pits: dict[str, PitResult] = field(default_factory=dict)
    closed: ClosedResult | None = None

    @property
    def name(self) -> str:
        return f"{self.root} {self.expiry}"

    @property
    def settlement(self) -> float | None:
        return self.closed.settlement if self.closed else None

    @property
    def breaches(self) -> list[AlertResult]:
        return [alert for alert in self.alerts.values() if alert.event == "breach"]


class Digest:
    """Reads all results once. They may come in any order, and more than once, as they do from the results topic."""

    def __init__(self, results: Iterable[Result], products: ProductTable | None = None) -> None:
        self.products = products or ProductTable()
        self._maturities: dict[tuple[str, date], MaturityDigest] = {}
        self.daily = DailyDensities(self.products)
        self.vix: SampledSeries[IndexResult] = SampledSeries()
        self.vix_by_day: dict[date, IndexResult] = {}
        self.thirty_days: dict[str, SampledSeries[HorizonResult]] = defaultdict(SampledSeries)
        self.term_structures: dict[str, TermStructureResult] = {}
        self.arbitrage: SampledSeries[TermStructureResult] = SampledSeries()
        self.complaint_examples: dict[tuple[str, str], str] = {}
        self._complaints: DistinctCounter[tuple[str, str]] = DistinctCounter()
        self._outcomes: DistinctCounter[tuple[str, date, str]] = DistinctCounter()
        # Releases before 0.3.0 published no horizons. Until the file shows one, they come from the same code here.
        self._aggregator: Aggregator | None = Aggregator(TrackingSettings.model_validate(_REBUILT), self.products)
        for result in results:
            self._add(result)
            if self._aggregator and isinstance(result, DensityResult | NoFitResult | ClosedResult):
                self._add_horizons(self._aggregator.add(result))
        self._add_horizons(self._aggregator.flush() if self._aggregator else [])
        self.complaints = self._complaints.counts()
        for (root, expiry, outcome), count in self._outcomes.counts().items():
            self._maturities[root, expiry].outcomes[outcome] = count
        self.maturities = sorted(self._maturities.values(), key=lambda each: (each.settles_ns, each.root))

    def final_pits(self) -> dict[str, list[PitResult]]:
        """Return the final PITs by rule, each in its last revision."""
        by_rule = defaultdict(list)
        for maturity in self.maturities:
            for pit in maturity.pits.values():
                by_rule[pit.rule].append(pit)
        return dict(sorted(by_rule.items()))

    def rules(self) -> list[str]:
        """Return the names of the rules that have anchored a corridor."""
        return sorted({rule for maturity in self.maturities for rule in maturity.anchors})

    def venue(self, underlying: str) -> Venue:
        venues = (maturity.venue for maturity in self.maturities if maturity.underlying == underlying)
        return next(venues, self.products.venue(underlying))

    def _add(self, result: Result) -> None:
        match result:
            case DensityResult():
                self._add_density(result)
            case NoFitResult():
                self._count(result, "no fit", [result.reason])
            case HorizonResult() if result.horizon == _THIRTY_DAYS:
                self._aggregator = None
                self._add_horizons([result])
            case AnchorResult(withdrawn=False):
                anchor = ChartCorridor(*(getattr(result, name) for name in ChartCorridor._fields))
                anchors = self._maturity(result).anchors[result.rule]
                anchors[result.as_of] = max(anchor, anchors.get(result.as_of, anchor), key=lambda each: each.revision)
            case AlertResult():
                self._maturity(result).alerts[result.id] = result
            case PitResult(final=True):
                pits = self._maturity(result).pits
                pits[result.id] = max(result, pits.get(result.id, result), key=lambda pit: pit.revision)
            case ClosedResult():
                maturity = self._maturity(result)
                candidates = result, maturity.closed or result
                maturity.closed = max(candidates, key=lambda closed: (closed.reason == "settled", closed.revision))
            case IndexResult():
                self.vix.add(result.as_of, result)
                day = result.as_of.astimezone(US.zone).date()
                self.vix_by_day[day] = _newer(result, self.vix_by_day.get(day))
            case TermStructureResult():
                self.term_structures[result.underlying] = _newer(result, self.term_structures.get(result.underlying))
                if result.calendar_arbitrage:
                    self.arbitrage.add(result.as_of, result)

    def _maturity(
        self, result: DensityResult | NoFitResult | AnchorResult | AlertResult | PitResult | ClosedResult
    ) -> MaturityDigest:
        key = result.root, result.expiry
        if key not in self._maturities:
            product = self.products.get(result.root)
            self._maturities[key] = MaturityDigest(
                *key, product.underlying, product.venue, self.products.settlement_ns(*key)
            )
        return self._maturities[key]

    def _add_density(self, density: DensityResult) -> None:
        maturity = self._maturity(density)
        self._count(density, density.status, density.warnings)
        self.daily.add(density)
        maturity.has_index |= density.underlying is not None
        shape = [density.mean, density.sd, *(density.percentiles.get(name, math.nan) for name in ("5", "95"))]
        if density.status != "ok":
            shape = [math.nan] * len(shape)
        maturity.points.add(density.as_of, ChartPoint(density.as_of, density.underlying or density.forward, *shape))

    def _add_horizons(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, HorizonResult):
                self.thirty_days[result.underlying].add(result.as_of, result)

    def _count(self, snapshot: DensityResult | NoFitResult, outcome: str, complaints: list[str]) -> None:
        maturity = self._maturity(snapshot)
        self._outcomes.add((maturity.root, maturity.expiry, outcome), snapshot.id)
        for text in complaints:
            kind = outcome, _FIGURES.sub("#", text)
            self._complaints.add(kind, snapshot.id)
            self.complaint_examples.setdefault(kind, text)


_Timed = TypeVar("_Timed", IndexResult, TermStructureResult)


def _newer(result: _Timed, held: _Timed | None) -> _Timed:
    return held if held and held.as_of > result.as_of else result
