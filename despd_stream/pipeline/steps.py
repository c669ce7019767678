"""What a maturity's ticks come down to: the steps that its runner takes, in order."""

from dataclasses import dataclass

from despd_stream.pipeline.book import Quotes


@dataclass(slots=True)
class Snapshot:
    """The book at the end of an interval; or, as a preview, of an interval that may yet get more quotes."""

    as_of: int
    quotes: Quotes
    is_preview: bool = False


@dataclass(slots=True)
class Level:
    """An index print; `carried` if it came on a quote."""

    ts: int
    price: float
    carried: bool


@dataclass(slots=True)
class Settle:
    ts: int
    price: float


@dataclass(slots=True)
class TimePassed:
    ts: int


Step = Snapshot | Level | Settle | TimePassed
