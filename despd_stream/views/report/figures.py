"""The pieces that all charts share. A figure is the plain JSON that Plotly's JavaScript draws."""

import math
from collections.abc import Iterable
from datetime import datetime
from html import escape
from typing import Any

from despd_stream.market.calendar import NEW_YORK

Trace = dict[str, Any]
Figure = dict[str, Any]

INK = "#1c2530"
GREY = "#8a94a0"
RED = "#c8372d"
GREEN = "#2e9e4f"
AMBER = "#d08a1d"
BLUE = "#2563a8"
# Red and green are kept for alerts.
PALETTE = (BLUE, "#1b9aaa", "#8558a8", AMBER, "#8c6b4f")

_GRID = {"gridcolor": "#e9ecf0", "zeroline": False, "automargin": True, "linecolor": "#c9cfd6"}


def tint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def clock(moment: datetime) -> str:
    """New York time without an offset, which Plotly would ignore."""
    return moment.astimezone(NEW_YORK).replace(tzinfo=None).isoformat(" ", "seconds")


def _plain(values: Iterable[Any]) -> list[Any]:
    """Shorten numbers to what can be seen, and turn NaN into a gap."""
    return [
        (None if math.isnan(value) else float(f"{value:.6g}"))
        if isinstance(value, float)
        else clock(value)
        if isinstance(value, datetime)
        else value
        for value in values
    ]


def line(name: str, x: Iterable[Any], y: Iterable[Any], colour: str, width: float = 1.5, **more: Any) -> Trace:
    xs = _plain(x)
    style = {"color": colour, "width": width, "dash": more.pop("dash", "solid")}
    # A line through one point would not show.
    mode = "lines" if len(xs) > 1 else "markers"
    return {"name": escape(name), "x": xs, "y": _plain(y), "mode": mode, "line": style, **more}


def markers(name: str, x: Iterable[Any], y: Iterable[Any], marker: dict[str, Any], **more: Any) -> Trace:
    return {"name": escape(name), "x": _plain(x), "y": _plain(y), "mode": "markers", "marker": marker, **more}


def band(name: str, x: list[Any], low: Iterable[Any], high: Iterable[Any], colour: str, **more: Any) -> list[Trace]:
    """Two lines with the space between them shaded, under one legend entry."""
    shared = {"legendgroup": escape(name), **more}
    return [
        line(name, x, low, colour, 1, showlegend=False, **shared),
        line(name, x, high, colour, 1, fill="tonexty", fillcolor=tint(colour, 0.1), **shared),
    ]


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {**_GRID, "title": {"text": title, "standoff": 8}, **more}


def figure(traces: list[Trace], height: int = 420, **layout: Any) -> Figure:
    return {"data": traces, "layout": {"height": height, "xaxis": axis(), "yaxis": axis(), **layout}}
