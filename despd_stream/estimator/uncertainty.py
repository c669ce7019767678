"""Standard errors by the delta method: a quantity with gradient g in η has variance gᵀ Var(η) g."""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.solver.linear import dot, multiply
from despd_stream.estimator.solver.pricing import basis_integral, model_prices, place_payoffs, price_jacobian
from despd_stream.estimator.solver.support import ORDER, Support, linear_weights
from despd_stream.jit import kernel
from despd_stream.measures.curve import cell_of, quantiles

Z_95 = 1.959963984540054


@kernel
def log_density_errors(support: Support, values: Floats, covariance: Floats) -> Floats:
    """Of log f at each node, whose gradient is B − ∫f·B."""
    average = basis_integral(support, values, support.mass)
    leaning = multiply(covariance, average)
    common, errors = dot(average, leaning), np.empty(len(values))
    for j in range(len(values)):
        variance, k = common, support.first[j]
        for a in range(ORDER):
            variance -= 2 * support.basis[j, a] * leaning[k + a]
            for b in range(ORDER):
                variance += support.basis[j, a] * support.basis[j, b] * covariance[k + a, k + b]
        errors[j] = math.sqrt(max(variance, 0.0))
    return errors


@kernel
def density_band(support: Support, values: Floats, tangent: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Lower and upper limits for the published `values`."""
    errors = log_density_errors(support, tangent, covariance)
    lower, upper = np.empty(len(values)), np.empty(len(values))
    for j, value in enumerate(values):
        reach = Z_95 * errors[j] * value
        lower[j], upper[j] = max(value - reach, 0.0), value + reach
    return lower, upper


@kernel
def quantile_errors(
    support: Support, x: Floats, values: Floats, cumulative: Floats, tangent: Floats, covariance: Floats, p: Floats
) -> Floats:
    """Of the quantiles of the published curve.

    The paper divides the distribution function's error by the density, which is too little where the density falls
    away within that error. So on the adaptive support the band of the log odds is turned into one of levels, and the
    error is what its longer side implies.
    """
    levels = quantiles(x, values, cumulative, p)
    errors, ends = _distribution_errors(support, x, tangent, covariance, levels), np.empty(2)
    for i, level in enumerate(levels):
        if support.exact and 0 < p[i] < 1:
            factor = math.exp(min(Z_95 * errors[i] / (p[i] * (1 - p[i])), 50.0))
            ends[0], ends[1] = p[i] / (p[i] + (1 - p[i]) * factor), p[i] / (p[i] + (1 - p[i]) / factor)
            band = quantiles(x, values, cumulative, ends)
            errors[i] = max(level - band[0], band[1] - level) / Z_95
        else:
            j = cell_of(x, level)
            errors[i] /= tangent[j] + (level - x[j]) / (x[j + 1] - x[j]) * (tangent[j + 1] - tangent[j])
    return errors


@kernel
def _distribution_errors(support: Support, x: Floats, values: Floats, covariance: Floats, levels: Floats) -> Floats:
    mass = linear_weights(x)[0]
    average, total = basis_integral(support, values, mass), dot(values, mass)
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
        gradient, probability = basis_integral(support, values, below), dot(values, below) / total
        for k in range(len(gradient)):
            gradient[k] -= probability * average[k]
        errors[i] = math.sqrt(max(dot(gradient, multiply(covariance, gradient)), 0.0))
    return errors


@kernel
def influence_errors(support: Support, values: Floats, covariance: Floats, influence: Floats) -> Floats:
    """Return the standard error of ∫ψ·f for each row ψ of `influence`. Its gradient is ∫(ψ − Eψ)·f·B."""
    errors, weights = np.empty(len(influence)), np.empty(len(values))
    for i in range(len(influence)):
        for j in range(len(values)):
            weights[j] = influence[i, j] * support.mass[j]
        expected = dot(weights, values)
        for j in range(len(values)):
            weights[j] -= expected * support.mass[j]
        gradient = basis_integral(support, values, weights)
        errors[i] = math.sqrt(max(dot(gradient, multiply(covariance, gradient)), 0.0))
    return errors


def price_errors(support: Support, values: Floats, covariance: Floats, strikes: Floats, is_call: Floats) -> Floats:
    """Of undiscounted prices, for strikes measured from the support's centre."""
    order = np.argsort(strikes)
    jacobian = _jacobian(support, values, strikes[order], is_call[order], np.ones(len(order)))
    errors = np.empty(len(order))
    errors[order] = np.sqrt(np.maximum(((covariance @ jacobian) * jacobian).sum(axis=0), 0.0))
    return errors


@kernel
def _jacobian(support: Support, values: Floats, strikes: Floats, is_call: Floats, scale: Floats) -> Floats:
    payoffs = place_payoffs(support, strikes, is_call)
    return price_jacobian(support, payoffs, values, model_prices(support, payoffs, values), scale)
