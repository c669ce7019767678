"""Charts over time: corridors, moments and vix30."""

import math
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from html import escape
from itertools import pairwise
from typing import NamedTuple

from despd_stream.adapters.report.digest import Digest, Maturity, Point, spread
from despd_stream.adapters.report.figures import (
    BLUE,
    GREY,
    INK,
    PALETTE,
    RED,
    Figure,
    Trace,
    axis,
    band,
    figure,
    line,
    markers,
    tint,
)
from despd_stream.market.calendar import from_ns, regular_hours
from despd_stream.messages.results import AlertResult

MOST_MATURITIES = 100
_MOST_UNDERLYINGS = 10
_POINTS_IN_PAGE = 20_000
_POINTS_IN_CHART = 1000
_MARKS_IN_CHART = 500


class Stretch(NamedTuple):
    """The part of a maturity's life that a chart shows."""

    maturity: Maturity
    points: list[Point]
    start: datetime
    end: datetime


def charted_maturities(digest: Digest) -> list[Maturity]:
    """Return the maturities that get charts of their own: all, or else those with breaches first."""
    fitted = [maturity for maturity in digest.maturities if maturity.outcomes["ok"]]
    chosen = sorted(fitted, key=lambda maturity: bool(maturity.breaches))[-MOST_MATURITIES:]
    return sorted(chosen, key=lambda maturity: maturity.settles_ns)


def corridor_charts(digest: Digest) -> dict[str, Figure]:
    colours = {rule: PALETTE[place % len(PALETTE)] for place, rule in enumerate(digest.rules())}
    charts = {}
    for rule, colour in colours.items():
        for underlying, maturities in _by_underlying(digest).items():
            if stretches := list(_nearest([each for each in maturities if rule in each.anchors], rule)):
                title = f"{underlying}, nearest expiry, rule {rule}"
                charts[title] = _corridor_chart(stretches, {rule: colour}, _POINTS_IN_CHART)
    for maturity, budget in _budgets(digest):
        if maturity.anchors:
            title = maturity.name + (f" · breaches: {len(maturity.breaches)}" if maturity.breaches else "")
            own = {rule: colour for rule, colour in colours.items() if rule in maturity.anchors}
            charts[title] = _corridor_chart(list(_nearest([maturity])), own, budget)
    return charts


def moment_charts(digest: Digest) -> dict[str, Figure]:
    charts = {
        f"{underlying}, nearest expiry": _moment_chart(list(_nearest(maturities)), _POINTS_IN_CHART)
        for underlying, maturities in _by_underlying(digest).items()
    }
    return charts | {each.name: _moment_chart(list(_nearest([each])), budget) for each, budget in _budgets(digest)}


def vix_chart(digest: Digest, closes: dict[date, float]) -> Figure:
    values = spread(digest.vix.in_order(), _POINTS_IN_CHART)
    traces = [line("vix30", (each.as_of for each in values), (each.value for each in values), BLUE, 1.8)]
    days = [day for day in sorted(closes) if min(digest.vix_by_day) <= day <= max(digest.vix_by_day)]
    if days:
        # In daily data, a close is drawn at the time of that day's only value.
        daily = len(values) == len(digest.vix_by_day)
        times = [
            digest.vix_by_day[day].as_of if daily and day in digest.vix_by_day else from_ns(regular_hours(day)[1])
            for day in days
        ]
        style = {"color": INK, "size": 7, "symbol": "circle-open"}
        traces.append(markers("VIX close", times, (closes[day] for day in days), style))
    return figure(traces, 340, yaxis=axis("Volatility, % a year"), hovermode="x unified")


def _by_underlying(digest: Digest) -> dict[str, list[Maturity]]:
    groups: dict[str, list[Maturity]] = {}
    for maturity in digest.maturities:
        if maturity.outcomes["ok"]:
            groups.setdefault(maturity.underlying, []).append(maturity)
    return dict(list(groups.items())[:_MOST_UNDERLYINGS])


def _budgets(digest: Digest) -> list[tuple[Maturity, int]]:
    maturities = charted_maturities(digest)
    return [(maturity, min(_POINTS_IN_CHART, _POINTS_IN_PAGE // len(maturities))) for maturity in maturities]


def _nearest(maturities: list[Maturity], rule: str | None = None) -> Iterator[Stretch]:
    """Follow each maturity from when the one before it ends (or from its anchor, if later) until it ends itself."""
    handover: datetime | None = None
    for maturity in maturities:
        points = maturity.points.in_order()
        end = max([points[-1].as_of, *(alert.as_of for alert in maturity.alerts.values())])
        settles = from_ns(maturity.settles_ns)
        # Daily data has no quote at the settlement itself, which is still where the story ends.
        if maturity.pits and settles - end <= timedelta(days=4):
            end = max(end, settles)
        start = min(maturity.anchors[rule]) if rule else points[0].as_of
        start = max(start, handover or start)
        shown = [point for point in points if point.as_of >= start]
        if shown and (handover is None or shown[-1].as_of > handover):
            yield Stretch(maturity, shown, start, end)
            handover = end


def _corridor_chart(stretches: list[Stretch], colours: dict[str, str], budget: int) -> Figure:
    share = max(budget // len(stretches), 2)
    alerts = [
        alert
        for stretch in stretches
        for alert in stretch.maturity.alerts.values()
        if alert.rule in colours and stretch.start <= alert.as_of <= stretch.end
    ]
    settlements = {
        stretch.end: closed.settlement
        for stretch in stretches
        if (closed := stretch.maturity.closed)
        and closed.settlement
        and stretch.end >= from_ns(stretch.maturity.settles_ns)
    }
    levels = {point.as_of: point.level for stretch in stretches for point in spread(stretch.points, share)}
    levels |= {alert.as_of: alert.level for alert in spread(alerts, _MARKS_IN_CHART)}
    times = sorted(levels)
    name = "index" if any(stretch.maturity.has_index for stretch in stretches) else "forward"
    traces = [_corridor_boxes(stretches, rule, colour, share) for rule, colour in colours.items()]
    traces.append(line(name, times, (levels[time] for time in times), INK))
    if settlements:
        style = {"color": "white", "size": 8, "symbol": "diamond", "line": {"color": INK, "width": 1.5}}
        traces.append(markers("settlement", settlements, settlements.values(), style))
    traces += _alert_marks(alerts)
    return figure(traces, 460, yaxis=axis("Level"))


def _corridor_boxes(stretches: list[Stretch], rule: str, colour: str, most: int) -> Trace:
    """One closed outline for each maturity, stepping at every new anchor."""
    outline: list[tuple[datetime, float]] = []
    for maturity, _, start, end in stretches:
        anchors = spread(sorted(maturity.anchors[rule].values()), max(most // 4, 30))
        steps = [
            (time, anchor)
            for anchor, (since, until) in zip(anchors, pairwise([*(each.as_of for each in anchors), end]), strict=True)
            if until > start or until == end
            for time in (max(since, start), max(until, since))
        ]
        edge = [(time, anchor.upper) for time, anchor in steps] + [(time, anchor.lower) for time, anchor in steps[::-1]]
        outline += [*edge, edge[0], (end, math.nan)]
    times, levels = zip(*outline, strict=True)
    return line(
        f"corridor: {rule}", times, levels, colour, 1, fill="toself", fillcolor=tint(colour, 0.09), hoveron="points"
    )


def _alert_marks(alerts: list[AlertResult]) -> list[Trace]:
    traces = []
    for event, colour, size in (("reentry", GREY, 8), ("breach", RED, 12)):
        if chosen := spread([alert for alert in alerts if alert.event == event], _MARKS_IN_CHART):
            arrows = [
                "triangle-up" if (each.side == "upper") == (event == "breach") else "triangle-down" for each in chosen
            ]
            text = [
                escape(f"{each.root} {each.expiry}, {each.rule}: {each.side} bound {each.bound:,.2f}")
                for each in chosen
            ]
            style = {"color": colour, "size": size, "symbol": arrows, "line": {"color": "white", "width": 1}}
            traces.append(
                markers(event, (each.as_of for each in chosen), (each.level for each in chosen), style, text=text)
            )
    return traces


def _moment_chart(stretches: list[Stretch], budget: int) -> Figure:
    share = max(budget // len(stretches), 2)
    points = [point for stretch in stretches for point in spread(stretch.points, share)]
    times, levels, means, sds, lows, highs = map(list, zip(*points, strict=True))
    traces = band("5th to 95th percentile", times, lows, highs, BLUE)
    traces.append(line("mean", times, means, BLUE))
    if any(stretch.maturity.has_index for stretch in stretches):
        traces.append(line("index", times, levels, INK, 1, dash="dot"))
    traces.append(line("standard deviation", times, sds, PALETTE[1], 1.8, yaxis="y2"))
    return figure(
        traces,
        500,
        xaxis=axis(anchor="y2"),
        yaxis=axis("Level", domain=[0.4, 1]),
        yaxis2=axis("Standard deviation", domain=[0, 0.33], rangemode="tozero"),
        hovermode="x unified",
    )
