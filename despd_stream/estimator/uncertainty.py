"""Standard errors by the delta method (section 2.1): a quantity with gradient g in η has variance gᵀ Var(η) g."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Fields, Floats
from despd_stream.estimator.rounding import round_nodes, round_significant
from despd_stream.estimator.solver.linear import dot, multiply
from despd_stream.estimator.solver.pricing import basis_integral, sum_gradient
from despd_stream.estimator.solver.support import ORDER, Support, linear_weights
from despd_stream.jit import kernel
from despd_stream.measures.common import common_measures, with_errors
from despd_stream.measures.curve import add_weights_below, cell_of, quantiles

Z_95 = 1.959963984540054
# Rounding halves a message. With these digits, mass and prices move by less than a ten-millionth.
_DIGITS_OF_NODE_SPACING, _DIGITS_OF_PDF, _DIGITS_OF_BAND = 6, 8, 4


class CurveSummary(NamedTuple):
    """A curve and its band, rounded for a message, and some quantiles with their standard errors."""

    x: Floats
    pdf: Floats
    lower: Floats
    upper: Floats
    quantiles: Floats
    errors: Floats


@kernel
def summarise(
    nodes: Fields, x: Floats, phi: Floats, cumulative: Floats, phi_tilde: Floats, covariance: Floats, p: Floats
) -> CurveSummary:
    """Return all the arrays of a density's message from one compiled call."""
    support = Support(*nodes)
    lower, upper = density_band(support, phi, phi_tilde, covariance)
    return CurveSummary(
        round_nodes(x, _DIGITS_OF_NODE_SPACING),
        round_significant(phi, _DIGITS_OF_PDF),
        round_significant(lower, _DIGITS_OF_BAND),
        round_significant(upper, _DIGITS_OF_BAND),
        quantiles(x, phi, cumulative, p),
        quantile_errors(support, x, phi, cumulative, phi_tilde, covariance, p),
    )


@kernel
def density_band(support: Support, phi: Floats, phi_tilde: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper 95% limits of the published density. The gradient of log φ is B − ∫φ·B."""
    average, first, basis = basis_integral(support, phi_tilde, support.mass), support.first, support.basis
    leaning = multiply(covariance, average)
    common, lower, upper = dot(average, leaning), np.empty(len(phi)), np.empty(len(phi))
    for j in range(len(phi)):
        variance, k = common, first[j]
        for a in range(ORDER):
            variance -= 2 * basis[j, a] * leaning[k + a]
            for b in range(ORDER):
                variance += basis[j, a] * basis[j, b] * covariance[k + a, k + b]
        reach = Z_95 * math.sqrt(max(variance, 0.0)) * phi[j]
        lower[j], upper[j] = max(phi[j] - reach, 0.0), phi[j] + reach
    return lower, upper


@kernel
def quantile_errors(
    support: Support, x: Floats, phi: Floats, cumulative: Floats, phi_tilde: Floats, covariance: Floats, p: Floats
) -> Floats:
    """Return the standard errors of the quantiles of the published curve.

    The paper divides the distribution function's error by the density, which is too little where the density falls
    away within that error. So on the adaptive support the band of the log odds is turned into one of levels, and the
    error is what its longer side implies.
    """
    levels = quantiles(x, phi, cumulative, p)
    below, ends = np.zeros((len(p), len(x))), np.empty(2)
    for i, level in enumerate(levels):
        add_weights_below(below[i], x, level, 1.0, 0.0)
    errors = sum_errors(support[:], phi_tilde, covariance, below)
    for i, level in enumerate(levels):
        if support.exact and 0 < p[i] < 1:
            factor = math.exp(min(Z_95 * errors[i] / (p[i] * (1 - p[i])), 50.0))
            ends[0], ends[1] = p[i] / (p[i] + (1 - p[i]) * factor), p[i] / (p[i] + (1 - p[i]) / factor)
            band = quantiles(x, phi, cumulative, ends)
            errors[i] = max(level - band[0], band[1] - level) / Z_95
        else:
            j = cell_of(x, level)
            errors[i] /= phi_tilde[j] + (level - x[j]) / (x[j + 1] - x[j]) * (phi_tilde[j + 1] - phi_tilde[j])
    return errors


@kernel
def sum_errors(nodes: Fields, phi: Floats, covariance: Floats, weights: Floats) -> Floats:
    """Return the standard error of Σ w·φ for each row w of `weights`."""
    support, errors = Support(*nodes), np.empty(len(weights))
    mass = support.mass if support.exact else linear_weights(support.x)[0]
    for i in range(len(weights)):
        gradient = sum_gradient(support, phi, mass, weights[i])
        errors[i] = math.sqrt(max(dot(gradient, multiply(covariance, gradient)), 0.0))
    return errors


@kernel
def common_errors(
    nodes: Fields, phi: Floats, covariance: Floats, curve: Fields, quoted: tuple[float, float], count: int
) -> Floats:
    """Return the rows of `common_measures`, with the standard errors filled in, from one compiled call."""
    rows, gradients = common_measures(curve, quoted, count)
    return with_errors(rows, sum_errors(nodes, phi, covariance, gradients))


def price_errors(support: Support, phi: Floats, covariance: Floats, strikes: Floats, is_call: Floats) -> Floats:
    """Return the standard errors of undiscounted prices, for strikes measured from the support's centre."""
    payoffs = np.maximum((2 * is_call[:, None] - 1) * (support.x - strikes[:, None]), 0)
    return sum_errors(support[:], phi, covariance, payoffs * support.mass)
