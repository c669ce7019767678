"""The report's sections: what each says, and which charts and tables it holds."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from despd_stream.messages.results import AlertResult, CalibrationResult, TermStructureResult
from despd_stream.tracking.calibration import calibrate
from despd_stream.views.prices import chance, levels, price
from despd_stream.views.report import distributions, history
from despd_stream.views.report.digest import Digest, Maturity
from despd_stream.views.report.figures import Chart, clock
from despd_stream.views.report.thirty_days import FALL

_MOST_ROWS = 500
_OPEN_ROWS = 12
_MOST_COMPLAINTS = 12


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


@dataclass(frozen=True)
class Section:
    """All text is plain; the page escapes it."""

    title: str
    text: str
    charts: dict[str, Chart] = field(default_factory=dict)
    tables: Sequence[Table] = ()
    warnings: Sequence[str] = ()


def build_sections(digest: Digest, vix_closes: dict[date, float]) -> list[Section]:
    return [
        _corridors(digest),
        _moments(digest),
        _thirty_days(digest),
        _densities(digest),
        _smiles(digest),
        _term_structure(digest),
        _calibration(digest),
        _vix(digest, vix_closes),
        _health(digest),
    ]


def headline(digest: Digest) -> dict[str, str]:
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
    table = Table(_counted("Alerts", len(rows), len(alerts)), header, rows, folded=len(rows) > _OPEN_ROWS)
    if not charts:
        return Section(title, "No corridor: the file holds no anchored density.", tables=[table])
    text = (
        "A corridor lies between two percentiles of the density at its anchor, and stays there while the market moves. "
        "It is a forecast of the settlement: on the way there, the index leaves it about twice as often."
    )
    if sum(bool(maturity.outcomes["ok"]) for maturity in digest.maturities) > history.MOST_MATURITIES:
        text += f" Only {history.MOST_MATURITIES} maturities have charts of their own, those with breaches first."
    return Section(title, text, charts, [table])


def _cause(alert: AlertResult) -> str:
    if alert.probability is None or alert.exceeds is None:
        return f"{'below' if (alert.side == 'lower') == (alert.event == 'breach') else 'above'} {price(alert.bound)}"
    return f"{chance(alert.probability)} {levels(alert.above, alert.below)}, limit {100 * alert.exceeds:g}%"


def _moments(digest: Digest) -> Section:
    charts = history.moment_charts(digest)
    text = (
        "Each good density in turn. Its mean is the forward, and its standard deviation shrinks as the expiry nears."
        if charts
        else "None: no maturity has a good density and more than one snapshot."
    )
    return Section("Mean and standard deviation", text, charts)


def _thirty_days(digest: Digest) -> Section:
    known = {
        name: [each for each in series.readings() if each.volatility > 0] for name, series in digest.thirty_days.items()
    }
    last = {name: readings[-1] for name, readings in sorted(known.items()) if readings}
    rows = [
        (name, clock(as_of, digest.venue(name)), f"{volatility:.2%}", f"{skewness:.2f}", chance(fall))
        for name, (as_of, volatility, skewness, fall) in last.items()
    ]
    header = "Underlying", "Time", "At-the-money volatility", "Skewness", f"Chance of a {FALL:.0%} fall"
    text = (
        "At a constant 30 days, from the good densities of the maturities on either side, or of one within a week. "
        f"The fall is to {FALL:.0%} or more below the forward."
        if rows
        else "None: it needs good densities of maturities on both sides of 30 days, or of one within a week of that."
    )
    return Section("The next 30 days", text, history.thirty_day_charts(digest), [Table("Latest", header, rows)])


def _smiles(digest: Digest) -> Section:
    charts = distributions.smile_charts(digest)
    text = (
        "Black's volatility of the fit, against the bids and asks of the out-of-the-money options behind it."
        if charts
        else "None: no density in the file carries its quotes."
    )
    return Section("Implied volatility", text, charts)


def _densities(digest: Digest) -> Section:
    charts = distributions.density_charts(digest)
    text = (
        "The day's last good densities, for up to ten maturities, each scaled to its own peak. "
        "Ticks mark the 5th, 50th and 95th percentiles."
        if charts
        else "The file holds no density."
    )
    return Section("Densities by maturity", text, charts)


def _term_structure(digest: Digest) -> Section:
    title = "Term structure"
    if not digest.term_structures:
        return Section(title, "None: it needs a replay with good densities of two maturities at the same time.")

    def time(structure: TermStructureResult) -> str:
        return clock(structure.as_of, digest.venue(structure.underlying))

    latest = {f"{name}, {time(each)}": each for name, each in digest.term_structures.items() if each.horizons}
    charts = {name: distributions.term_structure_chart(each) for name, each in latest.items() if len(each.horizons) > 1}
    tables = [_horizon_table(name, structure.horizons) for name, structure in latest.items()]
    flagged = digest.arbitrage.in_order()
    rows = [(time(each), warning) for each in flagged for warning in each.warnings if "arbitrage" in warning]
    tables.append(Table("Calendar arbitrage", ("Time", "Finding"), rows[-_MOST_ROWS:], folded=len(rows) > _OPEN_ROWS))
    text = (
        "The latest percentiles at constant horizons, interpolated between maturities. "
        if latest
        else "None: no constant horizon lies between two maturities with good densities. "
    )
    return Section(title, text + ("" if flagged else "No calendar arbitrage was flagged."), charts, tables)


def _horizon_table(title: str, horizons: dict[str, dict[str, float]]) -> Table:
    names = sorted(set().union(*horizons.values()), key=float)
    rows = [[f"{days} days", *(_price(row.get(name)) for name in names)] for days, row in horizons.items()]
    return Table(f"Percentiles: {title}", ["Horizon", *(f"{name}%" for name in names)], rows)


def _calibration(digest: Digest) -> Section:
    title = "Calibration"
    by_rule = digest.final_pits()
    if not by_rule:
        return Section(title, "No anchored maturity has settled. Replay with --settlements to get final PITs.")
    results = [calibrate(pits) for pits in by_rule.values()]
    rows = [
        (
            each.rule,
            f"{each.count:,}",
            _shown(each.coverage, ".0%"),
            _shown(each.expected_coverage, ".0%"),
            _shown(each.ks_statistic, ".3f"),
            _p_value(each.ks_p_value, each),
            _shown(each.berkowitz_statistic, ".2f"),
            _p_value(each.berkowitz_p_value, each),
        )
        for each in results
    ]
    header = "Rule", "PITs", "In corridor", "Expected", "KS distance", "KS p", "Berkowitz LR", "Berkowitz p"
    text = (
        "The PIT z is the probability that the anchored density gave to settling at or below the actual settlement. "
        "If the densities are right, z is uniform and the dots follow the line; steeper means that they were too "
        "narrow. Risk premia bend the dots even in a sound market."
    )
    charts = {f"Rule {rule}": distributions.pit_chart(pits, digest.products) for rule, pits in by_rule.items()}
    warnings = [f"Rule {each.rule}: {'; '.join(each.warnings)}." for each in results if each.warnings]
    return Section(
        title, text, charts, [Table("Tests (a p-value in brackets cannot be relied on)", header, rows)], warnings
    )


def _p_value(value: float | None, calibration: CalibrationResult) -> str:
    return f"({value:.2g})" if value is not None and calibration.warnings else _shown(value, ".2g")


def _vix(digest: Digest, closes: dict[date, float]) -> Section:
    title = "vix30"
    if not digest.vix_by_day:
        return Section(
            title, "None: it needs a replay with good densities of the Friday expiries on both sides of 30 days."
        )
    text = "Cboe's VIX formula on the fitted prices."
    errors = np.array([each.value - closes[day] for day, each in digest.vix_by_day.items() if day in closes])
    if errors.size:
        text += (
            f" The day's last value is {errors.mean():+.2f} from the VIX close on average, and at most "
            f"{np.abs(errors).max():.2f} away (days compared: {errors.size}). Earlier quotes widen the gap."
        )
    warnings = ["The VIX closes cover none of these days."] if closes and not errors.size else []
    return Section(title, text, {"30-day volatility": history.vix_chart(digest, closes)}, warnings=warnings)


def _health(digest: Digest) -> Section:
    header = "Maturity", "Good", "Degraded", "No fit", "Breaches", "Settlement", "Earliest anchor's PIT"
    rows = [_maturity_row(maturity) for maturity in digest.maturities[-_MOST_ROWS:]]
    complaints = [
        (kind[0], digest.complaint_examples[kind], f"{count:,}")
        for kind, count in digest.complaints.most_common(_MOST_COMPLAINTS)
    ]
    tables = [
        Table(_counted("Maturities", len(rows), len(digest.maturities)), header, rows, folded=len(rows) > _OPEN_ROWS),
        Table("Commonest warnings", ("Outcome", "Example", "Times"), complaints),
    ]
    return Section(
        "Fits", "Degraded fits anchor nothing, and leave gaps in the mean and standard deviation.", tables=tables
    )


def _maturity_row(maturity: Maturity) -> list[str]:
    counts = [*(maturity.outcomes[outcome] for outcome in ("ok", "degraded", "no fit")), len(maturity.breaches)]
    settlement = "never came" if maturity.closed and not maturity.settlement else _price(maturity.settlement)
    earliest = min(maturity.pits.values(), key=lambda pit: pit.anchor_as_of, default=None)
    return [
        maturity.name,
        *(f"{count:,}" for count in counts),
        settlement,
        _shown(earliest.z if earliest else None, ".3f"),
    ]


def _price(value: float | None) -> str:
    return "–" if value is None else price(value)


def _shown(value: float | None, pattern: str) -> str:
    return "–" if value is None else format(value, pattern)


def _counted(title: str, shown: int, total: int) -> str:
    return f"{title} ({total:,})" if shown == total else f"{title} (the last {shown:,} of {total:,})"
