"""The peaks of a density, and the turns that it may keep when one of them is levelled."""

from itertools import pairwise

import numpy as np

from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.jit import kernel

NO_TURNS = np.empty(0)

# As a share of the highest.
_LOWEST_PEAK = 0.01


@kernel
def find_peaks(values: Floats) -> Integers:
    """The nodes of the local maxima, which may be ends."""
    highest, last = 0.0, len(values) - 1
    for value in values:
        highest = max(highest, value)
    peaks, count = np.empty(len(values), np.int64), 0
    for j, value in enumerate(values):
        if value > _LOWEST_PEAK * highest and (j == 0 or value > values[j - 1]) and value >= values[min(j + 1, last)]:
            peaks[count], count = j, count + 1
    return peaks[:count]


def count_peaks(values: Floats) -> int:
    return len(find_peaks(values))


def least_peak(values: Floats) -> tuple[float, Integers]:
    """Of the peak that rises least above a valley beside it: its share of the highest, and the other turns' nodes."""
    peaks = find_peaks(values)
    valleys = [left + values[left:right].argmin() for left, right in pairwise(peaks)]
    turns = np.sort(np.r_[peaks, valleys])
    least = np.abs(np.diff(values[turns])).argmin()
    return values[turns[least : least + 2]].max() / values.max(), np.delete(turns, [least, least + 1])
