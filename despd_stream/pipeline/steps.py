"""Defines the steps that a timeline makes of a maturity's ticks, and that its runner takes in order."""

from dataclasses import dataclass, field

from despd_stream.config.tracking import TrackingSettings
from despd_stream.pipeline.book import BookQuotes


@dataclass(slots=True)
class BookSnapshot:
    """The book at the end of an interval; or, as a preview, of an interval that may yet get more quotes."""

    as_of: int
    quotes: BookQuotes
    is_preview: bool = False
    spot: float | None = None
    """The underlying's last price, if that is recent."""
    is_keyframe: bool = False
    """Whether it is the first closed snapshot past a mark of event time. Such a one is never skipped."""
    shows_quotes: bool = False
    silence: tuple[int, int] = (0, 0)
    """The start and end of the longest time without a quote since the last snapshot."""
    grew_at: int = 0
    """When the book last gained a contract."""
    _checksum: int | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def checksum(self) -> int:
        """The checksum of the prices."""
        if self._checksum is None:
            self._checksum = self.quotes.checksum()
        return self._checksum


@dataclass(slots=True)
class IndexPrint:
    """A level of the index. It is `carried` if it came on a quote."""

    ts: int
    price: float
    carried: bool


@dataclass(slots=True)
class Settle:
    """A settlement value, or a correction of one."""

    ts: int
    price: float


@dataclass(slots=True)
class TimePassed:
    """No tick before `ts` will come."""

    ts: int


@dataclass(slots=True)
class InputEnded:
    """A recording has no more ticks."""

    ts: int


@dataclass(slots=True)
class RulesChanged:
    """From here on, the maturity is tracked under other rules."""

    ts: int
    tracking: TrackingSettings


@dataclass(slots=True)
class ContainedFailure:
    """An exception that was contained before the runner's turn, which the runner reports as a `no_fit`."""

    ts: int
    stage: str
    error: Exception


Step = BookSnapshot | IndexPrint | Settle | TimePassed | InputEnded | RulesChanged | ContainedFailure

_STEP_WEIGHT = 150
_SNAPSHOT_WEIGHT = 8000


def weight(step: Step) -> int:
    """Return roughly the bytes that a step holds. A snapshot counts for more, as even a small one takes time."""
    return _SNAPSHOT_WEIGHT + 3 * step.quotes.bid.nbytes if type(step) is BookSnapshot else _STEP_WEIGHT
