"""What the dashboard and the HTTP API read. Memory answers in a replay, and Redis in the service."""

from datetime import date, datetime
from typing import NamedTuple, Protocol, Self

from pydantic import AwareDatetime, BaseModel

from despd_stream.errors import DespdError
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

# A history keeps the newest point of each interval of event time, for rather more than the regular hours.
HISTORY_INTERVAL_SECONDS = 30
HISTORY_LENGTH = 1000
# Of one maturity, over all its rules.
CORRIDORS_LENGTH = 200

Figure = IndexResult | TermStructureResult | CalibrationResult


class StoreUnavailableError(DespdError):
    """The store behind a view cannot be reached. The message is shown to clients, so it holds no secret."""


class HistoryPoint(BaseModel, frozen=True):
    """A density without its curve, small enough to list for every maturity and to keep through the day."""

    as_of: AwareDatetime
    status: str
    forward: float
    underlying: float | None
    sd: float
    percentiles: dict[str, float]

    @classmethod
    def of(cls, density: DensityResult) -> Self:
        return cls(**{name: getattr(density, name) for name in cls.model_fields})

    @property
    def interval(self) -> int:
        """Of the points that share an interval, a history keeps the newest."""
        return int(self.as_of.timestamp()) // HISTORY_INTERVAL_SECONDS


class StoredCorridor(BaseModel, frozen=True):
    """An anchor without its curve. Of those with one rule and time, the highest revision stands."""

    root: str
    expiry: date
    rule: str
    as_of: AwareDatetime
    sides: str
    lower: float
    upper: float
    lower_percentile: float
    upper_percentile: float
    revision: int
    withdrawn: bool

    @classmethod
    def of(cls, anchor: AnchorResult) -> Self:
        return cls(**{name: getattr(anchor, name) for name in cls.model_fields})


class LatestResults(BaseModel, frozen=True):
    """One maturity's newest results. A later density clears `no_fit`; `updated_at` is when the last was sent."""

    root: str
    expiry: date
    updated_at: AwareDatetime
    latest: HistoryPoint | None = None
    no_fit: NoFitResult | None = None
    closed: ClosedResult | None = None


class Update(NamedTuple):
    """A result and its place in the stream of updates: two whole numbers joined by a dash, as in a Redis stream."""

    cursor: str
    result: Result


class Store(Protocol):
    """Any method may raise `StoreUnavailableError`. An unknown maturity gives None or an empty list."""

    async def maturities(self) -> list[LatestResults]:
        """In any order."""

    async def density(self, root: str, expiry: date) -> DensityResult | None:
        """The newest density."""

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        """The times of the densities that `past` keeps, oldest first."""

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        """The last of those at or before a time."""

    async def history(self, root: str, expiry: date, since: int = 0) -> list[HistoryPoint]:
        """The points whose `interval` is at least `since`, oldest first."""

    async def anchors(self, root: str, expiry: date) -> list[AnchorResult]:
        """The newest anchor of each rule."""

    async def corridors(self, root: str, expiry: date) -> list[StoredCorridor]:
        """The last corridors of all rules, present ones included, in any order."""

    async def alerts(self, limit: int) -> list[AlertResult]:
        """The last alerts of all maturities, newest first."""

    async def final_pits(self, limit: int) -> list[PitResult]:
        """The last final PITs of all rules, each id once, in any order."""

    async def figures(self) -> list[Figure]:
        """The newest index of each name, term structure of each underlying and calibration of each rule."""

    async def cursor(self) -> str:
        """The place of the newest update; "0-0" if there is none."""

    async def updates(self, after: str) -> list[Update]:
        """Some of the updates still held that follow `after`, oldest first. Waits about a second if there are none."""
