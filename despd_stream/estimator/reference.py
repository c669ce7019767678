"""The compiled kernels' plain NumPy twin: the paper's formulas with dense matrices, written to be read."""

import numpy as np


def basis_matrix(support):
    matrix = np.zeros((len(support.x), len(support.position)))
    for offset in range(support.basis.shape[1]):
        matrix[np.arange(len(support.x)), support.first + offset] = support.basis[:, offset]
    return matrix


def payoff_matrix(support, strike, is_call):
    """G, with the quadrature weights folded in, so that prices are G @ f."""
    sign, x = np.where(is_call, 1.0, -1.0)[:, None], support.x
    if not support.exact:
        return np.maximum(sign * (x - strike[:, None]), 0) * support.mass
    # Between a node and the strike, pay-off times density is a parabola, which Simpson's rule integrates exactly.
    kink = np.clip(strike[:, None], x[:-1], x[1:])
    matrix = np.zeros((len(strike), len(x)))
    for low, high in ((x[:-1], kink), (kink, x[1:])):
        for weight, level in ((1, low), (4, (low + high) / 2), (1, high)):
            term = weight * (high - low) / 6 * np.maximum(sign * (level - strike[:, None]), 0)
            along = (level - x[:-1]) / np.diff(x)
            matrix[:, :-1] += term * (1 - along)
            matrix[:, 1:] += term * along
    return matrix


def density(support, eta):
    values = np.exp(basis_matrix(support) @ eta)
    return values / (values @ support.mass)


def jacobian(support, payoffs, eta):
    """E = G F."""
    values, basis = density(support, eta), basis_matrix(support)
    return payoffs @ (values[:, None] * (basis - (values * support.mass) @ basis))


def iterate(support, payoffs, eta, observed, weight_matrix, smoothing, order):
    """One pass of the normal equations with the first η pinned: the step, ED, Schall's next λ and the covariance."""
    design = jacobian(support, payoffs, eta)[:, 1:]
    differences = np.diff(np.eye(len(eta)), order, axis=0)
    residual = observed - payoffs @ density(support, eta)
    information = design.T @ weight_matrix @ design
    inverse = np.linalg.inv(information + smoothing * (differences.T @ differences)[1:, 1:])
    step = inverse @ (design.T @ weight_matrix @ residual - smoothing * (differences.T @ differences @ eta)[1:])
    ed = np.trace(inverse @ information)
    noise = residual @ weight_matrix @ residual / (len(observed) - ed)
    roughness = np.sum((differences @ eta) ** 2) / (ed - (order - 1))
    return np.r_[0, step], ed, noise / roughness, np.pad(noise * inverse, (1, 0))
