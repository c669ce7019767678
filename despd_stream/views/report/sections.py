"""The report's sections: what each says, and which charts and tables it holds."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date

import numpy as np

from despd_stream.config.rules import Rule
from despd_stream.messages.results import AlertResult, TermStructureResult
from despd_stream.tracking.wording import count_of, describe_event
from despd_stream.views.prices import chance, price
from despd_stream.views.report import history
from despd_stream.views.report.backtest import backtest_section
from despd_stream.views.report.digest import Digest, MaturityDigest
from despd_stream.views.report.figures import clock
from despd_stream.views.report.layout import ReportTable, Section
from despd_stream.views.smile import measures_of

_MOST_ROWS = 500
_OPEN_ROWS = 12
_MOST_COMPLAINTS = 12


def build_sections(digest: Digest, vix_closes: dict[date, float], rules: Sequence[Rule]) -> list[Section]:
    """Return the sections in the order of the page. `rules` explain the names in the backtest."""
    return [
        backtest_section(digest, rules),
        _corridors(digest),
        _densities(digest),
        _thirty_days(digest),
        _moments(digest),
        _term_structure(digest),
        _vix(digest, vix_closes),
        _health(digest),
    ]


def headline(digest: Digest) -> dict[str, str]:
    """Return the figures at the top of the page, by their labels."""
    outcomes = sum((maturity.outcomes for maturity in digest.maturities), Counter[str]())
    figures = {
        "maturities": f"{len(digest.maturities):,}",
        "good densities": f"{outcomes['ok']:,}",
        "degraded or no fit": f"{outcomes.total() - outcomes['ok']:,}",
        "breaches": f"{sum(len(maturity.breaches) for maturity in digest.maturities):,}",
        "settled": f"{sum(bool(each.settlement) for each in digest.maturities):,}",
    }
    return figures | ({"last vix30": f"{digest.vix.in_order()[-1].value:.2f}"} if digest.vix_by_day else {})


def period(digest: Digest) -> str:
    """Return the times of the first and the last density, on the clock of each venue."""
    times = defaultdict(list)
    for maturity in digest.maturities:
        for point in maturity.points.in_order():
            times[maturity.venue].append(clock(point.as_of, maturity.venue)[:16])
    spans = {venue.city: " to ".join(dict.fromkeys([min(each), max(each)])) for venue, each in times.items()}
    return "; ".join(f"{span}, {city} time" for city, span in spans.items()) or "no densities"


def _corridors(digest: Digest) -> Section:
    title = "Index and corridor"
    charts = history.corridor_charts(digest)
    alerts = sorted(
        (alert for each in digest.maturities for alert in each.alerts.values()), key=lambda each: each.as_of
    )
    rows = [
        (
            clock(each.as_of, digest.products.venue(each.root)),
            f"{each.root} {each.expiry}",
            ", ".join([each.rule, *each.also]),
            each.event,
            price(each.level),
            _cause(each),
        )
        for each in alerts[-_MOST_ROWS:]
    ]
    header = "Time", "Maturity", "Rule", "Event", "Level", "Cause"
    table = ReportTable(_counted("Alerts", len(rows), len(alerts)), header, rows, folded=len(rows) > _OPEN_ROWS)
    if not charts:
        return Section(
            title,
            "A chart here needs a corridor, and a later snapshot or a settlement to compare it with.",
            tables=[table],
        )
    text = (
        "A corridor lies between two percentiles of the density at its anchor, and stays there while the market "
        "moves. It forecasts where the level ends. On the way there, the level leaves a corridor about twice as often "
        "as it ends outside."
    )
    if sum(bool(maturity.outcomes["ok"]) for maturity in digest.maturities) > history.MOST_MATURITIES:
        text += f" Only {history.MOST_MATURITIES} maturities have charts of their own, those with breaches first."
    return Section(title, text, charts, [table])


def _cause(alert: AlertResult) -> str:
    if alert.measure or alert.probability is not None:
        return describe_event(alert).partition(": ")[2]
    return f"{'below' if (alert.side == 'lower') == (alert.event == 'breach') else 'above'} {price(alert.bound)}"


def _moments(digest: Digest) -> Section:
    charts = history.moment_charts(digest)
    text = (
        "The charts follow one maturity's good densities through time. The mean is the forward, and the standard "
        "deviation shrinks as the expiry nears."
        if charts
        else "No maturity has a good density and more than one snapshot."
    )
    return Section("Mean and standard deviation", text, charts)


def _thirty_days(digest: Digest) -> Section:
    title, rows = "The next 30 days", []
    for name, series in sorted(digest.thirty_days.items()):
        if good := [each for each in series.in_order() if each.status == "ok"]:
            volatility, skewness, fall = measures_of(good[-1], list(history.THIRTY_DAY_MEASURES))[0].values()
            time = clock(good[-1].as_of, digest.venue(name))
            rows.append((name, time, _shown(volatility, ".2%"), _shown(skewness, ".3f"), chance(fall or 0.0)))
    if not rows:
        return Section(title, "It needs a good density of an expiry that is at least 30 days away.")
    header = "Underlying", "Time", "At-the-money volatility", "L-skewness", "Chance of a 10% fall"
    text = (
        "These figures come from the density at a constant 30 days ahead, on the surface of all expiries. The chance "
        "of a fall is that of ending 10% or more below the forward. A doubtful density leaves a gap."
    )
    return Section(title, text, history.thirty_day_charts(digest), [ReportTable("Latest", header, rows)])


def _densities(digest: Digest) -> Section:
    if not digest.daily.day_count:
        return Section("Densities", "The results hold no density.")
    text = (
        "Choose an expiry and a day to see that day's last good density, or its last density if none was good. In the "
        "stacked charts each density is scaled to its own peak. Ticks mark its 5th, 50th and 95th percentiles."
    )
    if digest.daily.is_thinned:
        text += " To keep this page small, only an even sample of the days is here."
    return Section("Densities", text, has_daily_densities=True)


def _term_structure(digest: Digest) -> Section:
    title = "Term structure"
    if not digest.term_structures:
        return Section(title, "It needs a replay with good densities of two maturities at the same time.")

    def time(structure: TermStructureResult) -> str:
        return clock(structure.as_of, digest.venue(structure.underlying))

    latest = {f"{name} at {time(each)}": each for name, each in digest.term_structures.items()}
    charts = {
        f"The move priced for each day, {name}": [
            {"moves": [move.model_dump(mode="json") for move in each.moves], "height": 260}
        ]
        for name, each in latest.items()
        if each.moves
    }
    tables = [_horizon_table(name, each.horizons) for name, each in latest.items() if each.horizons]
    flagged = digest.arbitrage.in_order()
    rows = [(time(each), warning) for each in flagged for warning in each.warnings if "arbitrage" in warning]
    tables.append(ReportTable("Calendar arbitrage", ("Time", "Finding"), rows[-_MOST_ROWS:], len(rows) > _OPEN_ROWS))
    text = "The chart has the move that the last surface priced between expiries. The table has its percentiles. "
    section = Section(title, text + ("" if flagged else "No calendar arbitrage was flagged."), charts, tables)
    return section if section.is_shown else Section(title, "The expiries reach none of the constant horizons.")


def _horizon_table(title: str, horizons: dict[str, dict[str, float]]) -> ReportTable:
    names = sorted(set().union(*horizons.values()), key=float)
    level = max(min(row.values(), default=0.0) for row in horizons.values())
    rows = [[f"{days} days", *(_price(row.get(name), level) for name in names)] for days, row in horizons.items()]
    return ReportTable(f"Percentiles: {title}", ["Horizon", *(f"{name}%" for name in names)], rows)


def _vix(digest: Digest, closes: dict[date, float]) -> Section:
    title = "vix30"
    if not digest.vix_by_day:
        return Section(title, "It needs a replay with good densities of the Friday expiries on both sides of 30 days.")
    text = "vix30 is the 30-day volatility by Cboe's VIX formula, applied to the fitted prices."
    errors = np.array([each.value - closes[day] for day, each in digest.vix_by_day.items() if day in closes])
    if errors.size:
        text += (
            f" The day's last value is on average {np.abs(errors).mean():.2f} away from the VIX close, and at most "
            f"{np.abs(errors).max():.2f}, over {count_of(errors.size, 'day')}. The gap is wider if the last quotes "
            "are from before the close."
        )
    warnings = ["The VIX closes cover none of these days."] if closes and not errors.size else []
    values = digest.vix.in_order()
    if len(values) == 1:
        return Section(
            title, f"{text} Its one value is {values[0].value:.2f}.", warnings=warnings, is_always_shown=True
        )
    return Section(title, text, {"30-day volatility": history.vix_chart(digest, closes)}, warnings=warnings)


def _health(digest: Digest) -> Section:
    header = "Maturity", "Good", "Degraded", "No fit", "Breaches", "Settlement", "Earliest anchor's PIT"
    rows = [_maturity_row(maturity) for maturity in digest.maturities[-_MOST_ROWS:]]
    complaints = [
        (kind[0], digest.complaint_examples[kind], f"{count:,}")
        for kind, count in digest.complaints.most_common(_MOST_COMPLAINTS)
    ]
    tables = [
        ReportTable(
            _counted("Maturities", len(rows), len(digest.maturities)), header, rows, folded=len(rows) > _OPEN_ROWS
        ),
        ReportTable("Commonest warnings", ("Outcome", "Example", "Times"), complaints),
    ]
    return Section(
        "Fits",
        "No corridor is anchored on a degraded fit. Such fits also leave gaps in the chart of the mean and "
        "standard deviation.",
        tables=tables,
    )


def _maturity_row(maturity: MaturityDigest) -> list[str]:
    counts = [*(maturity.outcomes[outcome] for outcome in ("ok", "degraded", "no fit")), len(maturity.breaches)]
    settlement = "never came" if maturity.closed and not maturity.settlement else _price(maturity.settlement)
    # The PIT stands beside the settlement, so one of a shorter horizon would mislead.
    of_settlement = (pit for pit in maturity.pits.values() if not pit.horizon)
    earliest = min(of_settlement, key=lambda pit: pit.anchor_as_of, default=None)
    return [
        maturity.name,
        *(f"{count:,}" for count in counts),
        settlement,
        _shown(earliest.z if earliest else None, ".3f"),
    ]


def _price(value: float | None, level: float | None = None) -> str:
    return "–" if value is None else price(value, level)


def _shown(value: float | None, pattern: str) -> str:
    return "–" if value is None else format(value, pattern)


def _counted(title: str, shown: int, total: int) -> str:
    return f"{title} ({total:,})" if shown == total else f"{title} (the last {shown:,} of {total:,})"
