"""The pieces that the report's charts share. A figure is the plain JSON that `views/charts/chart.js` draws."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any

from despd_stream.market.calendar import to_ns
from despd_stream.market.venue import Venue

Mark = dict[str, Any]
Figure = dict[str, Any]
Chart = list[Figure]
"""Figures shown together. Those over time zoom together."""

# The colours of chart.css. Red and green are kept for alerts.
INK = "var(--text)"
GREY = "var(--anchored)"
RED = "var(--bad)"
GREEN = "var(--good)"
AMBER = "var(--corridor)"
BLUE = "var(--live)"
PURPLE = "var(--earlier)"
PALETTE = (BLUE, "#1b9aaa", PURPLE, AMBER, "#8c6b4f")

# Pixels for the labels of a y axis, so that figures above each other line up.
_LABEL_ROOM = 42
# A series whose usual step is this long is daily. Other series break at a step that is several times the usual one.
_DAILY_STEP = timedelta(hours=12)
_USUAL_STEPS_IN_GAP = 5
_SHORTEST_GAP = timedelta(minutes=5)
_MOST_SESSIONS_IN_STEP = 5


def clock(moment: datetime, venue: Venue) -> str:
    """Return a moment as the charts take it: as text on the venue's clock."""
    return moment.astimezone(venue.zone).replace(tzinfo=None).isoformat(" ", "seconds")


def line(name: str, x: Iterable[Any], y: Iterable[float], colour: str, width: float = 1.5, **more: Any) -> Mark:
    return {"kind": "line", "name": name, "x": list(x), "y": list(y), "colour": colour, "width": width, **more}


def dots(name: str, x: Iterable[Any], y: Iterable[float], colour: str, size: float, **more: Any) -> Mark:
    return {"kind": "dots", "name": name, "x": list(x), "y": list(y), "colour": colour, "size": size, **more}


def band(name: str, x: Iterable[Any], low: Iterable[float], high: Iterable[float], colour: str, **more: Any) -> Mark:
    """Return two lines with the space between them shaded."""
    along = list(x)
    return line(name, [*along, *along[::-1]], [*low, *list(high)[::-1]], colour, 1, fill=0.1, **more)


def with_gaps(mark: Mark, gaps: Sequence[tuple[datetime, datetime]]) -> Mark:
    """Return a line over time that is broken wherever it would cross one of the gaps, which are in order."""
    x: list[datetime] = []
    y: list[float] = []
    passed = 0
    for time, value in zip(mark["x"], mark["y"], strict=True):
        crossed = passed
        while passed < len(gaps) and gaps[passed][0] < time:
            passed += 1
        if x and passed > crossed:
            x.append(x[-1])
            y.append(math.nan)
        x.append(time)
        y.append(value)
    return mark | {"x": x, "y": y}


def gaps_in(times: Iterable[datetime], venue: Venue) -> list[tuple[datetime, datetime]]:
    """Return the spans between neighbouring times in which data is missing, in order.

    In a daily series those are trading days with no value, and weekends are not. Otherwise they are steps that hold
    far more trading time than the usual one.
    """
    steps = list(pairwise(sorted(set(times))))
    if not steps:
        return []
    usual = median_low(later - earlier for earlier, later in steps)
    if usual < _DAILY_STEP:
        limit = max(_USUAL_STEPS_IN_GAP * usual, _SHORTEST_GAP)
        return [(start, end) for start, end in steps if end - start > limit and _is_missed(start, end, limit, venue)]
    sessions = [_sessions_in(*step, venue) for step in steps]
    longest = min(max(1.5 * median_low(sessions), 1), _MOST_SESSIONS_IN_STEP)
    return [step for step, count in zip(steps, sessions, strict=True) if count > longest]


def _is_missed(start: datetime, end: datetime, limit: timedelta, venue: Venue) -> bool:
    """Tell whether a long step is more than the closed hours between one session and the next."""
    if _sessions_in(start, end, venue) != 1:
        return True
    first, last = to_ns(start), to_ns(end)
    open_ns = max(venue.hours_of(first)[1] - first, 0) + max(last - venue.hours_of(last)[0], 0)
    return timedelta(microseconds=open_ns // 1000) > limit


def _sessions_in(start: datetime, end: datetime, venue: Venue) -> int:
    """Count the trading days after the trade date of `start`, up to and including that of `end`.

    Counting stops once the count exceeds `_MOST_SESSIONS_IN_STEP`.
    """
    day, last, count = venue.trade_date(to_ns(start)), venue.trade_date(to_ns(end)), 0
    while day < last and count <= _MOST_SESSIONS_IN_STEP:
        day, count = venue.next_session(day), count + 1
    return count


def figure(marks: Iterable[Mark], height: int, x: dict[str, Any], y: dict[str, Any], **more: Any) -> Figure:
    """Return a figure of the marks that have any points, with `x` and `y` describing its axes."""
    shown = [mark | {"x": plain(mark["x"]), "y": plain(mark["y"])} for mark in marks if mark["x"]]
    return {"marks": shown, "height": height, "x": x, "y": y, **more}


def over_time(marks: Iterable[Mark], venue: Venue, height: int, **y: Any) -> Figure:
    """Return a figure whose x values are moments. The keywords describe its y axis."""
    on_clock = (mark | {"x": [clock(moment, venue) for moment in mark["x"]]} for mark in marks)
    return figure(on_clock, height, {"isTime": True}, {"room": _LABEL_ROOM, **y})


def plain(values: Iterable[Any], digits: int = 7) -> list[Any]:
    """Shorten numbers to what can be seen, and turn NaN into null, which a chart takes as a gap."""
    return [
        (float(f"{value:.{digits}g}") if math.isfinite(value) else None) if isinstance(value, float) else value
        for value in values
    ]
