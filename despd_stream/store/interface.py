"""The interface through which the dashboard and the HTTP API read results.

Memory answers in a replay, SQLite in `despd live`, and Redis in the service. All three keep the same results.
"""

from collections.abc import Collection, Iterable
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
    HorizonResult,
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
# The number of one maturity's last alerts whose density is kept.
ALERT_DENSITIES = 200

Figure = IndexResult | TermStructureResult | CalibrationResult


class StoreUnavailableError(DespdError):
    """The store cannot be reached. The message is shown to clients, so it holds no secret."""


class HistoryPoint(BaseModel, frozen=True):
    """A density without its curve, small enough to list for every maturity and to keep through the day."""

    as_of: AwareDatetime
    status: str
    forward: float
    underlying: float | None
    sd: float
    percentiles: dict[str, float]
    measures: dict[str, float] = {}
    measure_se: dict[str, float] = {}

    @classmethod
    def of(cls, density: DensityResult) -> Self:
        return cls.model_validate(density, from_attributes=True)

    @property
    def interval(self) -> int:
        return history_interval(self.as_of)


def history_interval(as_of: datetime) -> int:
    """Return the number of the interval that holds a time. A history keeps the newest point of each interval."""
    return int(as_of.timestamp()) // HISTORY_INTERVAL_SECONDS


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
    touch: float | None = None
    horizon: str | None = None
    ends_at: AwareDatetime | None = None

    @classmethod
    def of(cls, anchor: AnchorResult) -> Self:
        return cls.model_validate(anchor, from_attributes=True)


class LatestResults(BaseModel, frozen=True):
    """One maturity's newest results. A later density clears `no_fit`; `updated_at` is when the last was sent."""

    root: str
    expiry: date
    updated_at: AwareDatetime
    latest: HistoryPoint | None = None
    no_fit: NoFitResult | None = None
    closed: ClosedResult | None = None


class StandingBreach(NamedTuple):
    """A rule that is breached now, and the alert that said so. A merged alert stands for each of its rules."""

    rule: str
    alert: AlertResult

    def is_ended_by(self, anchors: Iterable[AnchorResult]) -> bool:
        """Tell whether the breached corridor has been replaced or withdrawn, which happens without a reentry."""
        breached = self.alert.anchor_as_of
        return any(
            anchor.rule == self.rule and (anchor.as_of > breached or (anchor.as_of == breached and anchor.withdrawn))
            for anchor in anchors
        )


def standing_of(closed: ClosedResult) -> int:
    """Return the rank of a `closed` result, by which it replaces other such results of its maturity.

    A settlement outranks the report that it is missing, and a correction outranks both.
    """
    return closed.revision + (closed.reason == "settled")


class Update(NamedTuple):
    """A result and its place in the stream of updates: two whole numbers joined by a dash, as in a Redis stream."""

    cursor: str
    result: Result


class Store(Protocol):
    """The newest results and their history. A maturity that has closed stays readable for `tracking.keep_days`.

    Any method may raise `StoreUnavailableError`. An unknown maturity gives None or an empty list.
    """

    async def versions(self) -> dict[str, str]:
        """Return a token for each part of the store, which differs from the last one if that part has changed.

        The parts are each maturity by its key, such as `SPXW:2025-05-02`, and `alerts`, `anchors`, `final_pits`,
        `figures` and `horizons`. A part that holds nothing may be absent. This is one cheap call, however much has
        happened. Read the versions first and the parts second, so that no change is missed.
        """

    async def maturities(self, keys: Collection[str] | None = None) -> list[LatestResults]:
        """Return the maturities with these keys, or all of them, in any order."""

    async def density(self, root: str, expiry: date) -> DensityResult | None:
        """Return the newest density."""

    async def densities(self, maturities: Iterable[tuple[str, date]]) -> list[DensityResult]:
        """Return the newest density of each of these maturities that has one, in a single round trip."""

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        """Return the times of the earlier densities that are kept, oldest first. `retention.py` says which."""

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        """Return the last kept density at or before a time. An alert's `as_of` gives the density of that alert.

        A whole minute may get a density of a few seconds later, as `retention.time_that_answers` explains.
        """

    async def breaches(self) -> list[StandingBreach]:
        """Return the breaches that stand in maturities that have not closed, however old their alerts are."""

    async def horizons(self) -> list[HorizonResult]:
        """Return the newest result for each underlying and horizon."""

    async def history(self, root: str, expiry: date, since: int = 0) -> list[HistoryPoint]:
        """Return the points whose `interval` is at least `since`, oldest first."""

    async def anchors(self, root: str, expiry: date) -> list[AnchorResult]:
        """Return the newest anchor of each rule."""

    async def corridors(self, root: str, expiry: date) -> list[StoredCorridor]:
        """Return the last corridors of all rules, present ones included, in any order."""

    async def alerts(self, limit: int) -> list[AlertResult]:
        """Return the last alerts of all maturities, newest first."""

    async def final_pits(self, limit: int) -> list[PitResult]:
        """Return the last final PITs of all rules, each id once, in any order."""

    async def figures(self) -> list[Figure]:
        """Return the newest index of each name, term structure of each underlying and calibration of each rule."""

    async def cursor(self) -> str:
        """Return the place of the newest update, or "0-0" if there is none."""

    async def updates(self, after: str) -> list[Update]:
        """Return some of the updates that follow `after`, oldest first. Wait about a second if there are none."""
