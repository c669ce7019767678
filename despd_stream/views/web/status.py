"""Whether each maturity's newest density can be relied on now."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.store.interface import HistoryPoint, LatestResults

State = Literal["ok", "degraded", "no_fit", "stale", "expired", "settled", "unsettled"]

Feed = Callable[[], str | None]
"""Gives a sentence while a live source is cut off, and otherwise None."""


class MaturityStatus(BaseModel, frozen=True):
    """One maturity, as the HTTP API lists it."""

    root: str
    expiry: date
    underlying: str = Field(description="The name of the index.")
    state: State = Field(description="Only with `ok` is the newest density both sound and current.")
    reason: str | None = Field(description="Why the last snapshot gave no density, if it gave none.")
    as_of: AwareDatetime = Field(description="Event time of the newest result.")
    days: float = Field(description="Time from `as_of` to settlement.")
    latest: HistoryPoint | None
    settlement: float | None
    zone: str = Field(description="The venue's time zone.")
    venue_open: bool = Field(description="Whether quotes can be live. If not, `stale` is no fault.")


@dataclass(frozen=True)
class StatusJudge:
    """Gives each maturity its state, from its newest results, the venue's hours and the time since they came."""

    products: ProductTable
    stale_seconds: float
    feed: Feed = lambda: None
    finished: Callable[[], bool] = lambda: False

    def statuses(
        self, maturities: list[LatestResults], only: list[LatestResults] | None = None
    ) -> list[MaturityStatus]:
        """Return the status of every maturity, or of those in `only`, with the soonest settlement first.

        `maturities` must hold all of them in either case, since together they give each venue's market time.
        """
        by_venue = defaultdict(list)
        for maturity in maturities:
            by_venue[self.products.venue(maturity.root)].append(maturity)
        clocks = {venue: _market_time(held) for venue, held in by_venue.items()}
        # Market time stands still with the quotes, so the wait since the last of them is added.
        now = datetime.now(UTC)
        is_open = {
            venue: venue.is_trading(to_ns(clocks[venue] + (now - max(each.updated_at for each in held))))
            for venue, held in by_venue.items()
        }
        wanted = maturities if only is None else only
        in_order = sorted(wanted, key=lambda held: (self.products.settlement_ns(held.root, held.expiry), held.root))
        venues = [self.products.venue(maturity.root) for maturity in in_order]
        return [self._status(held, clocks[venue], is_open[venue]) for held, venue in zip(in_order, venues, strict=True)]

    def _status(self, maturity: LatestResults, clock: datetime, venue_open: bool) -> MaturityStatus:
        as_of = _as_of(maturity)
        return MaturityStatus(
            root=maturity.root,
            expiry=maturity.expiry,
            underlying=self.products.get(maturity.root).underlying,
            state=self._state(maturity, clock),
            reason=maturity.no_fit.reason if maturity.no_fit else None,
            as_of=as_of,
            days=max(365 * self.products.years(maturity.root, maturity.expiry, to_ns(as_of)), 0.0),
            latest=maturity.latest,
            settlement=maturity.closed.settlement if maturity.closed else None,
            zone=self.products.venue(maturity.root).zone.key,
            venue_open=venue_open,
        )

    def _state(self, maturity: LatestResults, clock: datetime) -> State:
        if maturity.closed:
            return maturity.closed.reason
        if to_ns(clock) >= self.products.last_trading_ns(maturity.root, maturity.expiry):
            return "expired"
        # Event time shows one maturity falling behind the others; only the wall clock shows the whole feed stopping.
        silence = clock - _as_of(maturity)
        if not self.finished():
            silence = max(silence, datetime.now(UTC) - maturity.updated_at)
        if silence.total_seconds() > self.stale_seconds or self.feed():
            return "stale"
        if maturity.latest is None or maturity.no_fit:
            return "no_fit"
        return "ok" if maturity.latest.status == "ok" else "degraded"


def _market_time(maturities: list[LatestResults]) -> datetime:
    """Return the latest event time that two maturities of a venue have reached, since one may have a wrong clock.

    A maturity's time counts for no more than the wall clock. That covers a producer whose clock is wrong for several.
    """
    reached = sorted(min(_as_of(maturity), maturity.updated_at) for maturity in maturities)
    return min(reached[-2:], default=datetime.now(UTC))


def _as_of(maturity: LatestResults) -> datetime:
    results = (maturity.latest, maturity.no_fit, maturity.closed)
    return max((result.as_of for result in results if result), default=datetime.fromtimestamp(0, UTC))
