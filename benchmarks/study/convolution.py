"""Bondarenko's positive convolution approximation, the paper's strongest rival."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from benchmarks.study.design import GRID, TRUE_CURVE, TRUTH, Design
from despd_stream import Density
from despd_stream.estimator.arrays import Floats

_BANDWIDTHS = np.geomspace(4, 16, 13)
_CONSTRAINT_WEIGHT = 1e4


class Convolution:
    """A mixture of normal kernels half a bandwidth apart, with mass 1 and the true mean, by weighted least squares."""

    def __init__(self, design: Design) -> None:
        self._precision = 1 / design.spread
        self._systems = [self._system(design.strike, bandwidth) for bandwidth in _BANDWIDTHS]

    def _system(self, strike: Floats, bandwidth: float) -> tuple[Floats, Floats]:
        centres = np.arange(0.9 * 430, 1.1 * 540, bandwidth / 2)
        d = (strike[:, None] - centres) / bandwidth
        puts = bandwidth * (d * ndtr(d) + _bell(d))
        constraints = _CONSTRAINT_WEIGHT * np.vstack([np.ones(len(centres)), (centres - TRUTH.forward) / 100])
        kernels = _bell((GRID[:, None] - centres) / bandwidth) / bandwidth
        return np.vstack([self._precision[:, None] * puts, constraints]), kernels

    def oracle_fit(self, price: Floats) -> Density:
        """The estimate at the bandwidth that comes closest to the true density, which no real user can know."""
        target = self._target(price)
        curves = [kernels @ _shares(matrix, target) for matrix, kernels in self._systems]
        best = min(curves, key=lambda curve: float(np.linalg.norm(curve - TRUE_CURVE.values)))
        return Density(GRID, best, TRUTH.forward, 1.0)

    def cross_validated_fit(self, price: Floats) -> Density:
        """The estimate at the bandwidth that best predicts each price from the others."""
        target = self._target(price)

        def prediction_error(matrix: Floats) -> float:
            fits = (_shares(np.delete(matrix, i, axis=0), np.delete(target, i)) for i in range(len(price)))
            return sum(float(matrix[i] @ shares - target[i]) ** 2 for i, shares in enumerate(fits))

        matrix, kernels = min(self._systems, key=lambda system: prediction_error(system[0]))
        return Density(GRID, kernels @ _shares(matrix, target), TRUTH.forward, 1.0)

    def _target(self, price: Floats) -> Floats:
        return np.append(self._precision * price, [_CONSTRAINT_WEIGHT, 0])


def _shares(matrix: Floats, target: Floats) -> Floats:
    return np.asarray(nnls(matrix, target, maxiter=5000)[0])


def _bell(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
