"""Tell a stock split from a crash: a split divides the strikes along with the price, and a crash leaves them."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.tracking.level import gap

# The smallest usual split is five for four, and a share may move by itself on the same night.
_SMALLEST_JUMP, _OVERNIGHT_MOVE = math.log(1.15), 0.12
_SIZES = (*map(Fraction, ("5/4", "4/3", "3/2", "5/2")), *map(Fraction, range(2, 101)))
_LEAST_MATCHED = 0.75
# Adjusted strikes are rounded to the cent.
_ROUNDING = 0.0051


def find_split(old_forward: float, old_strikes: Sequence[float], forward: float, strikes: Floats) -> Fraction | None:
    """Return the number of new shares for each old one, if the price and the strikes have both changed by it."""
    jump = gap(forward, old_forward)
    if jump < _SMALLEST_JUMP or not len(old_strikes) or not len(strikes):
        return None
    old, new = np.array(old_strikes), np.unique(strikes)
    unchanged = _share_among(new, old)
    near = [
        size if forward < old_forward else 1 / size for size in _SIZES if abs(math.log(size) - jump) <= _OVERNIGHT_MOVE
    ]
    matched, ratio = max(((_share_among(new, old / float(ratio)), ratio) for ratio in near), default=(0.0, None))
    return ratio if matched >= _LEAST_MATCHED and matched > unchanged else None


def _share_among(strikes: Floats, others: Floats) -> float:
    return float((np.abs(strikes[:, None] - others).min(axis=1) <= _ROUNDING).mean())
