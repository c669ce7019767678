"""Charts over time: corridors, moments, the 30-day series and vix30."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from despd_stream.market.calendar import from_ns
from despd_stream.market.venue import Venue
from despd_stream.market.venues import US
from despd_stream.messages.results import AlertResult
from despd_stream.views.prices import decimals, price
from despd_stream.views.report.digest import ChartPoint, Digest, MaturityDigest
from despd_stream.views.report.figures import (
    AMBER,
    BLUE,
    GREEN,
    INK,
    PALETTE,
    PURPLE,
    RED,
    Chart,
    Mark,
    clock,
    dots,
    gaps_in,
    line,
    over_time,
    plain,
    with_gaps,
)
from despd_stream.views.report.sampling import spread
from despd_stream.views.smile import measures_of

MOST_MATURITIES = 100
THIRTY_DAY_MEASURES = {
    "atm_vol": ("at-the-money volatility", 100),
    "l_skewness": ("L-skewness", 1),
    "below(-10%)": ("chance of a 10% fall", 100),
}
"""Each with its title, and the factor by which it is shown."""
_MOST_UNDERLYINGS = 10
_POINTS_IN_PAGE = 20_000
_POINTS_IN_CHART = 1000
_HALF_DAY = timedelta(hours=12)
_LONG_WEEKEND = timedelta(days=4)


class Stretch(NamedTuple):
    """The part of a maturity's life that a chart shows."""

    maturity: MaturityDigest
    points: list[ChartPoint]
    start: datetime
    end: datetime


def charted_maturities(digest: Digest) -> list[MaturityDigest]:
    """Return the maturities that get charts of their own: all, or else those with breaches first."""
    fitted = [maturity for maturity in digest.maturities if maturity.outcomes["ok"]]
    chosen = sorted(fitted, key=lambda maturity: bool(maturity.breaches))[-MOST_MATURITIES:]
    return sorted(chosen, key=lambda maturity: maturity.settles_ns)


def corridor_charts(digest: Digest) -> dict[str, Chart]:
    """Return the level in its corridors: for each rule along the nearest expiry, and then for each maturity."""
    colours = {rule: PALETTE[place % len(PALETTE)] for place, rule in enumerate(digest.rules())}
    charts = {}
    breaches = Counter(alert.rule for maturity in digest.maturities for alert in maturity.breaches)
    for rule in sorted(colours, key=lambda rule: -breaches[rule]):
        for underlying, maturities in _overviews(digest).items():
            if stretches := list(_nearest([each for each in maturities if rule in each.anchors], rule)):
                title = f"{underlying}, nearest expiry, rule {rule}"
                charts[title] = _corridor_chart(maturities, stretches, {rule: colours[rule]}, _POINTS_IN_CHART)
    for maturity, budget in _budgets(digest):
        # A single snapshot with no outcome would be an empty box.
        if maturity.anchors and (len(maturity.points.in_order()) > 1 or maturity.settlement is not None):
            title = maturity.name + (f" · breaches: {len(maturity.breaches)}" if maturity.breaches else "")
            own = {rule: colour for rule, colour in colours.items() if rule in maturity.anchors}
            charts[title] = _corridor_chart([maturity], list(_nearest([maturity])), own, budget)
    return charts


def moment_charts(digest: Digest) -> dict[str, Chart]:
    """Return the mean and the standard deviation over time: along the nearest expiry, and for each maturity."""
    charts = {
        f"{underlying}, nearest expiry": _moment_chart(list(_nearest(maturities)), _POINTS_IN_CHART)
        for underlying, maturities in _overviews(digest).items()
    }
    for maturity, budget in _budgets(digest):
        if len(maturity.points.in_order()) > 1:
            charts[maturity.name] = _moment_chart(list(_nearest([maturity])), budget)
    return charts


def thirty_day_charts(digest: Digest) -> dict[str, Chart]:
    """Return, for each underlying, the percentiles and the measures of its density 30 days ahead."""
    charts = {}
    for underlying, series in sorted(digest.thirty_days.items())[:_MOST_UNDERLYINGS]:
        venue, every = digest.venue(underlying), series.in_order()
        results = spread(every, _POINTS_IN_CHART // 2)
        if sum(each.status == "ok" for each in results) < 2:
            continue
        times, gaps = [each.as_of for each in results], gaps_in((each.as_of for each in every), venue)
        good = [each if each.status == "ok" else None for each in results]
        fan = with_gaps({"x": times, "y": [each and each.percentiles for each in good]}, gaps)
        rows = [dict(zip(row, plain(row.values()), strict=True)) if isinstance(row, dict) else None for row in fan["y"]]
        percentiles = over_time([], venue, 240, digits=decimals(results[-1].forward))
        figures = [
            percentiles | {"title": "percentiles", "fan": {"x": [clock(x, venue) for x in fan["x"]], "rows": rows}}
        ]
        values = [measures_of(each, list(THIRTY_DAY_MEASURES))[0] if each else {} for each in good]
        for (name, (title, scale)), colour in zip(THIRTY_DAY_MEASURES.items(), (BLUE, PURPLE, AMBER), strict=True):
            y = [math.nan if (value := each.get(name)) is None else scale * value for each in values]
            mark = with_gaps(line("", times, y, colour, label=title), gaps)
            style = {"suffix": "%", "digits": 2} if scale > 1 else {"digits": 3}
            figures.append(over_time([mark], venue, 150, **style) | {"title": title})
        charts[underlying] = figures
    return charts


def vix_chart(digest: Digest, closes: dict[date, float]) -> Chart:
    """Return vix30 over time, with the VIX closes of the same days."""
    every = digest.vix.in_order()
    values = spread(every, _POINTS_IN_CHART)
    index = line("vix30", (each.as_of for each in values), (each.value for each in values), BLUE, 1.8)
    marks = [with_gaps(index, gaps_in((each.as_of for each in every), US))]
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


def _overviews(digest: Digest) -> dict[str, list[MaturityDigest]]:
    """Return the maturities grouped by underlying, for charts that follow the nearest expiry from day to day.

    The result is empty for a report of one day, which needs no such charts.
    """
    groups: dict[str, list[MaturityDigest]] = {}
    for maturity in digest.maturities:
        if maturity.outcomes["ok"] and digest.daily.day_count > 1:
            groups.setdefault(maturity.underlying, []).append(maturity)
    return dict(list(groups.items())[:_MOST_UNDERLYINGS])


def _budgets(digest: Digest) -> list[tuple[MaturityDigest, int]]:
    """Return each maturity that gets charts of its own, with the number of points that each of them may have."""
    maturities = charted_maturities(digest)
    return [(maturity, min(_POINTS_IN_CHART, _POINTS_IN_PAGE // len(maturities))) for maturity in maturities]


def _nearest(maturities: list[MaturityDigest], rule: str | None = None) -> Iterator[Stretch]:
    """Yield for each maturity the stretch of time in which it is the nearest expiry.

    A stretch begins when the previous maturity ends, or at the maturity's anchor if that is later. It lasts until the
    maturity itself ends.
    """
    handover = last_shown = datetime.min.replace(tzinfo=UTC)
    for maturity in maturities:
        points = maturity.points.in_order()
        # An alert at the settlement may come long after the quotes, and must not stretch the chart to it.
        settles = from_ns(maturity.settles_ns)
        end = max([points[-1].as_of, *(alert.as_of for alert in maturity.alerts.values() if alert.as_of < settles)])
        # Daily data has no quote at the settlement itself, so there the chart runs on to a settlement that is near.
        step = max((later.as_of - earlier.as_of for earlier, later in pairwise(points)), default=_LONG_WEEKEND)
        reach = _LONG_WEEKEND if step > _HALF_DAY else _HALF_DAY
        if maturity.settlement is not None and (settles - end <= reach or len(maturities) == len(points) == 1):
            end = max(end, settles)
        start = max(min(maturity.anchors[rule]) if rule else points[0].as_of, handover)
        shown = [point for point in points if point.as_of >= start and point.as_of > last_shown]
        if shown:
            yield Stretch(maturity, shown, start, end)
            handover, last_shown = end, shown[-1].as_of


def _corridor_chart(
    maturities: list[MaturityDigest], stretches: list[Stretch], colours: dict[str, str], budget: int
) -> Chart:
    """Draw the corridors of the stretches, and the level at every time that any of the maturities was quoted."""
    venue, has_index = maturities[0].venue, any(maturity.has_index for maturity in maturities)
    alerts = [
        alert
        for maturity in maturities
        for alert in maturity.alerts.values()
        if colours.keys() & {alert.rule, *alert.also} and not (alert.measure or alert.probability is not None)
    ]
    # The level follows the nearest expiry whether or not the rule has a corridor on it.
    followed = list(_nearest(maturities))
    quoted = [point for stretch in followed for point in stretch.points]
    levels = {point.as_of: point.level for point in spread(quoted, budget)}
    settles = {(each.root, each.expiry): from_ns(each.settles_ns) for each in maturities}
    during = [alert for alert in alerts if alert.as_of < settles[alert.root, alert.expiry]]
    levels |= {alert.as_of: alert.level for alert in spread(during, budget)}
    times = sorted(levels)
    share = max(budget // len(stretches), 2)
    marks = [mark for rule, colour in colours.items() for mark in _corridor_marks(stretches, rule, colour, share)]
    level = line("index" if has_index else "forward", times, (levels[time] for time in times), INK)
    marks.append(with_gaps(level, _gaps_between(followed, venue)))
    marks += _settlement_marks(stretches, is_alone=len(maturities) == 1)
    last = max(times[-1], stretches[-1].end)
    marks += _alerts([alert for alert in alerts if alert.as_of <= last], stretches, budget // 4)
    return [over_time(marks, venue, 400, title="Level", digits=decimals(levels[times[-1]]))]


def _gaps_between(stretches: list[Stretch], venue: Venue) -> list[tuple[datetime, datetime]]:
    return gaps_in((point.as_of for stretch in stretches for point in stretch.points), venue)


def _corridor_marks(stretches: list[Stretch], rule: str, colour: str, most: int) -> list[Mark]:
    """Return one closed outline for each corridor of a rule. A corridor that watches one side is only that edge."""
    boxes: list[tuple[datetime, float]] = []
    edges: list[tuple[datetime, float]] = []
    labels: dict[bool, list[str]] = {True: [], False: []}
    for maturity, _, start, end in stretches:
        every = sorted(maturity.anchors[rule].values())
        spans = list(zip(every, [*(each.as_of for each in every[1:]), end], strict=True))
        for anchor, replaced in spread(
            [span for span in spans if span[1] > start or span[1] == end], max(most // 4, 30)
        ):
            since = max(anchor.as_of, start)
            until = max(min(replaced, anchor.ends_at or replaced), since)
            sides = ["upper", "lower"] if anchor.sides == "both" else [anchor.sides]
            corners = [
                (time, side) for side in sides for time in ((since, until) if side == "upper" else (until, since))
            ]
            outline = boxes if anchor.sides == "both" else edges
            outline += [*((time, getattr(anchor, side)) for time, side in corners), (until, math.nan)]
            labels[anchor.sides == "both"] += [*(f"{rule}, {side} bound" for _, side in corners), ""]
    return [
        line(f"corridor: {rule}", [x for x, _ in outline], [y for _, y in outline], colour, width)
        | {"fill": fill, "label": labels[outline is boxes]}
        for outline, width, fill in ((boxes, 0.6, 0.09), (edges, 1.5, 0))
        if outline
    ]


def _settlement_marks(stretches: list[Stretch], is_alone: bool) -> list[Mark]:
    """Return the chart marks for the settlements, each at its own time.

    A settlement that came long after the quotes would squeeze them into a corner. In a maturity's own chart it is
    therefore drawn at the edge with its date beside it, and a chart of many maturities leaves it out.
    """
    settled = [(each, each.maturity.settlement) for each in stretches if each.maturity.settlement is not None]
    timely = [(each, level) for each, level in settled if each.end >= from_ns(each.maturity.settles_ns)]
    style: Mark = {"symbol": "diamond", "isHollow": True}
    if is_alone and settled and not timely:
        [(stretch, level)] = settled
        text = f"settled {clock(from_ns(stretch.maturity.settles_ns), stretch.maturity.venue)[:10]} at {price(level)}"
        mark = dots("later settlement", [stretch.end], [level], INK, 10, text=text, isUndated=True, **style)
        return [mark, {"kind": "label", "x": mark["x"], "y": mark["y"], "colour": INK, "text": text}]
    times, names = [from_ns(each.maturity.settles_ns) for each, _ in timely], [each.maturity.name for each, _ in timely]
    return [dots("settlement", times, (level for _, level in timely), INK, 10, text=names, **style)]


def _alerts(alerts: list[AlertResult], stretches: list[Stretch], most: int) -> list[Mark]:
    """Mark the alerts. A breach of a corridor that is not drawn at that time is hollow, and its reentry is left out."""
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
    venue, digits = stretches[0].maturity.venue, decimals(levels[-1])
    marks = [
        line("95th percentile", times, highs, BLUE, 0.8),
        line("mean", times, means, BLUE, 2.2),
        line("5th percentile", times, lows, BLUE, 0.8),
    ]
    if any(stretch.maturity.has_index for stretch in stretches):
        marks.append(line("index", times, levels, INK, 1, isDashed=True))
    gaps = _gaps_between(stretches, venue)
    deviation = with_gaps(line("", times, sds, AMBER, 1.8, label="standard deviation"), gaps)
    return [
        over_time([with_gaps(mark, gaps) for mark in marks], venue, 290, digits=digits),
        over_time([deviation], venue, 170, digits=digits, fromZero=True) | {"title": "standard deviation"},
    ]
