"""The backtest of a rule: how its forecasts fared, and whether chance alone explains that.

If the densities were right, the final PITs of forecasts that do not overlap are independent draws from U(0, 1).
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.messages.results import CalibrationResult, PitResult
from despd_stream.messages.results.tracking import RISK_AVERSIONS, Conclusion
from despd_stream.tracking.wording import count_of

# Per rule. Past this the earliest are let go, which bounds the memory and time of a service that runs for years.
MAX_PITS = 20_000
_FEWEST_TO_TEST = 5
_FEWEST_TO_REJECT = 10
_FEWEST_TO_TRUST = 30
# Three tests share a false alarm rate of 5%.
_SIGNIFICANCE = 0.05 / 3
# The 95% point of χ²(1), halved: how far the log likelihood falls at the ends of an interval.
_LIKELIHOOD_DROP = 1.9207
_CORRELATIONS = np.tanh(np.linspace(-5, 5, 2001))
# Keeps the likelihood finite when all the PITs are equal.
_SMALLEST_VARIANCE = 1e-12


class _Tests(NamedTuple):
    """The statistics and p-values of the three tests, under their names in a `calibration` result."""

    ks_statistic: float | None = None
    ks_p_value: float | None = None
    berkowitz_statistic: float | None = None
    berkowitz_p_value: float | None = None
    coverage_p_value: float | None = None

    @property
    def reject(self) -> bool:
        p_values = self.ks_p_value, self.berkowitz_p_value, self.coverage_p_value
        return any(p_value is not None and p_value < _SIGNIFICANCE for p_value in p_values)


class Calibrator:
    """Collects the final PITs of all rules, and backtests each rule that has new ones. Repeats change nothing."""

    def __init__(self) -> None:
        self._pits: dict[str, dict[str, PitResult]] = defaultdict(dict)
        self._changed: set[str] = set()

    def add(self, pit: PitResult) -> None:
        """Keep a PIT if it is final, and either new or a correction."""
        if pit.final and ((held := self._pits[pit.rule].get(pit.id)) is None or pit.revision > held.revision):
            self._pits[pit.rule][pit.id] = pit
            self._changed.add(pit.rule)

    def flush(self) -> list[CalibrationResult]:
        """Return the backtest of each rule whose PITs have changed since the last call."""
        rules, self._changed = sorted(self._changed), set()
        for rule in rules:
            if len(self._pits[rule]) > MAX_PITS:
                newest = sorted(self._pits[rule].values(), key=_by_outcome)[-MAX_PITS:]
                self._pits[rule] = {pit.id: pit for pit in newest}
        return [calibrate(self._pits[rule].values()) for rule in rules]


def calibrate(final_pits: Iterable[PitResult]) -> CalibrationResult:
    """Backtest one rule's final PITs, of which there must be at least one. Their order does not matter."""
    given = sorted(final_pits, key=_by_outcome)
    pits = [pit for pit in given if not pit.warnings]
    tested = independent(pits)
    tests = _test(tested) if len(tested) >= _FEWEST_TO_TEST else _Tests()
    best, low, high = best_risk_aversion(tested)
    conclusion, verdict = _conclude(tested, tests)
    followed = [pit for pit in pits if pit.touch is not None and pit.touched is not None]
    digest = hashlib.blake2b(np.array([pit.z for pit in given]).tobytes(), digest_size=6).hexdigest()
    return CalibrationResult(
        id=f"calibration:{quote(given[0].rule)}:{len(given)}:{digest}",
        as_of=given[-1].as_of,
        rule=given[0].rule,
        count=len(pits),
        settlements=len({(pit.root, pit.as_of if pit.horizon else pit.expiry) for pit in pits}),
        coverage=sum(map(is_covered, pits)) / len(pits) if pits else None,
        expected_coverage=_expected_coverage(pits) if pits else None,
        misses_below=sum(100 * pit.z < pit.lower_percentile for pit in pits),
        misses_above=sum(100 * pit.z > pit.upper_percentile for pit in pits),
        touches=sum(bool(pit.touched) for pit in followed) if followed else None,
        expected_touches=round(math.fsum(pit.touch or 0.0 for pit in followed), 2) if followed else None,
        independent=len(tested),
        **tests._asdict(),
        risk_aversion=best,
        risk_aversion_low=low,
        risk_aversion_high=high,
        conclusion=conclusion,
        verdict=verdict,
        warnings=_warnings(len(tested), len(given) - len(pits)),
    )


def is_covered(pit: PitResult) -> bool:
    """Tell whether the outcome was inside the corridor."""
    return pit.lower_percentile <= 100 * pit.z <= pit.upper_percentile


def independent(pits: Iterable[PitResult]) -> list[PitResult]:
    """Return the longest run of forecasts in which each was made once the previous one had its outcome.

    Taking the earliest outcome each time gives the longest run. The choice looks only at times, never at the PITs.
    Different underlyings share the run, because they move together. Doubtful settlements are left out.
    """
    chosen: list[PitResult] = []
    for pit in sorted(pits, key=_by_outcome):
        if not pit.warnings and (not chosen or pit.anchor_as_of >= chosen[-1].as_of):
            chosen.append(pit)
    return chosen


def kolmogorov_smirnov(z: Floats) -> tuple[float, float]:
    """Return the largest distance from the uniform distribution function, and its exact p-value."""
    from scipy import stats

    result = stats.kstest(z, "uniform")
    return float(result.statistic), float(result.pvalue)


def berkowitz(normal: Floats) -> tuple[float, float]:
    """Return the likelihood ratio of a Gaussian AR(1) against independent N(0, 1) draws, and its χ²(3) p-value.

    This is the test of Berkowitz (2001). Given the correlation ρ, the mean and variance of the exact likelihood have
    closed forms, and ρ is found on a grid.
    """
    from scipy import stats

    count, rho = len(normal), _CORRELATIONS
    first, earlier, later = normal[0], normal[:-1], normal[1:]
    stationary = 1 - rho**2
    squares = stationary * first**2 + later @ later - 2 * rho * (later @ earlier) + rho**2 * (earlier @ earlier)
    sums = stationary * first + (1 - rho) * (later.sum() - rho * earlier.sum())
    weights = stationary + (count - 1) * (1 - rho) ** 2
    variance = np.maximum((squares - sums**2 / weights) / count, _SMALLEST_VARIANCE)
    deviance = count * (np.log(variance) + 1) - np.log(stationary)
    ratio = max(float(normal @ normal - deviance.min()), 0.0)
    return ratio, float(stats.chi2.sf(ratio, 3))


def best_risk_aversion(pits: list[PitResult]) -> tuple[float | None, float | None, float | None]:
    """Return the risk aversion under which these outcomes are most likely, and the ends of its 95% interval.

    Power utility with relative risk aversion γ turns a risk-neutral density f(S) into S^γ f(S) / E[S^γ]. A figure
    is None if it lies beyond the range of `RISK_AVERSIONS`, or if there are too few PITs.
    """
    ratios = [pit.log_likelihood_ratios for pit in pits if len(pit.log_likelihood_ratios) == len(RISK_AVERSIONS)]
    if len(ratios) < _FEWEST_TO_TEST:
        return None, None, None
    from scipy.interpolate import CubicSpline

    grid = np.linspace(RISK_AVERSIONS[0], RISK_AVERSIONS[-1], 301)
    likelihood = CubicSpline(RISK_AVERSIONS, np.sum(ratios, axis=0))(grid)
    plausible = grid[likelihood >= likelihood.max() - _LIKELIHOOD_DROP]
    figures = grid[likelihood.argmax()], plausible[0], plausible[-1]
    best, low, high = (round(float(each), 1) + 0.0 if grid[0] < each < grid[-1] else None for each in figures)
    return best, low, high


def _by_outcome(pit: PitResult) -> tuple[object, ...]:
    return pit.as_of, pit.anchor_as_of, pit.id


def _expected_coverage(pits: list[PitResult]) -> float:
    return math.fsum(pit.upper_percentile - pit.lower_percentile for pit in pits) / (100 * len(pits))


def _test(pits: list[PitResult]) -> _Tests:
    from scipy import stats

    return _Tests(
        *kolmogorov_smirnov(np.array([pit.z for pit in pits])),
        *berkowitz(np.array([pit.normal for pit in pits])),
        float(stats.binomtest(sum(map(is_covered, pits)), len(pits), _expected_coverage(pits)).pvalue),
    )


def _conclude(pits: list[PitResult], tests: _Tests) -> tuple[Conclusion, str]:
    """Return the backtest's conclusion, and the text that explains it.

    A small sample can show that the forecasts are wrong, but not that they are right.
    """
    count = len(pits)
    if count >= _FEWEST_TO_REJECT and tests.reject:
        conclusion, fault = _diagnose(np.array([pit.normal for pit in pits]))
        return conclusion, f"{fault} {_misses_to_expect(pits)}"
    if count < _FEWEST_TO_TRUST:
        return "too_few", (
            f"There are too few to tell: a verdict needs about {_FEWEST_TO_TRUST} forecasts that do not overlap, and "
            f"this rule has {count}. Replay a longer period, or use a shorter horizon."
        )
    return "consistent", (
        f"The forecasts held up: chance explains the outcomes of the {count} that do not overlap, which looked about "
        f"{_usual_horizon(pits)} ahead. {_misses_to_expect(pits)}"
    )


def _misses_to_expect(pits: list[PitResult]) -> str:
    """State the exact 95% interval of the chance of a miss, which also shows how little a small sample proves."""
    from scipy import stats

    low, high = stats.binomtest(len(pits) - sum(map(is_covered, pits)), len(pits)).proportion_ci()
    return (
        f"Expect {low:.1%} to {high:.1%} of outcomes outside the corridor, where its percentiles say "
        f"{100 * (1 - _expected_coverage(pits)):.3g}%."
    )


def _usual_horizon(pits: list[PitResult]) -> str:
    """Return the median time from anchor to outcome in words. The tests say nothing of much longer forecasts."""
    minutes = float(np.median([(pit.as_of - pit.anchor_as_of).total_seconds() for pit in pits])) / 60
    unit, size = ("minute", 1) if minutes < 90 else ("hour", 60) if minutes < 20 * 60 else ("day", 1440)
    return count_of(round(minutes / size), unit)


def _diagnose(normal: Floats) -> tuple[Conclusion, str]:
    """Name what is most wrong with PITs that failed a test: their centre, their spread, or else their shape."""
    count, mean, spread = len(normal), float(normal.mean()), float(normal.std())
    # Each is the likelihood ratio, χ²(1), of freeing one parameter of N(0, 1).
    variance = max(spread**2, _SMALLEST_VARIANCE)
    shifted, stretched = count * mean**2, count * (variance - 1 - math.log(variance))
    if max(shifted, stretched) < 2 * _LIKELIHOOD_DROP:
        return "misshapen", (
            "The forecasts had about the right centre and width, but the outcomes came in runs or had another shape. "
            "Do not rely on single percentiles; the QQ plot of the report shows which are off."
        )
    if shifted > stretched:
        conclusion: Conclusion = "too_low" if mean > 0 else "too_high"
        return conclusion, (
            f"The forecasts were {conclusion.replace('_', ' ')}: on average the outcomes lay {abs(mean):.2f} standard "
            f"deviations {'above' if mean > 0 else 'below'} them."
        )
    conclusion = "too_wide" if spread < 1 else "too_narrow"
    return conclusion, (
        f"The forecasts were {conclusion.replace('_', ' ')}: the outcomes varied {spread:.2f} times as much as the "
        "options implied."
    )


def _warnings(tested: int, doubtful: int) -> list[str]:
    warnings = []
    if tested < _FEWEST_TO_TRUST:
        warnings.append(f"sample too small: the tests have {tested} forecasts, and need about {_FEWEST_TO_TRUST}")
    if doubtful:
        warnings.append(f"left out {count_of(doubtful, 'forecast')} with a doubtful settlement")
    return warnings
