"""Pictures of fits: the density with its band, and prices and residuals against bid and ask."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from despd_stream.errors import DespdError
from despd_stream.estimator.arrays import Flags
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.result import Fit

_FIT, _QUOTE, _MISS = "#1f5fa8", "#8a8f98", "#c8372d"
_WIDTH_INCHES, _ROW_INCHES = 15.0, 4.2
_TAIL = 0.002
_HALF_CENT = 0.005


Panel = tuple[str, Chain, Fit]
"""A title, a chain and its fit."""


def write_plot(path: Path, panels: Sequence[Panel]) -> None:
    """Write a page for each maturity to a PDF, or a row for each to a PNG or SVG."""
    try:
        if path.suffix.lower() == ".pdf":
            with PdfPages(path) as pages:
                for panel in panels:
                    pages.savefig(draw([panel]))
        else:
            draw(panels).savefig(path, dpi=110)
    except OSError as error:
        raise DespdError(f"cannot write {path}: {error.strerror}") from None


def draw(panels: Sequence[Panel]) -> Figure:
    figure = Figure(figsize=(_WIDTH_INCHES, _ROW_INCHES * len(panels)))
    for row, (title, chain, fit) in zip(figure.subfigures(len(panels), squeeze=False)[:, 0], panels, strict=True):
        row.suptitle(title, x=0.055, y=0.97, ha="left", weight="bold", color="black" if fit.status == "ok" else _MISS)
        margins = {"left": 0.055, "right": 0.99, "bottom": 0.13, "top": 0.83, "wspace": 0.2}
        density, prices, residuals = row.subplots(1, 3, sharex=True, gridspec_kw=margins)
        low, high = fit.quantile([_TAIL, 1 - _TAIL])
        low, high = max(low - 0.1 * (high - low), 0), high + 0.1 * (high - low)
        out_of_the_money = chain.is_call == (chain.strike > fit.forward)
        shown = out_of_the_money & (chain.ask > 0) & (chain.strike >= low) & (chain.strike <= high)
        _draw_density(density, fit, low, high)
        _draw_prices(prices, chain, fit, shown, low, high)
        _draw_residuals(residuals, chain, fit, shown)
        density.set_xlim(low, high)
        for axes in (density, prices, residuals):
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.2)
            axes.legend(frameon=False, fontsize="small", loc="best")
    return figure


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
