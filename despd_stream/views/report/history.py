"""Charts over time: corridors, moments and vix30."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from html import escape
from itertools import pairwise
from typing import NamedTuple

from despd_stream.market.calendar import from_ns
from despd_stream.market.venues import US
from despd_stream.messages.results import AlertResult
from despd_stream.views.report.digest import Digest, Maturity, Point, spread
from despd_stream.views.report.figures import (
    AMBER,
    BLUE,
    GREEN,
    INK,
    PALETTE,
    RED,
    Figure,
    Trace,
    axis,
    figure,
    line,
    markers,
    tint,
)

MOST_MATURITIES = 100
_MOST_UNDERLYINGS = 10
_POINTS_IN_PAGE = 20_000
_POINTS_IN_CHART = 1000
_LONG_WEEKEND = timedelta(days=4)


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
    breaches = Counter(alert.rule for maturity in digest.maturities for alert in maturity.breaches)
    for rule in sorted(colours, key=lambda rule: -breaches[rule]):
        for underlying, maturities in _overviews(digest).items():
            if stretches := list(_nearest([each for each in maturities if rule in each.anchors], rule)):
                title = f"{underlying}, nearest expiry, rule {rule}"
                charts[title] = _corridor_chart(maturities, stretches, {rule: colours[rule]}, _POINTS_IN_CHART)
    for maturity, budget in _budgets(digest):
        if maturity.anchors:
            title = maturity.name + (f" · breaches: {len(maturity.breaches)}" if maturity.breaches else "")
            own = {rule: colour for rule, colour in colours.items() if rule in maturity.anchors}
            charts[title] = _corridor_chart([maturity], list(_nearest([maturity])), own, budget)
    return charts


def moment_charts(digest: Digest) -> dict[str, Figure]:
    charts = {
        f"{underlying}, nearest expiry": _moment_chart(list(_nearest(maturities)), _POINTS_IN_CHART)
        for underlying, maturities in _overviews(digest).items()
    }
    for maturity, budget in _budgets(digest):
        if len(maturity.points.in_order()) > 1:
            charts[maturity.name] = _moment_chart(list(_nearest([maturity])), budget)
    return charts


def vix_chart(digest: Digest, closes: dict[date, float]) -> Figure:
    values = spread(digest.vix.in_order(), _POINTS_IN_CHART)
    traces = [line("vix30", (each.as_of for each in values), (each.value for each in values), BLUE, 1.8)]
    days = [day for day in sorted(closes) if min(digest.vix_by_day) <= day <= max(digest.vix_by_day)]
    if days:
        # In daily data, a close is drawn at the time of that day's only value.
        daily = len(values) == len(digest.vix_by_day)
        times = [
            digest.vix_by_day[day].as_of if daily and day in digest.vix_by_day else from_ns(US.regular_hours(day)[1])
            for day in days
        ]
        style = {"color": INK, "size": 7, "symbol": "circle-open"}
        traces.append(markers("VIX close", times, (closes[day] for day in days), style))
    return figure(traces, 340, yaxis=axis("Volatility, % a year"), hovermode="x unified")


def _overviews(digest: Digest) -> dict[str, list[Maturity]]:
    """Group by underlying, for charts that follow the nearest expiry from day to day. One day needs none."""
    groups: dict[str, list[Maturity]] = {}
    for maturity in digest.maturities:
        if maturity.outcomes["ok"] and len(digest.closing_densities) > 1:
            groups.setdefault(maturity.underlying, []).append(maturity)
    return dict(list(groups.items())[:_MOST_UNDERLYINGS])


def _budgets(digest: Digest) -> list[tuple[Maturity, int]]:
    maturities = charted_maturities(digest)
    return [(maturity, min(_POINTS_IN_CHART, _POINTS_IN_PAGE // len(maturities))) for maturity in maturities]


def _nearest(maturities: list[Maturity], rule: str | None = None) -> Iterator[Stretch]:
    """Follow each maturity from when the one before it ends (or from its anchor, if later) until it ends itself."""
    handover = last_shown = datetime.min.replace(tzinfo=UTC)
    for maturity in maturities:
        points = maturity.points.in_order()
        end = max([points[-1].as_of, *(alert.as_of for alert in maturity.alerts.values())])
        settles = from_ns(maturity.settles_ns)
        is_alone = len(maturities) == len(points) == 1
        # Daily data has no quote at the settlement itself, and a single snapshot would give a corridor no length.
        if is_alone or (maturity.pits and settles - end <= _LONG_WEEKEND):
            end = max(end, settles)
        start = max(min(maturity.anchors[rule]) if rule else points[0].as_of, handover)
        shown = [point for point in points if point.as_of >= start and point.as_of > last_shown]
        if shown:
            yield Stretch(maturity, shown, start, end)
            handover, last_shown = end, shown[-1].as_of


def _corridor_chart(
    maturities: list[Maturity], stretches: list[Stretch], colours: dict[str, str], budget: int
) -> Figure:
    share = max(budget // len(stretches), 2)
    alerts = [alert for maturity in maturities for alert in maturity.alerts.values() if alert.rule in colours]
    levels = {point.as_of: point.level for stretch in stretches for point in spread(stretch.points, share)}
    levels |= {alert.as_of: alert.level for alert in spread(alerts, share * len(stretches))}
    times = sorted(levels)
    name = "index" if any(maturity.has_index for maturity in maturities) else "forward"
    traces = [_corridor_boxes(stretches, rule, colour, share) for rule, colour in colours.items()]
    traces.append(line(name, times, (levels[time] for time in times), INK))
    traces.append(_settlement_marks(stretches))
    traces += _alert_traces(alerts, stretches, budget // 4)
    return figure([trace for trace in traces if trace["x"]], 460, yaxis=axis("Level"))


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


def _settlement_marks(stretches: list[Stretch]) -> Trace:
    prices = {
        end: maturity.settlement
        for maturity, _, _, end in stretches
        if maturity.settlement and end >= from_ns(maturity.settles_ns)
    }
    style = {"color": "white", "size": 8, "symbol": "diamond", "line": {"color": INK, "width": 1.5}}
    return markers("settlement", prices, prices.values(), style)


def _alert_traces(alerts: list[AlertResult], stretches: list[Stretch], most: int) -> list[Trace]:
    """A breach of a corridor that is not drawn at that time is marked hollow, and its reentry left out."""
    starts = {(stretch.maturity.root, stretch.maturity.expiry): stretch.start for stretch in stretches}
    groups: dict[tuple[str, bool], list[AlertResult]] = defaultdict(list)
    for alert in alerts:
        start = starts.get((alert.root, alert.expiry))
        groups[alert.event, start is not None and alert.as_of >= start].append(alert)
    return [
        _alert_marks("reentry", spread(groups["reentry", True], most), GREEN),
        _alert_marks("breach", spread(groups["breach", True], most), RED),
        _alert_marks("breach of another expiry's corridor", spread(groups["breach", False], most), RED, "-open"),
    ]


def _alert_marks(name: str, alerts: list[AlertResult], colour: str, fill: str = "") -> Trace:
    rising = [(alert.side == "upper") == (alert.event == "breach") for alert in alerts]
    style = {"color": colour, "size": 12, "symbol": [f"triangle-{'up' if up else 'down'}{fill}" for up in rising]}
    text = [escape(f"{each.root} {each.expiry}, {each.rule}: {each.side} bound {each.bound:,.2f}") for each in alerts]
    return markers(name, (alert.as_of for alert in alerts), (alert.level for alert in alerts), style, text=text)


def _moment_chart(stretches: list[Stretch], budget: int) -> Figure:
    share = max(budget // len(stretches), 2)
    points = [point for stretch in stretches for point in spread(stretch.points, share)]
    times, levels, means, sds, lows, highs = map(list, zip(*points, strict=True))
    # Unshaded, because Plotly would shade across the gaps that degraded fits leave.
    traces = [line("5th and 95th percentile", [*times, times[-1], *times], [*lows, math.nan, *highs], BLUE, 0.8)]
    traces.append(line("mean", times, means, BLUE, 2.2))
    if any(stretch.maturity.has_index for stretch in stretches):
        traces.append(line("index", times, levels, INK, 1, dash="dot"))
    traces.append(line("standard deviation", times, sds, AMBER, 1.8, yaxis="y2"))
    return figure(
        traces,
        500,
        xaxis=axis(anchor="y2"),
        yaxis=axis("Level", domain=[0.4, 1]),
        yaxis2=axis("Standard deviation", domain=[0, 0.33], rangemode="tozero"),
    )
