"""What a synthetic stream holds: its size, its days and its maturities."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from enum import StrEnum
from itertools import chain, islice

from despd_stream.errors import DespdError
from despd_stream.market.venues import US

_FRIDAY = 4
_NS_PER_MILLISECOND = 10**6
_SESSION_SECONDS = 23_400
_LARGEST_SELL_OFF = 0.5
_YEARS = range(1990, 2101)


class Freeze(StrEnum):
    """The prices that a frozen feed keeps repeating. The wing is every strike below the forward."""

    ALL = "all"
    BIDS = "bids"
    WING = "wing"


@dataclass(frozen=True)
class Scenario:
    """Describes a synthetic stream. The defaults are the demo's.

    Each day has `steps` rounds of quotes from the open, `step_seconds` apart or else spread up to the close.
    On the last day the index falls by `sell_off`, as a share of its level.
    With `resting`, quotes stand until they are wrong, and some longer. Each day has `shocks`, evenly spaced: the first
    is a sudden fall that leaves the densities wider and of another shape, the second undoes it, and so on.

    The other fields are faults of the feed. Each book arrives quote by quote, in random order, over `fill_seconds`.
    After a third of each day's steps the feed is silent for `gap_seconds`, and then sends its books anew. After half
    of them, the prices that `freeze` names stop changing, but are still sent. Without `index`, no level is sent.
    """

    maturities: int = 5
    strikes: int = 40
    steps: int = 390
    step_seconds: float | None = None
    days: int = 1
    start: date = date(2025, 5, 2)
    sell_off: float = 0.015
    seed: int = 0
    resting: bool = False
    shocks: int = 0
    fill_seconds: float = 0.0
    gap_seconds: float = 0.0
    freeze: Freeze | None = None
    index: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.sell_off <= _LARGEST_SELL_OFF:
            raise DespdError(
                f"the sell-off must be a share of the index from 0 to {_LARGEST_SELL_OFF}, not {self.sell_off}"
            )
        if self.start.year not in _YEARS:
            raise DespdError(f"the first day must lie in {_YEARS[0]} to {_YEARS[-1]}, not in {self.start.year}")
        if self.step_seconds is not None and not 0.001 <= self.step_seconds <= _SESSION_SECONDS:
            raise DespdError(
                f"the time between steps must be from 0.001 to {_SESSION_SECONDS} seconds, not {self.step_seconds}"
            )
        for name, seconds in (("filling a book", self.fill_seconds), ("a gap", self.gap_seconds)):
            if not 0 <= seconds <= _SESSION_SECONDS:
                raise DespdError(f"{name} must be from 0 to {_SESSION_SECONDS} seconds, not {seconds}")
        if not 0 <= self.shocks < self.steps:
            raise DespdError(
                f"a day of {self.steps} steps has room for 0 to {self.steps - 1} shocks, not {self.shocks}"
            )

    def is_fearful(self, step: int) -> bool:
        """Tell whether the last shock up to this step of a day was a fall."""
        return min(step, self.steps - 1) * (self.shocks + 1) // self.steps % 2 == 1

    def gap(self, times: range) -> range:
        """Return the instants of a day at which the feed is silent."""
        start = times[self.steps // 3]
        return range(start, start + round(self.gap_seconds * 1000) * _NS_PER_MILLISECOND)

    def frozen_from(self, times: range) -> int:
        """Return the instant of a day from which the prices that `freeze` names stand still."""
        return times[self.steps // 2] if self.freeze else times.stop

    def trading_days(self) -> list[date]:
        return list(islice(_sessions_from(self.start), self.days))

    def times(self, day: date) -> range:
        """Return the instants of one day's steps."""
        opens = US.regular_hours(day)[0]
        length = US.close_ns(day) - opens
        if self.step_seconds is None:
            step = length // self.steps // _NS_PER_MILLISECOND * _NS_PER_MILLISECOND
        else:
            step = round(self.step_seconds * 1000) * _NS_PER_MILLISECOND
        if step <= 0 or step * self.steps > length:
            raise DespdError(f"{self.steps} steps do not fit between the open and close of {day}")
        return range(opens, opens + step * self.steps, step)

    def listing(self, day: date) -> list[tuple[str, date]]:
        """Return the maturities that list on a morning. Those of earlier mornings trade on until they expire."""
        earliest, later = day + timedelta(24), day + timedelta(75)
        last_friday_within_30_days = earliest + timedelta((_FRIDAY - earliest.weekday()) % 7)
        first = [
            ("SPXW", day),
            ("SPXW", last_friday_within_30_days),
            ("SPXW", last_friday_within_30_days + timedelta(7)),
            ("SPXW", day + timedelta(7)),
            ("SPX", US.monthly_expiry(later.year, later.month)),
        ]
        first = [(root, US.session_on_or_before(expiry)) for root, expiry in first]
        dailies = (("SPXW", expiry) for expiry in _sessions_from(day) if ("SPXW", expiry) not in first)
        return list(islice(chain(first, dailies), self.maturities))


def _sessions_from(day: date) -> Iterator[date]:
    day -= timedelta(1)
    while True:
        day = US.next_session(day)
        yield day
