"""Repeats section 5.2 of the paper on real SPXW quotes of 2026: weekly corridors, and tests of their PITs."""

import csv
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from benchmarks import real_chains
from despd_stream import FitOptions, fit
from despd_stream.tracking.calibration import berkowitz, kolmogorov_smirnov

COLUMNS = (
    "Method",
    "Weeks",
    "Settled below",
    "Settled above",
    "Mean of normal PITs",
    "Their SD",
    "KS p",
    "Berkowitz p",
)


def rows() -> Iterator[Sequence[object]]:
    """Forecast each week's last expiry at the last close of the week before, so that no two forecasts overlap."""
    with real_chains.path("sp500_closes_2026.csv").open() as file:
        closes = {date.fromisoformat(row["Date"]): float(row["Close"]) for row in csv.DictReader(file)}
    week_ends = [day for day, after in pairwise(sorted(closes)) if after.isocalendar().week != day.isocalendar().week]
    chains = dict(real_chains.dated_chains("spxw_2026_daily.csv.gz"))
    weeks = [week for week in pairwise(week_ends) if week in chains]
    for preset in ("default", "paper"):
        options = FitOptions(preset=preset)
        z = np.array([fit(chains[day, expiry], options=options).cdf(closes[expiry]) for day, expiry in weeks])
        normal = ndtri(np.clip(z, 1e-9, 1 - 1e-9))
        figures = normal.mean(), normal.std(ddof=1), kolmogorov_smirnov(z)[1], berkowitz(normal)[1]
        yield preset, len(z), np.sum(z < 0.05), np.sum(z > 0.95), *(f"{figure:.2f}" for figure in figures)
