"""Tests of whether final PITs look like independent draws from U(0, 1), as they do if the densities were right."""

import hashlib
import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.messages.results import CalibrationResult, PitResult

_FEWEST_TO_TEST = 5
_FEWEST_TO_TRUST = 30
_CORRELATIONS = np.tanh(np.linspace(-5, 5, 2001))
# Keeps the likelihood finite when all the PITs are equal.
_SMALLEST_VARIANCE = 1e-12


def kolmogorov_smirnov(z: Floats) -> tuple[float, float]:
    """Return the largest distance from the uniform distribution function, and its p-value.

    The p-value is Kolmogorov's limit with Vrbik's small-sample correction, which spares importing scipy.stats.
    """
    count = len(z)
    excess = np.sort(z) - np.arange(count) / count
    distance = float(max(excess.max(), 1 / count - excess.min()))
    scaled = math.sqrt(count) * distance
    scaled += 1 / (6 * math.sqrt(count)) + (scaled - 1) / (4 * count)
    # Below 0.2 the series converges slowly, to a p-value that is 1 to twelve places.
    tail = 2 * sum((-1) ** (k - 1) * math.exp(-2 * (k * max(scaled, 0.2)) ** 2) for k in range(1, 30))
    return distance, min(tail, 1.0)


def berkowitz(normal: Floats) -> tuple[float, float]:
    """Return the likelihood ratio of a Gaussian AR(1) against independent N(0, 1) draws, and its χ²(3) p-value.

    Given the correlation ρ, the mean and variance of the exact likelihood have closed forms; ρ is found on a grid.
    """
    count, rho = len(normal), _CORRELATIONS
    first, earlier, later = normal[0], normal[:-1], normal[1:]
    stationary = 1 - rho**2
    squares = stationary * first**2 + later @ later - 2 * rho * (later @ earlier) + rho**2 * (earlier @ earlier)
    sums = stationary * first + (1 - rho) * (later.sum() - rho * earlier.sum())
    weights = stationary + (count - 1) * (1 - rho) ** 2
    variance = np.maximum((squares - sums**2 / weights) / count, _SMALLEST_VARIANCE)
    deviance = count * (np.log(variance) + 1) - np.log(stationary)
    ratio = max(float(normal @ normal - deviance.min()), 0.0)
    return ratio, math.erfc(math.sqrt(ratio / 2)) + math.sqrt(2 * ratio / math.pi) * math.exp(-ratio / 2)


def is_covered(pit: PitResult) -> bool:
    return pit.lower_percentile <= 100 * pit.z <= pit.upper_percentile


def calibrate(final_pits: Iterable[PitResult]) -> CalibrationResult:
    """Test one rule's final PITs, of which there must be at least one. Their order does not matter."""
    pits = sorted(final_pits, key=lambda pit: (pit.as_of, pit.anchor_as_of, pit.id))
    z = np.array([pit.z for pit in pits])
    testable = len(pits) >= _FEWEST_TO_TEST
    ks = kolmogorov_smirnov(z) if testable else (None, None)
    ratio = berkowitz(np.array([pit.normal for pit in pits])) if testable else (None, None)
    return CalibrationResult(
        id=f"calibration:{pits[0].rule}:{len(pits)}:{hashlib.blake2b(z.tobytes(), digest_size=6).hexdigest()}",
        as_of=pits[-1].as_of,
        rule=pits[0].rule,
        count=len(pits),
        coverage=sum(map(is_covered, pits)) / len(pits),
        expected_coverage=math.fsum(pit.upper_percentile - pit.lower_percentile for pit in pits) / (100 * len(pits)),
        ks_statistic=ks[0],
        ks_p_value=ks[1],
        berkowitz_statistic=ratio[0],
        berkowitz_p_value=ratio[1],
        warnings=_warnings(pits),
    )


def _warnings(pits: list[PitResult]) -> list[str]:
    warnings = []
    if len(pits) < _FEWEST_TO_TRUST:
        warnings.append(f"sample too small: {len(pits)} settled, and the tests need about {_FEWEST_TO_TRUST}")
    overlapping = sum(later.anchor_as_of < earlier.as_of for earlier, later in pairwise(pits))
    if overlapping:
        warnings.append(
            f"overlapping horizons void the p-values: {overlapping} of {len(pits)} forecasts were made before the "
            "previous one settled, so the PITs are not independent"
        )
    return warnings
