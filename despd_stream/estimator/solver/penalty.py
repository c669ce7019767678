"""What is believed of η before any quote: it is smooth (the paper's λ‖Dη‖²), and its tails keep falling."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.jit import kernel

# A tail falls at least as fast as this power of the distance from the forward.
_SLOWEST_DECAY = 2.0
_TAIL_WEIGHT, _TURN_WEIGHT = 1e3, 1e5
# Steps are held softly, so one that is only asked not to rise would still rise a little.
_LEAST_SLOPE = 0.005


class Penalty(NamedTuple):
    """`roughness` is DᵀD, and `stencil` one row of D.

    In a tail, `outward[k]` × (η[k+1] − η[k]) + `fall[k]` must not be positive; `outward` is 0 where η is free.
    """

    stencil: Floats
    roughness: Floats
    outward: Floats
    fall: Floats
    tail_weight: float


@kernel
def make_penalty(position: Floats, order: int, body: tuple[float, float], turns: Floats, unit: float) -> Penalty:
    """The tails lie beyond the two ends of `body`. `unit` is the size of one squared, weighted half-spread.

    If there are `turns`, a peak first and then valleys and peaks, then the body may change its direction nowhere else.
    """
    size = len(position)
    stencil = np.ones(order + 1)
    for r in range(order):
        stencil[r + 1] = -stencil[r] * (order - r) / (r + 1)
    roughness = np.zeros((size, size))
    for k in range(size - order):
        for a in range(order + 1):
            for b in range(order + 1):
                roughness[k + a, k + b] += stencil[a] * stencil[b]

    outward, fall = np.zeros(size - 1), np.zeros(size - 1)
    for k in range(size - 1):
        if position[k + 1] <= body[0] or position[k] >= body[1]:
            outward[k] = 1.0 if position[k] > 0 else -1.0
            fall[k] = _SLOWEST_DECAY * abs(math.log(position[k + 1] / position[k]))
        elif len(turns):
            passed, near = 0, False
            for turn in turns:
                passed, near = passed + (turn < position[k]), near or position[k] <= turn <= position[k + 1]
            outward[k] = 0.0 if near else 1.0 if passed % 2 else -1.0
            fall[k] = 0.0 if near else _LEAST_SLOPE
    return Penalty(stencil, roughness, outward, fall, (_TURN_WEIGHT if len(turns) else _TAIL_WEIGHT) * unit)


@kernel
def roughness_of(penalty: Penalty, eta: Floats) -> float:
    """‖Dη‖²."""
    total = 0.0
    for k in range(len(eta) - len(penalty.stencil) + 1):
        difference = 0.0
        for r in range(len(penalty.stencil)):
            difference += penalty.stencil[r] * eta[k + r]
        total += difference**2
    return total


@kernel
def tail_excess(penalty: Penalty, eta: Floats) -> Floats:
    """By how much each tail step fails to fall enough; negative where it does, and 0 where η is free."""
    excess = np.empty(len(penalty.fall))
    for k in range(len(excess)):
        excess[k] = penalty.outward[k] * (eta[k + 1] - eta[k]) + penalty.fall[k]
    return excess


@kernel
def penalty_value(penalty: Penalty, eta: Floats, smoothing: float) -> float:
    total = smoothing * roughness_of(penalty, eta)
    for excess in tail_excess(penalty, eta):
        total += penalty.tail_weight * max(excess, 0.0) ** 2
    return total
