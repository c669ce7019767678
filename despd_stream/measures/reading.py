"""Read measures from a density by name, with standard errors where the fit's covariance is at hand."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from despd_stream.measures.common import COMMON, WITHIN_STRIKES, bid_range, black_deviation, common_measures
from despd_stream.measures.curve import Curve, Floats, accumulate
from despd_stream.measures.formulas import FORMULAS, Quoted
from despd_stream.measures.names import Measure, parse_measure

_EVERYWHERE = -math.inf, math.inf
_Z_95 = 1.959963984540054


class Fitted(Protocol):
    """A density that was fitted to quotes, and so knows its own errors."""

    @property
    def bid_range(self) -> Quoted:
        """The strikes beyond which the density is extrapolated."""

    def _curve_for(self, names: Sequence[str]) -> Curve:
        """Return the density as measures read it."""

    def _common_errors(self, quoted: Quoted, count: int) -> Floats:
        """Return the rows of `common_measures`, with the standard errors filled in."""

    def _gradient_se(self, gradients: Floats) -> Floats:
        """Return the standard error of Σ w × values for each row w of `gradients`."""

    def quantile_se(self, p: float) -> Any:
        """Return the standard error of a quantile."""


class _Plan(NamedTuple):
    """How to read some names: the row of each that is in `COMMON`, the rows needed, and the other measures."""

    rows: tuple[tuple[str, int], ...]
    count_of_rows: int
    others: tuple[Measure, ...]


@lru_cache(maxsize=256)
def _plan(names: tuple[str, ...]) -> _Plan:
    measures = [parse_measure(name) for name in names]
    rows = tuple((each.name, COMMON.index(each.kind)) for each in measures if each.kind in COMMON)
    others = tuple(each for each in measures if each.kind not in COMMON)
    return _Plan(rows, max((row + 1 for _, row in rows), default=0), others)


def read_measures(curve: Curve, names: Sequence[str]) -> dict[str, float]:
    """Return each named measure. Raises MeasureError for a name that cannot be read."""
    rows, count, others = _plan(tuple(names))
    common = common_measures(curve[:], _EVERYWHERE, count)[0][0].tolist() if count else []
    found = {name: common[row] for name, row in rows}
    found |= {each.name: FORMULAS[each.kind](curve, each, _EVERYWHERE).value for each in others}
    return {name: found[name] for name in names}


def read_measures_with_errors(
    fit: Fitted, names: Sequence[str], freedom: float = math.inf
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each named measure, and its standard error.

    An error has two parts, added in quadrature: the fit's own, and the part of the measure that depends on how the
    tails beyond the quoted strikes are spread. A percentile has the same error as a measure as it has as a percentile.

    The fit's own error takes λ as known, although λ was estimated with `freedom` ν. The error therefore follows
    Student's t, whose variance is ν / (ν − 2) times as large. Percentiles and probabilities are widened in another
    way, by the longer side of their band.
    """
    rows, count, others = _plan(tuple(names))
    found: dict[str, float] = {}
    errors: dict[str, float] = {}
    student = math.sqrt(1 + 2 / (freedom - 2 if freedom > 3 else 1))
    quoted = fit.bid_range if others or count > WITHIN_STRIKES else _EVERYWHERE
    if count:
        common, beyond, own = fit._common_errors(quoted, count).tolist()
        for name, row in rows:
            found[name], errors[name] = common[row], math.hypot(student * own[row], beyond[row])
    for measure in others:
        value, gradient, unquoted = FORMULAS[measure.kind](fit._curve_for(names), measure, quoted)
        if measure.kind == "percentile":
            error = fit.quantile_se(measure.probability)
        elif measure.unit == "probability":
            error = _of_probability(value, fit._gradient_se(gradient[None])[0])
        else:
            error = math.hypot(student * fit._gradient_se(gradient[None])[0], unquoted)
        found[measure.name], errors[measure.name] = value, float(error)
    if others:
        return {name: found[name] for name in names}, {name: errors[name] for name in names}
    return found, errors


def _of_probability(value: float, error: float) -> float:
    """Return a probability's standard error, widened to match the longer side of its 95% band in log odds.

    The delta method makes the error of a tiny probability tiny too, although its order of magnitude may be unknown.
    """
    rare = min(value, 1 - value)
    if rare <= 0:
        return min(error, 0.5)
    factor = math.exp(min(_Z_95 * error / (rare * (1 - rare)), 50.0))
    return (rare / (rare + (1 - rare) / factor) - rare) / _Z_95


def warm_up() -> None:
    """Load or compile the kernels of every measure."""
    x, values = np.array([1.0, 2.0, 3.0]), np.array([0.0, 1.0, 0.0])
    curve = Curve(x, values, accumulate(x, values), 2.0, 1.0)
    read_measures(curve, ["width", "p5", "below(2)", "touch(2.5)"])
    bid_range(x, x > 2, x, x, 2.0), black_deviation(0.1)
