"""How far the measures can be trusted: `touch` against Monte Carlo, and L-kurtosis along the expiries of real days."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks import real_chains
from benchmarks.surface_accuracy import fits_of
from benchmarks.table import Row
from despd_stream import Density

_PATHS, _STEPS = 200_000, 200
_PROBABILITIES = np.array([0.01, 0.05, 0.1, 0.25, 0.75, 0.9, 0.95, 0.99])
# Heston's model: years, variance now and in the long run, speed of reversion, volatility of variance, correlation.
_MARKETS = {
    "an index over a month": (1 / 12, 0.03, 0.04, 3.0, 0.9, -0.7),
    "an index over a year": (1.0, 0.03, 0.04, 2.0, 0.5, -0.7),
    "a coin over a month": (1 / 12, 0.3, 0.3, 5.0, 2.5, 0.0),
}


def _heston(years: float, start: float, usual: float, speed: float, noise: float, correlation: float) -> np.ndarray:
    """Return the last, lowest and highest level of each path. A Brownian bridge gives the extremes within a step."""
    random, step = np.random.default_rng(0), years / _STEPS
    level, low, high = np.zeros((3, _PATHS))
    variance = np.full(_PATHS, start)
    for _ in range(_STEPS):
        own, other = random.standard_normal((2, _PATHS))
        gained = np.maximum(variance, 0) * step
        move = np.sqrt(gained) * own - gained / 2
        down, up = np.sqrt(move**2 + 2 * gained * random.standard_exponential((2, _PATHS)))
        low, high = np.minimum(low, level + (move - down) / 2), np.maximum(high, level + (move + up) / 2)
        level = level + move
        shock = correlation * own + np.sqrt(1 - correlation**2) * other
        variance = variance + speed * (usual * step - gained) + noise * np.sqrt(gained) * shock
    return np.exp([level, low, high])


def _touch(name: str) -> Row:
    """Compare the chance of touching some percentiles with the share of the paths that touch them."""
    last, low, high = _heston(*_MARKETS[name])
    counts, edges = np.histogram(last, 1500)
    density = Density((edges[1:] + edges[:-1]) / 2, gaussian_filter1d(counts.astype(float), 3), 1.0, 1.0)
    levels = density.quantile(_PROBABILITIES)
    truth = np.array([np.mean(low <= level) if level < 1 else np.mean(high >= level) for level in levels])
    ours = np.array([density.measure(f"touch({level})") for level in levels]) / truth - 1
    result = ", ".join(f"p{100 * p:g} {error:+.0%}" for p, error in zip(_PROBABILITIES, ours, strict=True))
    return Row(f"Relative error of touch, {name}", result)


def _steadiness() -> list[Row]:
    distances: dict[str, list[float]] = {"l_kurtosis": [], "kurtosis": []}
    for day in sorted(real_chains.path("spx_2019_daily").iterdir()):
        fits = sorted((each for each in fits_of(str(day)).values() if each.status == "ok"), key=lambda each: each.years)
        years = np.array([each.years for each in fits])
        along = (years[1:-1] - years[:-2]) / (years[2:] - years[:-2])
        for name, found in distances.items():
            values = np.array([each.measure(name) for each in fits])
            found += np.abs(values[1:-1] / ((1 - along) * values[:-2] + along * values[2:]) - 1).tolist()
    share, other = (float(np.mean(np.array(each) <= 0.02)) for each in distances.values())
    result = f"{share:.1%} of {len(distances['kurtosis'])}; kurtosis {other:.1%}"
    return [Row("L-kurtosis within 2% of the line through its neighbours", result, "90%", share >= 0.9)]


def measure() -> list[Row]:
    return [*map(_touch, _MARKETS), *_steadiness()]
