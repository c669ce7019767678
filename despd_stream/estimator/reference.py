"""The paper's algorithm in plain NumPy with dense matrices, written to be read beside the paper.

The compiled kernels in `solver` compute the same quantities by running sums, and tests hold them to these functions.
"""

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.solver.support import Support


def basis_matrix(support: Support) -> Floats:
    """Return B, with log φ = Bη up to a constant (section 2.5). On the paper's uniform grid it is the identity."""
    B = np.zeros((len(support.x), len(support.position)))
    for offset in range(support.basis.shape[1]):
        B[np.arange(len(support.x)), support.first + offset] = support.basis[:, offset]
    return B


def payoff_matrix(support: Support, strike: Floats, is_call: Flags) -> Floats:
    """Return G of equation 2, with rows for puts as in section 2.3 and the quadrature weights of equation 11."""
    sign, u = np.where(is_call, 1.0, -1.0)[:, None], support.x
    if not support.exact:
        return np.asarray(np.maximum(sign * (u - strike[:, None]), 0) * support.mass)
    # Between a node and the strike, pay-off times density is a parabola, which Simpson's rule integrates exactly.
    kink, G = np.clip(strike[:, None], u[:-1], u[1:]), np.zeros((len(strike), len(u)))
    for low, high in ((u[:-1], kink), (kink, u[1:])):
        for weight, level in ((1, low), (4, (low + high) / 2), (1, high)):
            term = weight * (high - low) / 6 * np.maximum(sign * (level - strike[:, None]), 0)
            along = (level - u[:-1]) / np.diff(u)
            G[:, :-1] += term * (1 - along)
            G[:, 1:] += term * along
    return G


def density(support: Support, eta: Floats) -> Floats:
    """Return φ = exp(Bη), scaled to mass 1 (section 2)."""
    phi = np.exp(basis_matrix(support) @ eta)
    return np.asarray(phi / (phi @ support.mass))


def jacobian(support: Support, G: Floats, eta: Floats) -> Floats:
    """Return E = GF of equation 8, where F = ∂φ/∂η."""
    phi, B = density(support, eta), basis_matrix(support)
    return np.asarray(G @ (phi[:, None] * (B - (phi * support.mass) @ B)))


def iterate(
    support: Support, G: Floats, eta: Floats, c: Floats, W: Floats, lambda_: float, order: int = 3
) -> tuple[Floats, float, float, Floats]:
    """Make one pass of the iteration, with η₁ held. Return the next η, ED, the next λ and Var(η).

    Repeating this until η and λ settle is the whole of the paper's method.
    """
    E, D = jacobian(support, G, eta)[:, 1:], np.diff(np.eye(len(eta)), order, axis=0)
    residual = c - G @ density(support, eta)
    # Equation 8 with the weights of section 2.2, solved for the change in η.
    inverse = np.linalg.inv(E.T @ W @ E + lambda_ * (D.T @ D)[1:, 1:])
    change = inverse @ (E.T @ W @ residual - lambda_ * (D.T @ D @ eta)[1:])
    # Schall's update of section 2.4. With η₁ held, the penalty leaves order − 1 dimensions free.
    ed = np.trace(inverse @ E.T @ W @ E)
    sigma2 = residual @ W @ residual / (len(c) - ed)
    sigma2_r = np.sum((D @ eta) ** 2) / (ed - (order - 1))
    # Equation 9 gives the covariance.
    return eta + np.r_[0, change], ed, sigma2 / sigma2_r, np.pad(sigma2 * inverse, (1, 0))
