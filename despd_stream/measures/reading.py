"""Read measures from a density by name, with standard errors where the fit's covariance is at hand."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from despd_stream.measures.common import COMMON, bid_range, black_deviation, common_measures, to_influence
from despd_stream.measures.curve import Curve, Floats, accumulate
from despd_stream.measures.formulas import FORMULAS, Quoted
from despd_stream.measures.names import Measure, parse_measure

_EVERYWHERE = -math.inf, math.inf
_Z_95 = 1.959963984540054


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
    common = common_measures(*curve, _EVERYWHERE, count)[0].tolist() if count else []
    found = {name: common[row] for name, row in rows}
    found |= {each.name: FORMULAS[each.kind](curve, each, _EVERYWHERE).value for each in others}
    return {name: found[name] for name in names}


def read_measures_with_errors(
    curve: Curve,
    names: Sequence[str],
    influence_se: Callable[[Floats], Floats],
    quantile_se: Callable[[float], float],
    quoted: Quoted,
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each named measure, and its standard error.

    An error has two parts, added in quadrature: the fit's own, which `influence_se` gives for rows of influence
    functions, and the part of the measure that depends on how the tails beyond the `quoted` strikes are spread.
    A percentile has the error that `quantile_se` gives, whether it is published as a percentile or as a measure.
    """
    rows, count, others = _plan(tuple(names))
    found, errors = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)
    if count:
        values, influence, extrapolated = common_measures(*curve, quoted, count)
        common, own, beyond = values.tolist(), influence_se(influence).tolist(), extrapolated.tolist()
        for name, row in rows:
            found[name], errors[name] = common[row], math.hypot(own[row], beyond[row])
    for measure in others:
        value, gradient, unquoted = FORMULAS[measure.kind](curve, measure, quoted)
        if measure.kind == "percentile":
            error = quantile_se(measure.probability)
        else:
            error = math.hypot(influence_se(to_influence(curve.x, gradient[None]))[0], unquoted)
        found[measure.name] = value
        errors[measure.name] = _of_probability(value, error) if measure.unit == "probability" else error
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
    names = ["width", "p5", "below(2)", "touch(2.5)"]
    read_measures_with_errors(curve, names, lambda rows: rows[:, 0], float, bid_range(x, x > 2, x, x, 2.0))
    black_deviation(0.1)
