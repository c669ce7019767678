"""What a report keeps of the results: every alert and final PIT, and an even sample of the rest."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venue import Venue
from despd_stream.market.venues import US
from despd_stream.messages.results import (
    AlertResult,
    AnchorResult,
    ClosedResult,
    DensityResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
    TermStructureResult,
)
from despd_stream.views.report.thirty_days import ThirtyDays

Item = TypeVar("Item")

_SERIES_LENGTH = 2000
_DAYS_WITH_DENSITIES = 40
# Warnings that differ only in their figures are counted together.
_FIGURES = re.compile(r"\d+(?:[.,]\d+)*")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most this many items, evenly spaced, with the first and the last among them."""
    return [items[round(place)] for place in np.linspace(0, len(items) - 1, min(most, len(items)))]


class Series(Generic[Item]):
    """An even sample of bounded length from a series of unknown length, with its newest item."""

    def __init__(self) -> None:
        self._kept: dict[datetime, Item] = {}
        self._newest: tuple[datetime, Item] | None = None
        self._seen = 0
        self._stride = 1

    def add(self, moment: datetime, item: Item) -> None:
        if self._newest is None or moment >= self._newest[0]:
            self._newest = moment, item
        if self._seen % self._stride == 0:
            self._kept[moment] = item
        self._seen += 1
        if len(self._kept) > _SERIES_LENGTH:
            self._kept = dict(list(self._kept.items())[::2])
            self._stride *= 2

    def in_order(self) -> list[Item]:
        items = self._kept | dict([self._newest] if self._newest else [])
        return [items[moment] for moment in sorted(items)]


class Point(NamedTuple):
    """A density in brief. `level` is the index if known, else the forward; the rest is NaN if degraded."""

    as_of: datetime
    level: float
    mean: float
    sd: float
    low: float
    high: float


class Anchor(NamedTuple):
    as_of: datetime
    revision: int
    lower: float
    upper: float
    sides: str


@dataclass
class Maturity:
    root: str
    expiry: date
    underlying: str
    venue: Venue
    settles_ns: int
    points: Series[Point] = field(default_factory=Series)
    has_index: bool = False
    outcomes: Counter[str] = field(default_factory=Counter)
    anchors: dict[str, dict[datetime, Anchor]] = field(default_factory=lambda: defaultdict(dict))
    alerts: dict[str, AlertResult] = field(default_factory=dict)
    pits: dict[str, PitResult] = field(default_factory=dict)
    closed: ClosedResult | None = None
    quoted: DensityResult | None = None
    """The last density that carries its quotes, a good one if there is any."""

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
    """Results may come in any order across maturities, and more than once, as they do from the results topic."""

    def __init__(self, results: Iterable[Result], products: ProductTable | None = None) -> None:
        self.products = products or ProductTable()
        self._maturities: dict[tuple[str, date], Maturity] = {}
        self.closing_densities: dict[date, dict[tuple[str, date], DensityResult]] = {}
        self.vix: Series[IndexResult] = Series()
        self.vix_by_day: dict[date, IndexResult] = {}
        self.thirty_days: dict[str, ThirtyDays] = defaultdict(ThirtyDays)
        self.term_structures: dict[str, TermStructureResult] = {}
        self.arbitrage: Series[TermStructureResult] = Series()
        self.complaints: Counter[tuple[str, str]] = Counter()
        self.complaint_examples: dict[tuple[str, str], str] = {}
        for result in results:
            self._add(result)
        self.maturities = sorted(self._maturities.values(), key=lambda each: (each.settles_ns, each.root))

    def final_pits(self) -> dict[str, list[PitResult]]:
        by_rule = defaultdict(list)
        for maturity in self.maturities:
            for pit in maturity.pits.values():
                by_rule[pit.rule].append(pit)
        return dict(sorted(by_rule.items()))

    def rules(self) -> list[str]:
        return sorted({rule for maturity in self.maturities for rule in maturity.anchors})

    def venue(self, underlying: str) -> Venue:
        venues = (maturity.venue for maturity in self.maturities if maturity.underlying == underlying)
        return next(venues, self.products.venue(underlying))

    def _add(self, result: Result) -> None:
        match result:
            case DensityResult():
                self._add_density(result)
            case NoFitResult():
                self._maturity(result).outcomes["no fit"] += 1
                self._complain("no fit", result.reason)
            case AnchorResult(withdrawn=False):
                anchor = Anchor(result.as_of, result.revision, result.lower, result.upper, result.sides)
                anchors = self._maturity(result).anchors[result.rule]
                anchors[result.as_of] = max(anchor, anchors.get(result.as_of, anchor))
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
    ) -> Maturity:
        key = result.root, result.expiry
        if key not in self._maturities:
            product = self.products.get(result.root)
            self._maturities[key] = Maturity(*key, product.underlying, product.venue, self.products.settlement_ns(*key))
        return self._maturities[key]

    def _add_density(self, density: DensityResult) -> None:
        maturity = self._maturity(density)
        maturity.outcomes[density.status] += 1
        for warning in density.warnings:
            self._complain(density.status, warning)
        self._keep_if_closing(density, maturity.venue)
        self.thirty_days[maturity.underlying].add(density)
        if density.quotes:
            maturity.quoted = _better(density, maturity.quoted)
        maturity.has_index |= density.underlying is not None
        shape = [density.mean, density.sd, *(density.percentiles.get(name, math.nan) for name in ("5", "95"))]
        if density.status != "ok":
            shape = [math.nan] * len(shape)
        maturity.points.add(density.as_of, Point(density.as_of, density.underlying or density.forward, *shape))

    def _keep_if_closing(self, density: DensityResult, venue: Venue) -> None:
        """Keep each maturity's last density of a day, a good one if it has any, for an even sample of days."""
        latest = self.closing_densities.setdefault(venue.trade_date(to_ns(density.as_of)), {})
        key = density.root, density.expiry
        latest[key] = _better(density, latest.get(key))
        if len(self.closing_densities) > _DAYS_WITH_DENSITIES:
            days = sorted(self.closing_densities)
            crowded = min(range(1, len(days) - 1), key=lambda place: days[place + 1] - days[place - 1])
            del self.closing_densities[days[crowded]]

    def _complain(self, outcome: str, text: str) -> None:
        kind = outcome, _FIGURES.sub("#", text)
        self.complaints[kind] += 1
        self.complaint_examples.setdefault(kind, text)


def _better(density: DensityResult, held: DensityResult | None) -> DensityResult:
    return max(density, held or density, key=lambda each: (each.status == "ok", each.as_of))


_Timed = TypeVar("_Timed", IndexResult, TermStructureResult)


def _newer(result: _Timed, held: _Timed | None) -> _Timed:
    return held if held and held.as_of > result.as_of else result
