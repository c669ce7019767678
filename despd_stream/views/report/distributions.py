"""Charts of distributions: densities by maturity, the term structure, and the PITs."""

from html import escape
from statistics import NormalDist

import numpy as np

from despd_stream.messages.results import DensityResult, PitResult, TermStructureResult
from despd_stream.tracking.calibration import is_covered
from despd_stream.views.report.digest import Digest, spread
from despd_stream.views.report.figures import (
    BLUE,
    GREY,
    INK,
    RED,
    Figure,
    Trace,
    axis,
    band,
    clock,
    figure,
    line,
    markers,
    tint,
)

_RIDGES = 10
_RIDGE_HEIGHT = 1.2
_LONGEST_IN_VIEW = 0.5
_NODES = 90
_FEWEST_FOR_HISTOGRAM = 20
_QQ_POINTS = 600
_NORMAL = NormalDist()


def density_charts(digest: Digest) -> dict[str, Figure]:
    """One chart for each day and underlying, newest first."""
    underlyings = {maturity.root: maturity.underlying for maturity in digest.maturities}
    charts = {}
    for day, closing in sorted(digest.closing_densities.items(), reverse=True):
        for underlying in sorted({underlyings[root] for root, _ in closing}):
            densities = [density for density in closing.values() if underlyings[density.root] == underlying]
            charts[f"{underlying}, {day}"] = _ridges(spread(sorted(densities, key=lambda each: each.years), _RIDGES))
    return charts


def _ridges(densities: list[DensityResult]) -> Figure:
    """Stack the densities, each scaled to its own peak: a day's is ten times as tall as a quarter's."""
    traces, reaches = [], []
    for row, density in enumerate(densities):
        x, height = np.array(density.x), np.array(density.pdf) / max(density.pdf)
        visible = np.flatnonzero(height > 0.002)
        nodes = spread(range(visible[0], visible[-1] + 1), _NODES)
        colour = BLUE if density.status == "ok" else RED
        outline_x = [x[nodes[0]], *x[nodes], x[nodes[-1]]]
        outline_y = np.round(_RIDGE_HEIGHT * np.pad(height[nodes], 1) - row, 3)
        summary = f"{clock(density.as_of)}<br>forward {density.forward:,.2f}<br>skewness {density.skewness:.2f}"
        percentiles = "".join(f"<br>{escape(name)}%: {level:,.2f}" for name, level in density.percentiles.items())
        style = {"fill": "toself", "fillcolor": tint(colour, 0.16), "text": summary + percentiles, "hoverinfo": "text"}
        traces.append(line(density.root, outline_x, outline_y, colour, 1.3, hoveron="fills", **style))
        ticks = np.array([density.percentiles[name] for name in ("5", "50", "95") if name in density.percentiles])
        dash = {"symbol": "line-ns-open", "color": INK, "size": 8}
        traces.append(markers("5th, 50th, 95th", ticks, [-row] * len(ticks), dash, hoverinfo="x"))
        # Far maturities run off the edges, or they would squeeze the near ones to slivers.
        if density.years <= max(densities[0].years, _LONGEST_IN_VIEW):
            reaches += list(x[height > 0.02][[0, -1]])
    labels = [_ridge_label(density) for density in densities]
    return figure(
        traces,
        max(300, 130 + 44 * len(densities)),
        xaxis=axis("Level at expiry", range=[min(reaches), max(reaches)]),
        yaxis=axis(tickvals=[-row for row in range(len(densities))], ticktext=labels),
        showlegend=False,
    )


def _ridge_label(density: DensityResult) -> str:
    days = density.years * 365
    remaining = f"{days:.0f} d" if days >= 0.95 else f"{days * 24:.1f} h" if days > 0.04 else f"{days * 1440:.0f} min"
    flag = "" if density.status == "ok" else ", degraded"
    return f"{escape(density.root)} {density.expiry}<br>{remaining}, sd {density.sd:,.1f}{flag}"


def term_structure_chart(structure: TermStructureResult) -> Figure:
    horizons = [f"{escape(days)} days" for days in structure.horizons]
    rows = list(structure.horizons.values())
    names = sorted(set.intersection(*map(set, rows)), key=float)
    columns = [[row[name] for row in rows] for name in names]
    traces = []
    for place in range(len(names) // 2):
        title = f"{names[place]}% to {names[-1 - place]}%"
        traces += band(title, horizons, columns[place], columns[-1 - place], BLUE)
    if len(names) % 2:
        traces.append(line(f"{names[len(names) // 2]}%", horizons, columns[len(names) // 2], INK))
    return figure(traces, 360, xaxis=axis("Horizon"), yaxis=axis("Level"), hovermode="x unified")


def pit_chart(pits: list[PitResult]) -> Figure:
    """The paper's normal QQ plot, with envelopes of 1.96 standard errors of each order statistic; and a histogram."""
    ranked = sorted(pits, key=lambda pit: pit.normal)
    count = len(ranked)
    ranks = spread(range(count), _QQ_POINTS)
    shown = [ranked[rank] for rank in ranks]
    expected = [_NORMAL.inv_cdf((rank + 0.5) / count) for rank in ranks]
    grid = np.linspace(-1, 1, 41) * max(expected[-1] * 1.05, 1.0)
    error = np.array([1.96 * np.sqrt(_NORMAL.cdf(x) * _NORMAL.cdf(-x) / count) / _NORMAL.pdf(x) for x in grid])
    traces = band("95% envelope", list(grid), grid - error, grid + error, GREY, dash="dash", hoverinfo="skip")
    traces.append(line("calibrated", grid[[0, -1]], grid[[0, -1]], GREY, hoverinfo="skip"))
    for name, colour, covered in (("settled inside the corridor", BLUE, True), ("outside", RED, False)):
        chosen = [(x, pit) for x, pit in zip(expected, shown, strict=True) if is_covered(pit) == covered]
        text = [
            escape(f"{pit.root} {pit.expiry}, anchored {clock(pit.anchor_as_of)}: z {pit.z:.3f}") for _, pit in chosen
        ]
        style = {"color": colour, "size": 7 if count < 200 else 4}
        traces.append(markers(name, (x for x, _ in chosen), (pit.normal for _, pit in chosen), style, text=text))
    if count < _FEWEST_FOR_HISTOGRAM:
        return figure(traces, 360, xaxis=axis("Standard normal quantile"), yaxis=axis("Φ⁻¹(z)"))
    return figure(
        traces + _histogram(pits),
        440,
        xaxis=axis("Standard normal quantile", domain=[0, 0.56]),
        yaxis=axis("Φ⁻¹(z)"),
        xaxis2=axis("z", domain=[0.68, 1], anchor="y2", range=[0, 1]),
        yaxis2=axis("PITs", anchor="x2"),
        bargap=0.05,
    )


def _histogram(pits: list[PitResult]) -> list[Trace]:
    counts, edges = np.histogram([pit.z for pit in pits], bins=10, range=(0, 1))
    centres = np.round((edges[:-1] + edges[1:]) / 2, 2).tolist()
    placing: Trace = {"xaxis": "x2", "yaxis": "y2", "showlegend": False}
    bars = {"type": "bar", "name": "PITs", "x": centres, "y": counts.tolist(), "marker": {"color": tint(BLUE, 0.5)}}
    return [bars | placing, line("calibrated", [0, 1], [len(pits) / len(counts)] * 2, GREY, **placing)]
