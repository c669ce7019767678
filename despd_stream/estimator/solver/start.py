"""The η from which the solver sets out."""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.curve import cell_of
from despd_stream.jit import kernel

_FREEDOM = 5


@kernel
def cold_eta(position: Floats) -> Floats:
    """Student's t of about unit width. Tails that start too heavy can be trimmed; ones too light have no gradient."""
    eta = np.empty(len(position))
    for k in range(len(position)):
        eta[k] = -(_FREEDOM + 1) / 2 * math.log(1 + position[k] ** 2 / (0.7 * _FREEDOM))
    return eta


@kernel
def carried_eta(position: Floats, old_position: Floats, old_eta: Floats) -> Floats:
    """An earlier η at new positions. Beyond its ends it goes on falling by its last step."""
    eta, last = np.empty(len(position)), len(old_eta) - 1
    for k in range(len(position)):
        j = cell_of(old_position, position[k])
        along = (position[k] - old_position[j]) / (old_position[j + 1] - old_position[j])
        eta[k] = old_eta[j] + max(0.0, min(along, 1.0)) * (old_eta[j + 1] - old_eta[j])
        if k and position[k] > old_position[last] + 1e-9:
            eta[k] = eta[k - 1] + min(old_eta[last] - old_eta[last - 1], 0.0)
    for k in range(len(position) - 2, -1, -1):
        if position[k] < old_position[0] - 1e-9:
            eta[k] = eta[k + 1] + min(old_eta[0] - old_eta[1], 0.0)
    return eta
