"""Read measures from a density by name, with standard errors where the fit's covariance is at hand."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from despd_stream.measures.common import COMMON, bid_range, common_measures, to_influence
from despd_stream.measures.curve import Curve, Floats, accumulate
from despd_stream.measures.formulas import FORMULAS, Quoted
from despd_stream.measures.names import parse_measure

_ROWS = {name: row for row, name in enumerate(COMMON)}
_EVERYWHERE = -math.inf, math.inf
_Z_95 = 1.959963984540054


def read_measures(curve: Curve, names: Sequence[str]) -> dict[str, float]:
    """Return each named measure. Raises MeasureError for a name that cannot be read."""
    found: dict[str, float] = {}
    common: list[float] = []
    for name in names:
        measure = parse_measure(name)
        if measure.kind in _ROWS:
            common = common or common_measures(*curve, _EVERYWHERE)[0].tolist()
            found[name] = common[_ROWS[measure.kind]]
        else:
            found[name] = FORMULAS[measure.kind](curve, measure, _EVERYWHERE).value
    return found


def read_measures_with_errors(
    curve: Curve, names: Sequence[str], influence_se: Callable[[Floats], Floats], quoted: Quoted
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each named measure, and its standard error.

    An error has two parts, added in quadrature: the fit's own, which `influence_se` gives for rows of influence
    functions, and the part of the measure that depends on how the tails beyond the `quoted` strikes are spread.
    """
    found: dict[str, float] = {}
    errors: dict[str, float] = {}
    common: list[float] = []
    for name in names:
        measure = parse_measure(name)
        row = _ROWS.get(measure.kind)
        if row is not None:
            if not common:
                values, influence, extrapolated = common_measures(*curve, quoted)
                common, common_errors = values.tolist(), np.hypot(influence_se(influence), extrapolated).tolist()
            found[name], errors[name] = common[row], common_errors[row]
        else:
            value, gradient, beyond = FORMULAS[measure.kind](curve, measure, quoted)
            error = math.hypot(influence_se(to_influence(curve.x, gradient[None]))[0], beyond)
            found[name], errors[name] = value, _of_probability(value, error) if measure.unit == "probability" else error
    return found, errors


def _of_probability(value: float, error: float) -> float:
    """Widen the error of a probability to what the longer side of its band in log odds implies.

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
    read_measures_with_errors(curve, names, lambda rows: rows[:, 0], bid_range(x, x > 2, x, x, 2.0))
