"""The methods that the paper compares itself with. Each gets the same spread weights as our default."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from benchmarks.study.design import GRID, TRUE_CURVE, TRUTH, Design
from despd_stream import Density
from despd_stream.estimator.arrays import Floats

_BANDWIDTHS = np.geomspace(4, 16, 13)
_CONSTRAINT_WEIGHT = 1e4


class Convolution:
    """Bondarenko's PCA: a mixture of normal kernels half a bandwidth apart, with mass 1 and the true mean."""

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
        """Return the estimate whose bandwidth comes closest to the true density, which no real user can know."""
        target = self._target(price)
        curves = [kernels @ _shares(matrix, target) for matrix, kernels in self._systems]
        best = min(curves, key=lambda curve: float(np.linalg.norm(curve - TRUE_CURVE.values)))
        return Density(GRID, best, TRUTH.forward, 1.0)

    def cross_validated_fit(self, price: Floats) -> Density:
        """Return the estimate at the bandwidth that best predicts each price from the others."""
        target = self._target(price)

        def prediction_error(matrix: Floats) -> float:
            fits = (_shares(np.delete(matrix, i, axis=0), np.delete(target, i)) for i in range(len(price)))
            return sum(float(matrix[i] @ shares - target[i]) ** 2 for i, shares in enumerate(fits))

        matrix, kernels = min(self._systems, key=lambda system: prediction_error(system[0]))
        return Density(GRID, kernels @ _shares(matrix, target), TRUTH.forward, 1.0)

    def _target(self, price: Floats) -> Floats:
        return np.append(self._precision * price, [_CONSTRAINT_WEIGHT, 0])


class SmoothingSpline:
    """Fengler's natural cubic spline through the prices, constrained to be convex with slopes from 0 to 1.

    The unknowns are the first put, the mass below and above the strikes, and the density at each inner strike.
    None may be negative. The roughness penalty is chosen by AIC on the spline without its constraints.
    """

    def __init__(self, design: Design) -> None:
        strike, step = design.strike, design.strike[1] - design.strike[0]
        self._strike, self._precision, inner = strike, 1 / design.spread, len(strike) - 2
        puts = np.column_stack([np.ones(len(strike)), strike - strike[0], 0 * strike, _puts_of_hats(strike)])
        self._puts = self._precision[:, None] * puts
        self._mass = _CONSTRAINT_WEIGHT * np.r_[0, 1, 1, np.full(inner, step)]
        integral_of_square = step * (4 * np.eye(inner) + np.eye(inner, k=1) + np.eye(inner, k=-1)) / 6
        root = np.hstack([np.zeros((inner, 3)), np.linalg.cholesky(integral_of_square).T])
        self._penalties = [np.sqrt(weight) * root for weight in np.geomspace(1e-1, 1e5, 25)]
        self._hats = [
            self._puts @ np.linalg.pinv(np.vstack([self._puts, each]))[:, : len(strike)] for each in self._penalties
        ]

    def fit(self, price: Floats) -> Density:
        target = self._precision * price
        # A price that is uniform over its spread has this variance, in squared spreads.
        aic = [np.sum((target - hat @ target) ** 2) / (1 / 12) + 2 * np.trace(hat) for hat in self._hats]
        penalty = self._penalties[int(np.argmin(aic))]
        matrix = np.vstack([self._puts, penalty, self._mass])
        found = _shares(matrix, np.r_[target, np.zeros(len(penalty)), _CONSTRAINT_WEIGHT])
        values, puts = np.interp(GRID, self._strike, np.r_[0, found[3:], 0]), self._puts @ found / self._precision
        # The spline gives only the mass beyond each end and the price there, which an exponential tail reproduces.
        last_call = puts[-1] + TRUTH.forward - self._strike[-1]
        ends = (self._strike[0] - GRID, found[1], puts[0]), (GRID - self._strike[-1], found[2], last_call)
        for distance, mass, value in ends:
            reach = np.clip(value / max(mass, 1e-9), 1.0, 30.0)
            values[distance > 0] = mass / reach * np.exp(-distance[distance > 0] / reach)
        return Density(GRID, values, TRUTH.forward, 1.0)


def constrained_least_squares(design: Design, price: Floats) -> Density:
    """Return Härdle and Hlávka's estimate: a mass at each strike and one beyond each end, with no smoothing."""
    step = design.strike[1] - design.strike[0]
    nodes = np.r_[design.strike[0] - step, design.strike, design.strike[-1] + step]
    puts = np.maximum(design.strike[:, None] - nodes, 0) / design.spread[:, None]
    constraints = _CONSTRAINT_WEIGHT * np.vstack([np.ones(len(nodes)), (nodes - TRUTH.forward) / 100])
    masses = _shares(np.vstack([puts, constraints]), np.r_[price / design.spread, _CONSTRAINT_WEIGHT, 0])
    return Density(nodes, masses, TRUTH.forward, 1.0)


def with_gev_tails(body: Density, strike: Floats) -> Density:
    """Replace a density beyond its second outermost strikes with generalised extreme value tails, as Figlewski does.

    Each tail has the body's mass and density at that strike, and as nearly as it can its density at the outermost.
    """
    values, shapes = body.pdf(GRID), np.linspace(-0.9, 0.6, 150)[:, None] + 1e-4
    for inner, outer, sign in ((strike[1], strike[0], -1), (strike[-2], strike[-1], 1)):
        within = body.cdf(inner) if sign > 0 else 1 - body.cdf(inner)
        start, is_tail = -np.log(within), sign * (GRID - inner) > 0
        scales = start ** (1 + shapes) * within / body.pdf(inner)
        # With t = (1 + ξz)^(−1/ξ), the distribution function is exp(−t) and the density is t^(1 + ξ) exp(−t) / σ.
        distance = sign * (np.r_[outer, GRID[is_tail]] - inner)
        t = np.maximum(start**-shapes + shapes * distance / scales, 0) ** (-1 / shapes)
        tails = t ** (1 + shapes) * np.exp(-t) / scales
        values[is_tail] = tails[np.abs(tails[:, 0] - body.pdf(outer)).argmin(), 1:]
    return Density(GRID, values, body.forward, 1.0)


def _puts_of_hats(strike: Floats) -> Floats:
    """Return the put at each strike under a triangular density of height 1 around each inner strike."""
    ramps = np.maximum(strike[:, None] - strike, 0) ** 3 / 6
    return np.diff(ramps, 2, axis=1) / (strike[1] - strike[0])


def _shares(matrix: Floats, target: Floats) -> Floats:
    return np.asarray(nnls(matrix, target, maxiter=5000)[0])


def _bell(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
