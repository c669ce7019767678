"""Charts over time: corridors, moments, the 30-day series and vix30."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from despd_stream.market.calendar import from_ns
from despd_stream.market.venues import US
from despd_stream.messages.results import AlertResult
from despd_stream.views.prices import decimals, price
from despd_stream.views.report.digest import Digest, Maturity, Point, spread
from despd_stream.views.report.figures import (
    AMBER,
    BLUE,
    GREEN,
    INK,
    PALETTE,
    RED,
    Chart,
    Mark,
    dots,
    line,
    over_time,
)
from despd_stream.views.report.thirty_days import FALL

MOST_MATURITIES = 100
_MOST_UNDERLYINGS = 10
_POINTS_IN_PAGE = 20_000
_POINTS_IN_CHART = 1000
_HALF_DAY = timedelta(hours=12)
_LONG_WEEKEND = timedelta(days=4)


class Stretch(NamedTuple):
    """The part of a maturity's life that a chart shows."""

    maturity: Maturity
    points: list[Point]
    start: datetime
    end: datetime
    is_settled: bool
    """Whether the settlement is marked at the end."""


def charted_maturities(digest: Digest) -> list[Maturity]:
    """Return the maturities that get charts of their own: all, or else those with breaches first."""
    fitted = [maturity for maturity in digest.maturities if maturity.outcomes["ok"]]
    chosen = sorted(fitted, key=lambda maturity: bool(maturity.breaches))[-MOST_MATURITIES:]
    return sorted(chosen, key=lambda maturity: maturity.settles_ns)


def corridor_charts(digest: Digest) -> dict[str, Chart]:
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


def moment_charts(digest: Digest) -> dict[str, Chart]:
    charts = {
        f"{underlying}, nearest expiry": _moment_chart(list(_nearest(maturities)), _POINTS_IN_CHART)
        for underlying, maturities in _overviews(digest).items()
    }
    for maturity, budget in _budgets(digest):
        if len(maturity.points.in_order()) > 1:
            charts[maturity.name] = _moment_chart(list(_nearest([maturity])), budget)
    return charts


def thirty_day_charts(digest: Digest) -> dict[str, Chart]:
    charts = {}
    for underlying, series in sorted(digest.thirty_days.items())[:_MOST_UNDERLYINGS]:
        if len(readings := series.readings()) > 1:
            venue, (times, volatility, skewness, fall) = digest.venue(underlying), zip(*readings, strict=True)
            lines = [
                (line("at-the-money volatility", times, (100 * each for each in volatility), BLUE), "%"),
                (line("skewness", times, skewness, PALETTE[2]), ""),
                (line(f"chance of a {FALL:.0%} fall", times, (100 * each for each in fall), AMBER), "%"),
            ]
            charts[underlying] = [over_time([mark], venue, 170, suffix=suffix, digits=2) for mark, suffix in lines]
    return charts


def vix_chart(digest: Digest, closes: dict[date, float]) -> Chart:
    values = spread(digest.vix.in_order(), _POINTS_IN_CHART)
    marks = [line("vix30", (each.as_of for each in values), (each.value for each in values), BLUE, 1.8)]
    days = [day for day in sorted(closes) if min(digest.vix_by_day) <= day <= max(digest.vix_by_day)]
    if days:
        # In daily data, a close is drawn at the time of that day's only value.
        daily = len(values) == len(digest.vix_by_day)
        times = [
            digest.vix_by_day[day].as_of if daily and day in digest.vix_by_day else from_ns(US.regular_hours(day)[1])
            for day in days
        ]
        marks.append(dots("VIX close", times, (closes[day] for day in days), INK, 7, isHollow=True))
    return [over_time(marks, US, 320, title="Volatility, % a year", digits=2)]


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
        is_settled = maturity.settlement is not None and settles - end <= _LONG_WEEKEND
        # Daily data has no quote at the settlement itself, and a single snapshot would give a corridor no length.
        # Quotes through a day keep their axis, with a later settlement at its edge.
        step = max((later.as_of - earlier.as_of for earlier, later in pairwise(points)), default=_LONG_WEEKEND)
        if len(maturities) == len(points) == 1 or (is_settled and step > _HALF_DAY):
            end = max(end, settles)
        is_settled |= len(maturities) == 1 and maturity.settlement is not None
        start = max(min(maturity.anchors[rule]) if rule else points[0].as_of, handover)
        shown = [point for point in points if point.as_of >= start and point.as_of > last_shown]
        if shown:
            yield Stretch(maturity, shown, start, end, is_settled)
            handover, last_shown = end, shown[-1].as_of


def _corridor_chart(
    maturities: list[Maturity], stretches: list[Stretch], colours: dict[str, str], budget: int
) -> Chart:
    share = max(budget // len(stretches), 2)
    alerts = [
        alert
        for maturity in maturities
        for alert in maturity.alerts.values()
        if colours.keys() & {alert.rule, *alert.also}
    ]
    levels = {point.as_of: point.level for stretch in stretches for point in spread(stretch.points, share)}
    levels |= {alert.as_of: alert.level for alert in spread(alerts, share * len(stretches))}
    times = sorted(levels)
    name = "index" if any(maturity.has_index for maturity in maturities) else "forward"
    marks = [mark for rule, colour in colours.items() for mark in _corridor_marks(stretches, rule, colour, share)]
    marks.append(line(name, times, (levels[time] for time in times), INK))
    marks.append(_settlement_marks(stretches))
    marks += _alerts(alerts, stretches, budget // 4)
    return [over_time(marks, maturities[0].venue, 430, title="Level", digits=decimals(levels[times[-1]]))]


def _corridor_marks(stretches: list[Stretch], rule: str, colour: str, most: int) -> list[Mark]:
    """One closed outline for each maturity, stepping at every new anchor. A one-sided corridor is one edge of it."""
    boxes: list[tuple[datetime, float]] = []
    edges: list[tuple[datetime, float]] = []
    for maturity, _, start, end, _ in stretches:
        anchors = spread(sorted(maturity.anchors[rule].values()), max(most // 4, 30))
        steps = [
            (time, anchor)
            for anchor, (since, until) in zip(anchors, pairwise([*(each.as_of for each in anchors), end]), strict=True)
            if until > start or until == end
            for time in (max(since, start), max(until, since))
        ]
        upper = [(time, anchor.upper) for time, anchor in steps]
        lower = [(time, anchor.lower) for time, anchor in steps]
        if anchors[-1].sides == "both":
            boxes += [*upper, *lower[::-1], upper[0], (end, math.nan)]
        else:
            edges += [*(upper if anchors[-1].sides == "upper" else lower), (end, math.nan)]
    return [
        line(f"corridor: {rule}", (time for time, _ in outline), (level for _, level in outline), colour, **style)
        for outline, style in ((boxes, {"width": 1, "fill": 0.09}), (edges, {"width": 1.5}))
    ]


def _settlement_marks(stretches: list[Stretch]) -> Mark:
    settled = [stretch for stretch in stretches if stretch.is_settled]
    times, prices = [each.end for each in settled], [each.maturity.settlement or math.nan for each in settled]
    text = [each.maturity.name for each in settled]
    return dots("settlement", times, prices, INK, 10, symbol="diamond", isHollow=True, text=text)


def _alerts(alerts: list[AlertResult], stretches: list[Stretch], most: int) -> list[Mark]:
    """A breach of a corridor that is not drawn at that time is marked hollow, and its reentry left out."""
    starts = {(stretch.maturity.root, stretch.maturity.expiry): stretch.start for stretch in stretches}
    groups: dict[tuple[str, bool], list[AlertResult]] = defaultdict(list)
    for alert in alerts:
        start = starts.get((alert.root, alert.expiry))
        groups[alert.event, start is not None and alert.as_of >= start].append(alert)
    return [
        _alert_marks("reentry", spread(groups["reentry", True], most), GREEN),
        _alert_marks("breach", spread(groups["breach", True], most), RED),
        _alert_marks("breach of another expiry's corridor", spread(groups["breach", False], most), RED, is_hollow=True),
    ]


def _alert_marks(name: str, alerts: list[AlertResult], colour: str, is_hollow: bool = False) -> Mark:
    symbols = ["up" if (alert.side == "upper") == (alert.event == "breach") else "down" for alert in alerts]
    text = [f"{each.root} {each.expiry}, {each.rule}: {each.side} bound {price(each.bound)}" for each in alerts]
    times, levels = [alert.as_of for alert in alerts], [alert.level for alert in alerts]
    return dots(name, times, levels, colour, 12, symbol=symbols, isHollow=is_hollow, text=text)


def _moment_chart(stretches: list[Stretch], budget: int) -> Chart:
    share = max(budget // len(stretches), 2)
    points = [point for stretch in stretches for point in spread(stretch.points, share)]
    times, levels, means, sds, lows, highs = map(list, zip(*points, strict=True))
    marks = [line("5th and 95th percentile", [*times, times[-1], *times], [*lows, math.nan, *highs], BLUE, 0.8)]
    marks.append(line("mean", times, means, BLUE, 2.2))
    if any(stretch.maturity.has_index for stretch in stretches):
        marks.append(line("index", times, levels, INK, 1, isDashed=True))
    venue, digits = stretches[0].maturity.venue, decimals(levels[-1])
    return [
        over_time(marks, venue, 290, digits=digits),
        over_time([line("standard deviation", times, sds, AMBER, 1.8)], venue, 170, digits=digits, fromZero=True),
    ]
