"""Holds the instants that bound a maturity's life, and rules out ticks with impossible dates."""

from dataclasses import dataclass
from typing import Self

from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.market.venue import Venue
from despd_stream.messages.ticks import Kind, Maturity

DAY_NS = 86_400 * NS_PER_SECOND

# Feeds go on repeating an expired maturity for a while. Half a year on, the date itself must be wrong.
_AFTERLIFE_NS = 180 * DAY_NS


@dataclass(frozen=True, slots=True)
class Lifetime:
    """When a maturity stops trading, settles and is forgotten. Times are nanoseconds."""

    venue: Venue
    last_trading: int
    settlement: int
    overdue: int
    """A settlement that has not come by now is reported as missing."""
    end: int
    """Until now a settlement, or its correction, is taken."""

    @classmethod
    def of(cls, maturity: Maturity, products: ProductTable, tracking: TrackingSettings) -> Self:
        settlement = products.settlement_ns(*maturity)
        return cls(
            venue=products.venue(maturity[0]),
            last_trading=products.last_trading_ns(*maturity),
            settlement=settlement,
            overdue=settlement + round(tracking.overdue_hours * 3600) * NS_PER_SECOND,
            end=settlement + round(tracking.keep_days * 86_400) * NS_PER_SECOND,
        )

    def objection(self, ts: int, kind: int) -> str | None:
        """Return the reason for refusing a tick of this kind at time `ts`, or None if the time is acceptable."""
        if kind == Kind.SETTLEMENT and not self.settlement - DAY_NS <= ts < self.end:
            first, last = self.venue.local(self.settlement - DAY_NS), self.venue.local(self.end)
            return (
                f"a settlement of this maturity must be dated from {first:%F %R} to {last:%F %R} {self.venue.city} time"
            )
        if ts > self.end + _AFTERLIFE_NS:
            dated, settled = self.venue.local(ts), self.venue.local(self.settlement)
            return (
                f"the tick is dated {dated:%F}, long after the maturity's settlement on {settled:%F}; check the "
                "producer's dates"
            )
        return None
