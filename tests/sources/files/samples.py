"""A synthetic table, and a plain view of what the reader makes of a file."""

import math
from typing import NamedTuple

from despd_stream.market.calendar import from_ns
from despd_stream.messages.ticks import Kind
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes


class Event(NamedTuple):
    time: str
    root: str
    expiry: str
    strike: float
    right: str
    bid: float
    ask: float
    level: float | None


class Reading(NamedTuple):
    events: list[Event]
    report: str
    bad_rows: int


HEADER = "time,root,expiry,strike,right,bid,ask,underlying\n"
CLEAN = (
    HEADER + "2024-03-05 15:45:00,SPXW,2024-03-22,4000,C,1080.5,1084.25,5070.25\n"
    "2024-03-05 15:45:00,SPXW,2024-03-22,4000,P,0,0.05,5070.25\n"
    "2024-03-05 15:45:00,SPX,2024-04-19,5100,P,88.1,88.9,5070.25\n"
)
EXPECTED = [
    Event("2024-03-05 15:45:00", "SPXW", "2024-03-22", 4000, "C", 1080.5, 1084.25, 5070.25),
    Event("2024-03-05 15:45:00", "SPXW", "2024-03-22", 4000, "P", 0, 0.05, 5070.25),
    Event("2024-03-05 15:45:00", "SPX", "2024-04-19", 5100, "P", 88.1, 88.9, 5070.25),
]


def read_paths(paths, settlements=None, **options):
    """Times are New York's. An event that is not a quote has its kind in place of the right."""
    with open_quotes(paths, ReadOptions(**options), settlements=settlements) as source:
        events = [_event(ticks, row) for ticks in source.batches() for row in range(len(ticks))]
        return Reading(events, "\n".join(source.report.lines()), source.report.bad_rows)


def _event(ticks, row):
    root, expiry = ticks.maturities[ticks.maturity[row]]
    kind, level = Kind(ticks.kind[row]), ticks.level[row]
    right = "PC"[int(ticks.is_call[row])] if kind == Kind.QUOTE else kind.name.lower()
    time = str(from_ns(ticks.ts[row]).replace(tzinfo=None))
    prices = ticks.bid[row], ticks.ask[row], None if math.isnan(level) else level
    return Event(time, root, str(expiry), ticks.strike[row], right, *prices)
