"""Tell a split of a share from a crash. A split divides the strikes along with the price, and a crash does not."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats

# The smallest usual split is five for four, and a share may move by itself on the same night.
_SMALLEST_SPLIT, _OVERNIGHT_MOVE = math.log(1.15), 0.12
_SIZES = (*map(Fraction, ("5/4", "4/3", "3/2", "5/3", "5/2")), *map(Fraction, range(2, 101)))
_LEAST_MATCHED, _NEARLY_ALL = 0.75, 0.95
# Fewer strikes than this, as in a book that is still filling, may all lie on the old steps by chance.
_FEWEST_TO_SHOW_STEPS = 12
# Adjusted strikes are rounded to the cent.
_ROUNDING = 0.0051


def find_split(old_forward: float, old_strikes: Sequence[float], forward: float, strikes: Floats) -> Fraction | None:
    """Return the number of new shares for each old one, or None unless the price and the strikes both changed by it."""
    jump = math.log(old_forward / forward)
    if abs(jump) < _SMALLEST_SPLIT or not len(old_strikes) or not len(strikes):
        return None
    old, new = np.array(old_strikes), np.unique(strikes)
    if jump > 0 and _has_same_steps(old, new):
        return None
    near = [size if jump > 0 else 1 / size for size in _SIZES if abs(math.log(size) - abs(jump)) <= _OVERNIGHT_MOVE]
    matched, ratio = max(((_match(old, old / float(ratio), new), ratio) for ratio in near), default=(0.0, None))
    return ratio if matched >= _LEAST_MATCHED else None


def _has_same_steps(old: Floats, new: Floats) -> bool:
    """Tell whether the new strikes all lie on the steps of the old ones, which a split would have made finer.

    Some feeds list only the strikes near the money. After a fall by half, those are all halves of old strikes too.
    """
    if len(old) < 2 or len(new) < _FEWEST_TO_SHOW_STEPS:
        return False
    step = np.diff(old).min()
    return bool(np.abs(new - step * np.round(new / step)).max() <= _ROUNDING)


def _match(old: Floats, divided: Floats, new: Floats) -> float:
    """Return the share of the new strikes that are among the divided ones, or 0 if the old ones explain as many."""
    is_old, is_divided = _is_among(new, old), _is_among(new, divided)
    expected = divided[~_is_among(divided, old)]
    if len(expected) and _is_among(expected, new).mean() >= _NEARLY_ALL:
        # The whole divided ladder has appeared, so old strikes that the feed still lists do not count against it.
        counts = is_divided | ~is_old
        is_old, is_divided = is_old[counts], is_divided[counts]
    return float(is_divided.mean()) if is_divided.sum() > is_old.sum() else 0.0


def _is_among(strikes: Floats, others: Floats) -> Flags:
    is_among: Flags = np.abs(strikes[:, None] - others).min(axis=1) <= _ROUNDING
    return is_among
