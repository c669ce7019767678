"""Rounding of a curve for publication, so that its numbers are short in decimal."""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.jit import kernel

_POWERS_OF_TEN = 10.0 ** np.arange(300)


@kernel
def round_nodes(x: Floats, digits: int) -> Floats:
    """Round increasing nodes, keeping this many digits of their closest spacing."""
    spacing = math.inf
    for j in range(len(x) - 1):
        spacing = min(spacing, x[j + 1] - x[j])
    scale = _POWERS_OF_TEN[max(digits - math.ceil(math.log10(max(spacing, 1e-200))), 0)]
    rounded = np.empty(len(x))
    for j in range(len(x)):
        rounded[j] = np.rint(x[j] * scale) / scale
    return rounded


@kernel
def round_significant(values: Floats, digits: int) -> Floats:
    """Round values that are not negative to significant digits, or to whole numbers if that keeps more."""
    rounded, decimals = np.empty(len(values)), 0
    for j, value in enumerate(values):
        # Neighbours are of like size, so the last value's decimals are nearly right.
        while decimals > 0 and value * _POWERS_OF_TEN[decimals] > _POWERS_OF_TEN[digits]:
            decimals -= 1
        while 0 < value * _POWERS_OF_TEN[decimals] <= _POWERS_OF_TEN[digits - 1] and decimals < len(_POWERS_OF_TEN) - 1:
            decimals += 1
        rounded[j] = np.rint(value * _POWERS_OF_TEN[decimals]) / _POWERS_OF_TEN[decimals]
    return rounded
