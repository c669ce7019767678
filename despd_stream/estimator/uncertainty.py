"""Standard errors by the delta method (section 2.1): a quantity with gradient g in η has variance gᵀ Var(η) g."""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.rounding import round_nodes, round_significant
from despd_stream.estimator.solver.linear import dot, multiply
from despd_stream.estimator.solver.pricing import basis_integral, model_prices, place_payoffs, price_jacobian
from despd_stream.estimator.solver.support import ORDER, Support, linear_weights
from despd_stream.jit import kernel
from despd_stream.measures.curve import cell_of, quantiles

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
    support: Support, x: Floats, phi: Floats, cumulative: Floats, phi_tilde: Floats, covariance: Floats, p: Floats
) -> CurveSummary:
    """Return all the arrays of a density's message from one compiled call."""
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
def log_density_errors(support: Support, phi: Floats, covariance: Floats) -> Floats:
    """Return the standard error of log f at each node, whose gradient is B − ∫f·B."""
    average = basis_integral(support, phi, support.mass)
    leaning = multiply(covariance, average)
    common, errors = dot(average, leaning), np.empty(len(phi))
    for j in range(len(phi)):
        variance, k = common, support.first[j]
        for a in range(ORDER):
            variance -= 2 * support.basis[j, a] * leaning[k + a]
            for b in range(ORDER):
                variance += support.basis[j, a] * support.basis[j, b] * covariance[k + a, k + b]
        errors[j] = math.sqrt(max(variance, 0.0))
    return errors


@kernel
def density_band(support: Support, phi: Floats, phi_tilde: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper 95% limits of the published density."""
    errors = log_density_errors(support, phi_tilde, covariance)
    lower, upper = np.empty(len(phi)), np.empty(len(phi))
    for j, value in enumerate(phi):
        reach = Z_95 * errors[j] * value
        lower[j], upper[j] = max(value - reach, 0.0), value + reach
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
    errors, ends = _distribution_errors(support, x, phi_tilde, covariance, levels), np.empty(2)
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
def _distribution_errors(support: Support, x: Floats, phi: Floats, covariance: Floats, levels: Floats) -> Floats:
    mass = linear_weights(x)[0]
    average, total = basis_integral(support, phi, mass), dot(phi, mass)
    errors = np.empty(len(levels))
    for i, level in enumerate(levels):
        cell, below = cell_of(x, level), np.zeros(len(x))
        for j in range(cell):
            below[j] = mass[j]
        below[cell] = (x[cell] - x[max(cell - 1, 0)]) / 2
        into = level - x[cell]
        along = into / (x[cell + 1] - x[cell])
        below[cell] += into * (1 - along / 2)
        below[cell + 1] += into * along / 2
        gradient, probability = basis_integral(support, phi, below), dot(phi, below) / total
        for k in range(len(gradient)):
            gradient[k] -= probability * average[k]
        errors[i] = math.sqrt(max(dot(gradient, multiply(covariance, gradient)), 0.0))
    return errors


@kernel
def influence_errors(support: Support, phi: Floats, covariance: Floats, influence: Floats) -> Floats:
    """Return the standard error of ∫ψ·f for each row ψ of `influence`. Its gradient is ∫(ψ − Eψ)·f·B."""
    errors, weights = np.empty(len(influence)), np.empty(len(phi))
    for i in range(len(influence)):
        for j in range(len(phi)):
            weights[j] = influence[i, j] * support.mass[j]
        expected = dot(weights, phi)
        for j in range(len(phi)):
            weights[j] -= expected * support.mass[j]
        gradient = basis_integral(support, phi, weights)
        errors[i] = math.sqrt(max(dot(gradient, multiply(covariance, gradient)), 0.0))
    return errors


def price_errors(support: Support, phi: Floats, covariance: Floats, strikes: Floats, is_call: Floats) -> Floats:
    """Return the standard errors of undiscounted prices, for strikes measured from the support's centre."""
    order = np.argsort(strikes)
    jacobian = _jacobian(support, phi, strikes[order], is_call[order], np.ones(len(order)))
    errors = np.empty(len(order))
    errors[order] = np.sqrt(np.maximum(((covariance @ jacobian) * jacobian).sum(axis=0), 0.0))
    return errors


@kernel
def _jacobian(support: Support, phi: Floats, strikes: Floats, is_call: Floats, scale: Floats) -> Floats:
    payoffs = place_payoffs(support, strikes, is_call)
    return price_jacobian(support, payoffs, phi, model_prices(support, payoffs, phi), scale)
