"""Draws the pictures of `despd fit`: each fit against its quotes, or a surface with its horizons and moves."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from despd_stream.errors import DespdError
from despd_stream.estimator.arrays import Flags
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.result import Fit
from despd_stream.surface.surface import HorizonDensity, Surface

_FIT, _QUOTE, _MISS = "#1f5fa8", "#8a8f98", "#c8372d"
_WIDTH_INCHES, _ROW_INCHES = 15.0, 4.2
_TAIL = 0.002
_HALF_CENT = 0.005
_MARGINS = {"left": 0.055, "right": 0.99, "bottom": 0.13, "top": 0.83, "wspace": 0.2}
_FAN = ((0.01, 0.99), (0.05, 0.95), (0.25, 0.75))


def write_plot(path: Path, figures: Iterable[Figure]) -> None:
    """Write figures as the pages of a PDF, or a single figure as PNG or SVG."""
    try:
        if path.suffix.lower() == ".pdf":
            with PdfPages(path) as pages:
                for figure in figures:
                    pages.savefig(figure)
        else:
            next(iter(figures)).savefig(path, dpi=110)
    except OSError as error:
        raise DespdError(f"cannot write {path}: {error.strerror}") from None


def draw_fits(fits: Sequence[tuple[str, Fit]]) -> Figure:
    """Draw a row for each title and fit: the density with its band, and prices and residuals against bid and ask."""
    figure = Figure(figsize=(_WIDTH_INCHES, _ROW_INCHES * len(fits)))
    for row, (title, fit) in zip(figure.subfigures(len(fits), squeeze=False)[:, 0], fits, strict=True):
        chain = fit.chain
        row.suptitle(title, x=0.055, y=0.97, ha="left", weight="bold", color="black" if fit.status == "ok" else _MISS)
        density, prices, residuals = row.subplots(1, 3, sharex=True, gridspec_kw=_MARGINS)
        low, high = fit.quantile([_TAIL, 1 - _TAIL])
        low, high = max(low - 0.1 * (high - low), 0), high + 0.1 * (high - low)
        out_of_the_money = chain.is_call == (chain.strike > fit.forward)
        shown = out_of_the_money & (chain.ask > 0) & (chain.strike >= low) & (chain.strike <= high)
        _draw_density(density, fit, low, high)
        _draw_prices(prices, chain, fit, shown, low, high)
        _draw_residuals(residuals, chain, fit, shown)
        density.set_xlim(low, high)
        _tidy(density, prices, residuals)
    return figure


def draw_surface(surface: Surface, horizons: Sequence[HorizonDensity]) -> Figure:
    """Draw the densities at some horizons, the percentiles along all dates, and the moves that are priced."""
    figure = Figure(figsize=(_WIDTH_INCHES, _ROW_INCHES))
    title = f"{surface.underlying} as of {surface.as_of:%Y-%m-%d %H:%M:%S %Z}"
    figure.suptitle(title, x=0.055, y=0.97, ha="left", weight="bold")
    densities, fan, moves = figure.subplots(1, 3, gridspec_kw=_MARGINS)
    shown = horizons or [surface.at(surface.last)]
    ends = np.array([each.quantile([_TAIL, 1 - _TAIL]) for each in shown])
    for number, each in enumerate(shown):
        label = (each.horizon if horizons else "last expiry") + " (degraded)" * (each.status != "ok")
        densities.plot(each.x, each.values, "-" if each.status == "ok" else "--", color=f"C{number}", label=label)
        fan.axvline(365 * (each.years or 0), color=f"C{number}", linewidth=1)
    densities.set(title="Risk-neutral densities", xlabel="Level", xlim=(ends.min(), ends.max()), ylim=(0, None))
    reach = min(surface.last - surface.as_of, 1.5 * (max(each.ends for each in shown) - surface.as_of))
    times = [surface.at(min(surface.as_of + reach * share, surface.last)) for share in np.linspace(0.02, 1, 60) ** 2]
    _draw_fan(fan, times)
    _draw_moves(moves, surface)
    _tidy(densities, fan, moves)
    return figure


def _draw_fan(axes: Axes, densities: Sequence[HorizonDensity]) -> None:
    days = [365 * (each.years or 0) for each in densities]
    for number, (low, high) in enumerate(_FAN, 1):
        levels = np.array([each.quantile([low, high]) for each in densities]).T
        axes.fill_between(days, *levels, color=_FIT, alpha=0.12 * number, lw=0, label=f"{low:.0%} to {high:.0%}")
    axes.plot(days, [each.forward for each in densities], color="black", linewidth=0.8, label="forward")
    axes.set(title="Percentiles by horizon", xlabel="Days", xlim=(0, days[-1]))


def _draw_moves(axes: Axes, surface: Surface) -> None:
    spans = surface.priced_moves
    edges = [0.5, *(max((span.end - surface.as_of.date()).days, 0.75) for span in spans)]
    daily = np.array([span.move / span.days**0.5 for span in spans])
    ordinary = daily / [span.ratio or np.nan for span in spans]
    axes.stairs(daily, edges, color=_FIT, alpha=0.5, fill=True, label="priced")
    axes.stairs(ordinary, edges, color="black", baseline=None, linewidth=0.8, label="ordinary day")
    axes.set(title="Move for a trading day, between expiries", xlabel="Days", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter("{x:.1%}")


def _tidy(*panels: Axes) -> None:
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        axes.legend(frameon=False, fontsize="small", loc="best")


def _draw_density(axes: Axes, fit: Fit, low: float, high: float) -> None:
    x = np.linspace(low, high, 600)
    axes.fill_between(x, *fit.pdf_band(x), color=_FIT, alpha=0.25, linewidth=0, label="95% band")
    axes.plot(x, fit.pdf(x), color=_FIT, linewidth=1.2, label="density")
    axes.axvline(fit.forward, color="black", linewidth=0.8, label="forward")
    corridor = fit.quantile([0.05, 0.95])
    axes.vlines(corridor, 0, 1, _QUOTE, "--", label="5% and 95%", lw=0.8, transform=axes.get_xaxis_transform())
    axes.set(title="Risk-neutral density", xlabel="Settlement value", ylim=(0, None))


def _draw_prices(axes: Axes, chain: Chain, fit: Fit, shown: Flags, low: float, high: float) -> None:
    strike, bid, ask = chain.strike[shown], chain.bid[shown], chain.ask[shown]
    floor = ask.min(initial=fit.price(fit.forward, True)) / 5
    axes.vlines(strike, np.maximum(bid, floor), ask, _QUOTE, linewidth=1)
    axes.plot([*strike, *strike], [*bid, *ask], "_", color=_QUOTE, markersize=4, label="bid and ask")
    x = np.sort([*np.linspace(low, high, 400)[1:], fit.forward])
    axes.fill_between(x, *fit.price_band(x, x > fit.forward), color=_FIT, alpha=0.25, linewidth=0)
    axes.plot(x, fit.price(x, x > fit.forward), color=_FIT, linewidth=1, label="fit, with 95% band")
    axes.set(title="Out-of-the-money prices", xlabel="Strike", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(floor, 2 * ask.max(initial=fit.price(fit.forward, True)))


def _draw_residuals(axes: Axes, chain: Chain, fit: Fit, shown: Flags) -> None:
    strike, bid, ask = chain.strike[shown], chain.bid[shown], chain.ask[shown]
    mid, price = (bid + ask) / 2, fit.price(strike, chain.is_call[shown])
    inside = (price >= bid - _HALF_CENT) & (price <= ask + _HALF_CENT)
    axes.vlines(strike, bid - mid, ask - mid, _QUOTE, label="bid to ask", alpha=0.5, linewidth=1.5)
    axes.plot(strike[inside], (price - mid)[inside], ".", color=_FIT, markersize=4, label="fit, inside")
    if not inside.all():
        axes.plot(strike[~inside], (price - mid)[~inside], "x", color=_MISS, markersize=4, label="fit, outside")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(title="Residuals: fit less mid", xlabel="Strike")
