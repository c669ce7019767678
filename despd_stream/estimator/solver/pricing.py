"""The model μ = Gφ(η) of equation 2 and its Jacobian E, by running sums over the nodes instead of the matrix G.

A put is strike × (mass below it) − (first moment below it), plus what the two nodes around the strike add.
A call is that put plus mean − strike.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.estimator.solver.linear import dot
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
def density_at_nodes(support: Support, eta: Floats) -> Floats:
    """Return φ = exp(Bη), scaled to mass 1."""
    first, basis, mass = support.first, support.basis, support.mass
    phi, peak = np.empty(len(mass)), -math.inf
    for j in range(len(mass)):
        logarithm = 0.0
        for r in range(ORDER):
            logarithm += basis[j, r] * eta[first[j] + r]
        phi[j], peak = logarithm, max(peak, logarithm)
    total = 0.0
    for j in range(len(mass)):
        # The floor keeps products of these values out of the subnormal range, where arithmetic is slow.
        phi[j] = math.exp(max(phi[j] - peak, -200.0))
        total += phi[j] * mass[j]
    for j in range(len(mass)):
        phi[j] /= total
    return phi


@kernel
def linear_density(support: Support, phi: Floats, change: Floats) -> Floats:
    """Return the density after a change of η, to first order: φ × (1 + BΔη − ∫f·BΔη)."""
    first, basis, mass = support.first, support.basis, support.mass
    result, average = np.zeros(len(phi)), 0.0
    for j in range(len(phi)):
        for r in range(ORDER):
            result[j] += basis[j, r] * change[first[j] + r]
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
        j = cell[i]
        put = strike[i] * mass_below[j] - moment_below[j] + left[i] * phi[j] + right[i] * phi[j + 1]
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
            share[j + 1], mass_below[j + 1], moment_below[j + 1] = phi[j] * basis[j, k - first[j]], mass, moment
            mass += share[j + 1] * support.mass[j]
            moment += share[j + 1] * support.moment[j]
        while low < count and cell[low] < begin - 1:
            low += 1
        while high < count and cell[high] < end:
            by_moment[high] = scale[high] * is_call[high]
            by_mass[high] = scale[high] * (mu[high] + is_call[high] * strike[high])
            high += 1

        for i in range(count):
            jacobian[k, i] = by_moment[i] * moment - by_mass[i] * mass
        for i in range(low, high):
            j = cell[i] + 1
            put = strike[i] * mass_below[j] - moment_below[j] + left[i] * share[j] + right[i] * share[j + 1]
            jacobian[k, i] += scale[i] * put
    return jacobian


@kernel
def mean_gradient(support: Support, phi: Floats) -> Floats:
    """Return ∂mean/∂η."""
    mean, offsets = dot(phi, support.moment), np.empty(len(phi))
    for j in range(len(phi)):
        offsets[j] = support.moment[j] - mean * support.mass[j]
    return basis_integral(support, phi, offsets)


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
            for r, total in enumerate((a, b, c, d)):
                integral[first[j] + r] += total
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
    strike, is_call, left, right = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    cell, mu, scale, residuals = np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size)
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
