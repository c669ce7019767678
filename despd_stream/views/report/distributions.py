"""Charts of distributions: densities by maturity, smiles, the term structure, and the PITs."""

import math
from statistics import NormalDist

import numpy as np

from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venue import Venue
from despd_stream.messages.results import DensityResult, PitResult, TermStructureResult
from despd_stream.tracking.calibration import is_covered
from despd_stream.views.prices import decimals, price
from despd_stream.views.report.digest import Digest, spread
from despd_stream.views.report.figures import BLUE, GREY, INK, RED, Chart, Figure, band, clock, dots, figure, line
from despd_stream.views.smile import smile

_MOST_SMILES = 100
_RIDGES = 10
_RIDGE_HEIGHT = 1.2
_LONGEST_IN_VIEW = 0.5
_NODES = 90
_FEWEST_FOR_HISTOGRAM = 20
_QQ_POINTS = 600
_NORMAL = NormalDist()


def density_charts(digest: Digest) -> dict[str, Chart]:
    """One chart for each day and underlying, newest first."""
    underlyings = {maturity.root: maturity.underlying for maturity in digest.maturities}
    charts = {}
    for day, closing in sorted(digest.closing_densities.items(), reverse=True):
        for underlying in sorted({underlyings[root] for root, _ in closing}):
            densities = [density for density in closing.values() if underlyings[density.root] == underlying]
            shown = spread(sorted(densities, key=lambda each: each.years), _RIDGES)
            charts[f"{underlying}, {day}"] = [_ridges(shown, digest.venue(underlying))]
    return charts


def _ridges(densities: list[DensityResult], venue: Venue) -> Figure:
    """Stack the densities, each scaled to its own peak: a day's is ten times as tall as a quarter's."""
    marks, reaches = [], []
    for row, density in enumerate(densities):
        x, height = np.array(density.x), np.array(density.pdf) / max(density.pdf)
        visible = np.flatnonzero(height > 0.002)
        nodes = spread(range(visible[0], visible[-1] + 1), _NODES)
        colour = BLUE if density.status == "ok" else RED
        outline_x = [x[nodes[0]], *x[nodes], x[nodes[-1]]]
        outline_y = np.round(_RIDGE_HEIGHT * np.pad(height[nodes], 1) - row, 3)
        summary = [clock(density.as_of, venue), f"forward {price(density.forward)}", f"skewness {density.skewness:.2f}"]
        summary += [f"{name}%: {price(level, density.forward)}" for name, level in density.percentiles.items()]
        name = f"{density.root} {density.expiry}"
        marks.append(line(name, outline_x, outline_y, colour, 1.3, fill=0.16, text="\n".join(summary)))
        ticks = [density.percentiles[name] for name in ("5", "50", "95") if name in density.percentiles]
        marks.append(dots("", ticks, [-row] * len(ticks), INK, 8, symbol="tick", isHollow=True))
        # Far maturities run off the edges, or they would squeeze the near ones to slivers.
        if density.years <= max(densities[0].years, _LONGEST_IN_VIEW):
            reaches += list(x[height > 0.02][[0, -1]])
    across = {"title": "Level at expiry", "range": [min(reaches), max(reaches)], "digits": decimals(max(reaches))}
    up = {"ticks": [(-row, _ridge_label(density)) for row, density in enumerate(densities)]}
    return figure(marks, max(260, 100 + 44 * len(densities)), across, up, hasLegend=False)


def _ridge_label(density: DensityResult) -> str:
    days = density.years * 365
    remaining = f"{days:.0f} d" if days >= 0.95 else f"{days * 24:.1f} h" if days > 0.04 else f"{days * 1440:.0f} min"
    flag = "" if density.status == "ok" else ", degraded"
    return f"{density.root} {density.expiry}\n{remaining}, sd {price(density.sd, density.forward)}{flag}"


def smile_charts(digest: Digest) -> dict[str, Chart]:
    """One chart for each maturity whose quotes are at hand, starting with those quoted last."""
    quoted = [(maturity, maturity.quoted) for maturity in digest.maturities if maturity.quoted]
    quoted.sort(key=lambda pair: pair[0].venue.trade_date(to_ns(pair[1].as_of)), reverse=True)
    return {
        f"{maturity.name} at {clock(density.as_of, maturity.venue)[:16]}": [_smile(density)]
        for maturity, density in quoted[:_MOST_SMILES]
    }


def _smile(density: DensityResult) -> Figure:
    curves = smile(density)
    # A bid of nothing has no volatility, and its stroke starts at the foot.
    bids = np.nan_to_num(curves.bid)
    strokes = np.column_stack([bids, curves.ask, np.full(len(bids), math.nan)]).ravel()
    is_good = density.status == "ok"
    marks = [
        line("", np.repeat(curves.quoted_strike, 3), strokes, GREY, 1),
        dots("bid and ask", 2 * curves.quoted_strike, curves.bid + curves.ask, INK, 5, symbol="dash", isHollow=True),
        line("fit" if is_good else "degraded fit", curves.strike, curves.fitted, BLUE if is_good else RED),
    ]
    fitted = [each for each in curves.fitted if math.isfinite(each)] or [0.0, 1.0]
    margin = max(0.15 * (max(fitted) - min(fitted)), 0.05 * max(fitted))
    up = {"suffix": "%", "digits": 2, "range": [max(min(fitted) - margin, 0), max(fitted) + margin]}
    return figure(marks, 360, {"title": "Strike", "digits": decimals(density.forward)}, up)


def term_structure_chart(structure: TermStructureResult) -> Chart:
    horizons = [f"{days} days" for days in structure.horizons]
    places, rows = range(len(horizons)), list(structure.horizons.values())
    names = sorted(set.intersection(*map(set, rows)), key=float)
    columns = [[row[name] for row in rows] for name in names]
    marks = [
        band(f"{names[place]}% to {names[-1 - place]}%", places, columns[place], columns[-1 - place], BLUE)
        for place in range(len(names) // 2)
    ]
    if len(names) % 2:
        marks.append(line(f"{names[len(names) // 2]}%", places, columns[len(names) // 2], INK))
    return [figure(marks, 340, {"title": "Horizon", "ticks": list(enumerate(horizons))}, {"title": "Level"})]


def pit_chart(pits: list[PitResult], products: ProductTable) -> Chart:
    """The paper's normal QQ plot, with envelopes of 1.96 standard errors of each order statistic; and a histogram."""
    ranked = sorted(pits, key=lambda pit: pit.normal)
    count = len(ranked)
    ranks = spread(range(count), _QQ_POINTS)
    shown = [ranked[rank] for rank in ranks]
    expected = [_NORMAL.inv_cdf((rank + 0.5) / count) for rank in ranks]
    grid = np.linspace(-1, 1, 41) * max(expected[-1] * 1.05, 1.0)
    error = np.array([1.96 * np.sqrt(_NORMAL.cdf(x) * _NORMAL.cdf(-x) / count) / _NORMAL.pdf(x) for x in grid])
    marks = [
        band("95% envelope", grid, grid - error, grid + error, GREY, isDashed=True, isMute=True),
        line("calibrated", grid[[0, -1]], grid[[0, -1]], GREY, isMute=True),
    ]
    for name, colour, covered in (("settled inside the corridor", BLUE, True), ("outside", RED, False)):
        chosen = [(x, pit) for x, pit in zip(expected, shown, strict=True) if is_covered(pit) == covered]
        text = [
            f"{pit.root} {pit.expiry}, anchored {clock(pit.anchor_as_of, products.venue(pit.root))}: z {pit.z:.3f}"
            for _, pit in chosen
        ]
        size = 7 if count < 200 else 4
        marks.append(dots(name, (x for x, _ in chosen), (pit.normal for _, pit in chosen), colour, size, text=text))
    across, up = {"title": "Standard normal quantile", "digits": 2}, {"title": "Φ⁻¹(z)", "digits": 2}
    quantiles = figure(marks, 380, across, up, isHalf=True)
    return [quantiles] if count < _FEWEST_FOR_HISTOGRAM else [quantiles, _histogram(pits)]


def _histogram(pits: list[PitResult]) -> Figure:
    counts, edges = np.histogram([pit.z for pit in pits], bins=10, range=(0, 1))
    marks = [
        line("PITs", np.repeat(edges, 2), [0, *np.repeat(counts, 2).tolist(), 0], BLUE, 1, fill=0.4),
        line("calibrated", [0, 1], [len(pits) / len(counts)] * 2, GREY, isMute=True),
    ]
    return figure(marks, 380, {"title": "z", "range": [0, 1]}, {"title": "PITs", "fromZero": True}, isHalf=True)
