"""The model μ = Gφ(η) of equation 2 and its Jacobian E, by running sums over the nodes instead of the matrix G.

A put is strike × (mass below it) − (first moment below it), plus what the two nodes around the strike add.
A call is that put plus mean − strike. An unsigned index spares the check for a negative one.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.estimator.solver.linear import add_scaled, dot
from despd_stream.estimator.solver.support import ORDER, Support
from despd_stream.jit import kernel


class Payoffs(NamedTuple):
    """Contracts in order of strike. Each lies between nodes `cell` and `cell + 1`, which add `left` and `right` × φ."""

    strike: Floats
    is_call: Floats
    cell: Integers
    left: Floats
    right: Floats


class WeightedRows(NamedTuple):
    """Options with their model prices, root weights and weighted residuals; `is_call` is a share where two are pooled.

    The observations of the mean have the total weight `of_mean`, and `mean_pull` is their sum of weight × residual.
    """

    payoffs: Payoffs
    mu: Floats
    scale: Floats
    residuals: Floats
    of_mean: float
    mean_pull: float


@kernel
def place_payoffs(support: Support, strike: Floats, is_call: Floats) -> Payoffs:
    """Find the cell of each strike, and what the nodes on either side of it add to a put."""
    x, size = support.x, len(strike)
    cell, left, right = np.empty(size, np.int64), np.zeros(size), np.zeros(size)
    j = 0
    for i in range(size):
        while j < len(x) - 2 and x[j + 1] <= strike[i]:
            j += 1
        cell[i] = j
        into = strike[i] - x[j]
        if strike[i] >= x[j + 1]:
            left[i] = strike[i] * support.mass[j] - support.moment[j]
            right[i] = strike[i] * support.mass[j + 1] - support.moment[j + 1]
        elif into >= 0 and support.exact:
            before = x[j] - x[j - 1] if j else 0.0
            right[i] = into**3 / (6 * (x[j + 1] - x[j]))
            left[i] = before / 2 * (into + before / 3) + into**2 / 2 - right[i]
        elif into > 0:
            left[i] = into * support.mass[j]
    return Payoffs(strike, is_call, cell, left, right)


@kernel
def _spline(support: Support, eta: Floats) -> Floats:
    """Return Bη."""
    first, basis = support.first, support.basis
    values = np.empty(len(first))
    for j in range(len(first)):
        value = 0.0
        for r in range(ORDER):
            value += basis[j, r] * eta[np.uint64(first[j] + r)]
        values[j] = value
    return values


@kernel
def density_at_nodes(support: Support, eta: Floats) -> Floats:
    """Return φ = exp(Bη), scaled to mass 1."""
    phi, mass, peak, total = _spline(support, eta), support.mass, -math.inf, 0.0
    for logarithm in phi:
        peak = max(peak, logarithm)
    for j in range(len(mass)):
        # The floor keeps products of these values out of the subnormal range, where arithmetic is slow.
        phi[j] = math.exp(max(phi[j] - peak, -200.0))
        total += phi[j] * mass[j]
    for j in range(len(mass)):
        phi[j] *= 1 / total
    return phi


@kernel
def linear_density(support: Support, phi: Floats, change: Floats) -> Floats:
    """Return the density after a change of η, to first order: φ × (1 + BΔη − ∫f·BΔη)."""
    result, mass, average = _spline(support, change), support.mass, 0.0
    for j in range(len(phi)):
        average += result[j] * phi[j] * mass[j]
    for j in range(len(phi)):
        result[j] = phi[j] * (1 + result[j] - average)
    return result


@kernel
def model_prices(support: Support, payoffs: Payoffs, phi: Floats) -> Floats:
    """Return the undiscounted prices μ = Gφ."""
    strike, is_call, cell, left, right = payoffs
    mass_below, moment_below = np.empty(len(phi)), np.empty(len(phi))
    mass = mean = 0.0
    for j in range(len(phi)):
        mass_below[j], moment_below[j] = mass, mean
        mass += phi[j] * support.mass[j]
        mean += phi[j] * support.moment[j]
    mu = np.empty(len(strike))
    for i in range(len(strike)):
        a, b = np.uint64(cell[i]), np.uint64(cell[i] + 1)
        put = strike[i] * mass_below[a] - moment_below[a] + left[i] * phi[a] + right[i] * phi[b]
        mu[i] = put + is_call[i] * (mean - strike[i])
    return mu


@kernel
def price_jacobian(support: Support, payoffs: Payoffs, phi: Floats, mu: Floats, scale: Floats) -> Floats:
    """Return Eᵀ with its columns scaled: ∂μ[i]/∂η[k] × scale[i], at [k, i].

    As ∂φ/∂η[k] = φ × (B[k] − ∫f·B[k]), this is the price under φ·B[k], less price × ∫f·B[k]. A put struck below
    the few nodes where B[k] is not zero gets nothing from it, and one struck above them gets its whole mass.
    """
    strike, is_call, cell, left, right = payoffs
    first, basis = support.first, support.basis
    size, count = len(support.position), len(strike)
    jacobian = np.empty((size, count))
    mass_below, moment_below, share = np.zeros(len(phi) + 1), np.zeros(len(phi) + 1), np.zeros(len(phi) + 2)
    # Apart from those few strikes, row k is `by_moment` × ∫x·φ·B[k] − `by_mass` × ∫f·B[k].
    by_moment, by_mass = np.empty(count), np.empty(count)
    for i in range(count):
        by_moment[i], by_mass[i] = scale[i] * (is_call[i] - 1), scale[i] * (mu[i] + (is_call[i] - 1) * strike[i])
    begin = end = low = high = 0
    for k in range(size):
        while begin < len(phi) and first[begin] + ORDER <= k:
            begin += 1
        while end < len(phi) and first[end] <= k:
            end += 1
        # `share` is φ·B[k]. It and the sums below a node are shifted by one, to make room for the node before `begin`.
        mass = moment = share[begin] = share[end + 1] = mass_below[begin] = moment_below[begin] = 0.0
        for j in range(begin, end):
            here, shifted = np.uint64(j), np.uint64(j + 1)
            share[shifted] = value = phi[here] * basis[here, np.uint64(k - first[here])]
            mass_below[shifted], moment_below[shifted] = mass, moment
            mass, moment = mass + value * support.mass[here], moment + value * support.moment[here]
        while low < count and cell[low] < begin - 1:
            low += 1
        while high < count and cell[high] < end:
            by_moment[high] = scale[high] * is_call[high]
            by_mass[high] = scale[high] * (mu[high] + is_call[high] * strike[high])
            high += 1

        for i in range(count):
            jacobian[k, i] = by_moment[i] * moment - by_mass[i] * mass
        for i in range(np.uint64(low), np.uint64(high)):
            a, b = np.uint64(cell[i] + 1), np.uint64(cell[i] + 2)
            put = strike[i] * mass_below[a] - moment_below[a] + left[i] * share[a] + right[i] * share[b]
            jacobian[k, i] += scale[i] * put
    return jacobian


@kernel
def sum_gradient(support: Support, phi: Floats, mass: Floats, weights: Floats) -> Floats:
    """Return the gradient in η of Σ weights × φ, which is Σ weights × φ × (B − ∫f·B). `mass` integrates f."""
    return basis_integral(support, phi, add_scaled(weights, -dot(phi, weights) / dot(phi, mass), mass))


@kernel
def basis_integral(support: Support, phi: Floats, weights: Floats) -> Floats:
    """Return Σ weights × φ × B[k] over the nodes, for each k."""
    first, basis = support.first, support.basis
    integral = np.zeros(len(support.position))
    a = b = c = d = 0.0
    for j in range(len(phi)):
        share = weights[j] * phi[j]
        a, b, c, d = a + share * basis[j, 0], b + share * basis[j, 1], c + share * basis[j, 2], d + share * basis[j, 3]
        if j + 1 == len(phi) or first[j + 1] != first[j]:
            for r, total in ((0, a), (1, b), (2, c), (3, d)):
                integral[np.uint64(first[j] + r)] += total
            a = b = c = d = 0.0
    return integral


@kernel
def pool(rows: WeightedRows) -> WeightedRows:
    """Merge the call and the put at each strike into one row, without changing the normal equations.

    In the model, call − put = mean − strike. With independent errors, a call and a put at one strike therefore count
    exactly as their weighted average and one observation of the mean. Rows with no weight are left out.
    """
    given, size, count, i = rows.payoffs, len(rows.mu), 0, 0
    of_mean, mean_pull = rows.of_mean, rows.mean_pull
    cell, out = np.empty(size, np.int64), np.empty((7, size))
    strike, is_call, left, right, mu, scale, residuals = out[0], out[1], out[2], out[3], out[4], out[5], out[6]
    while i < size:
        j = i + 1 if i + 1 < size and given.strike[i + 1] == given.strike[i] else i
        first, second = rows.scale[i], rows.scale[j] if j > i else 0.0
        weight = first**2 + second**2
        if weight > 0:
            share, side = second**2 / weight, given.is_call[j] - given.is_call[i]
            strike[count], is_call[count] = given.strike[i], given.is_call[i] + share * side
            cell[count], left[count], right[count] = given.cell[i], given.left[i], given.right[i]
            mu[count], scale[count] = rows.mu[i] + share * (rows.mu[j] - rows.mu[i]), math.sqrt(weight)
            residuals[count] = (first * rows.residuals[i] + second * rows.residuals[j]) / scale[count]
            of_mean += (side * first) ** 2 * share
            mean_pull += side * first * second * (first * rows.residuals[j] - second * rows.residuals[i]) / weight
            count += 1
        i = j + 1
    payoffs = Payoffs(strike[:count], is_call[:count], cell[:count], left[:count], right[:count])
    return WeightedRows(payoffs, mu[:count], scale[:count], residuals[:count], of_mean, mean_pull)
