"""The pieces that all charts share. A figure is the plain JSON that `web/static/chart/` draws."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from despd_stream.market.venue import Venue

Mark = dict[str, Any]
Figure = dict[str, Any]
Chart = list[Figure]
"""Figures shown together. Those over time zoom together."""

INK = "#1c2530"
GREY = "#8a94a0"
RED = "#c8372d"
GREEN = "#2e9e4f"
AMBER = "#d08a1d"
BLUE = "#2563a8"
# Red and green are kept for alerts.
PALETTE = (BLUE, "#1b9aaa", "#8558a8", AMBER, "#8c6b4f")

# Pixels for the labels of a y axis, so that figures above each other line up.
_LABEL_ROOM = 42


def clock(moment: datetime, venue: Venue) -> str:
    return moment.astimezone(venue.zone).replace(tzinfo=None).isoformat(" ", "seconds")


def line(name: str, x: Iterable[Any], y: Iterable[float], colour: str, width: float = 1.5, **more: Any) -> Mark:
    return {"kind": "line", "name": name, "x": list(x), "y": list(y), "colour": colour, "width": width, **more}


def dots(name: str, x: Iterable[Any], y: Iterable[float], colour: str, size: float, **more: Any) -> Mark:
    return {"kind": "dots", "name": name, "x": list(x), "y": list(y), "colour": colour, "size": size, **more}


def band(name: str, x: Iterable[Any], low: Iterable[float], high: Iterable[float], colour: str, **more: Any) -> Mark:
    """Two lines with the space between them shaded."""
    along = list(x)
    return line(name, [*along, *along[::-1]], [*low, *list(high)[::-1]], colour, 1, fill=0.1, **more)


def figure(marks: Iterable[Mark], height: int, x: dict[str, Any], y: dict[str, Any], **more: Any) -> Figure:
    shown = [mark | {"x": _plain(mark["x"]), "y": _plain(mark["y"])} for mark in marks if mark["x"]]
    return {"marks": shown, "height": height, "x": x, "y": y, **more}


def over_time(marks: Iterable[Mark], venue: Venue, height: int, **y: Any) -> Figure:
    on_clock = (mark | {"x": [clock(moment, venue) for moment in mark["x"]]} for mark in marks)
    return figure(on_clock, height, {"isTime": True}, {"room": _LABEL_ROOM, **y})


def _plain(values: Iterable[Any]) -> list[Any]:
    """Shorten numbers to what can be seen, and turn NaN into a gap."""
    return [
        (float(f"{value:.7g}") if math.isfinite(value) else None) if isinstance(value, float) else value
        for value in values
    ]
