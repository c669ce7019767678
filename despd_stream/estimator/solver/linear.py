"""Linear algebra for systems of about forty unknowns.

At this size a call into LAPACK costs about as much as the arithmetic, and its threads would fight the worker pool.
"""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.jit import kernel, summing_kernel


@summing_kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@summing_kernel
def multiply(matrix: Floats, vector: Floats) -> Floats:
    product = np.empty(matrix.shape[0])
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        product[i] = total
    return product


@kernel
def add_scaled(vector: Floats, weight: float, other: Floats) -> Floats:
    """Return `vector + weight * other`. Numba takes far longer to compile that expression than this loop."""
    total = np.empty(len(vector))
    for i in range(len(vector)):
        total[i] = vector[i] + weight * other[i]
    return total


@kernel
def add_outer(matrix: Floats, weight: float, vector: Floats) -> None:
    """Add `weight * outer(vector, vector)` to a matrix, in place."""
    for a in range(len(vector)):
        for b in range(len(vector)):
            matrix[a, b] += vector[a] * vector[b] * weight


@kernel
def add_matrix(matrix: Floats, other: Floats, scale: float) -> None:
    """Set `matrix` to `scale * (matrix + other)`. An empty `other` changes nothing."""
    flat, added = matrix.ravel(), other.ravel()
    for i in range(len(added)):
        flat[i] = scale * (flat[i] + added[i])


@summing_kernel
def gram(rows: Floats) -> Floats:
    """Return `rows @ rows.T`. Taking rows (a, b, c) against rows (d, e, f) uses each number loaded three times."""
    size, length = rows.shape
    product = np.empty((size, size))
    for a in range(0, size, 3):
        b, c = min(a + 1, size - 1), min(a + 2, size - 1)
        for d in range(0, a + 1, 3):
            e, f = min(d + 1, size - 1), min(d + 2, size - 1)
            ad = ae = af = bd = be = bf = cd = ce = cf = 0.0
            for i in range(length):
                ad, ae, af = ad + rows[a, i] * rows[d, i], ae + rows[a, i] * rows[e, i], af + rows[a, i] * rows[f, i]
                bd, be, bf = bd + rows[b, i] * rows[d, i], be + rows[b, i] * rows[e, i], bf + rows[b, i] * rows[f, i]
                cd, ce, cf = cd + rows[c, i] * rows[d, i], ce + rows[c, i] * rows[e, i], cf + rows[c, i] * rows[f, i]
            for row, with_d, with_e, with_f in ((a, ad, ae, af), (b, bd, be, bf), (c, cd, ce, cf)):
                product[row, d] = product[d, row] = with_d
                product[row, e] = product[e, row] = with_e
                product[row, f] = product[f, row] = with_f
    return product


@summing_kernel
def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor of a positive definite matrix, with reciprocals on its diagonal, or else NaN.

    Only the lower triangles are read and written.
    """
    size = len(matrix)
    factor = np.empty((size, size))
    for i in range(size):
        pivot = matrix[i, i]
        for k in range(i):
            pivot -= factor[i, k] * factor[i, k]
        factor[i, i] = scale = 1 / math.sqrt(pivot) if pivot > 0 else math.nan
        # Three rows at a time share their loads, and the cost of starting a loop.
        for a in range(i + 1, size, 3):
            b, c = min(a + 1, size - 1), min(a + 2, size - 1)
            of_a = of_b = of_c = 0.0
            for k in range(i):
                of_a += factor[a, k] * factor[i, k]
                of_b += factor[b, k] * factor[i, k]
                of_c += factor[c, k] * factor[i, k]
            for row, known in ((a, of_a), (b, of_b), (c, of_c)):
                factor[row, i] = (matrix[row, i] - known) * scale
    return factor


@summing_kernel
def solve_with(factor: Floats, right: Floats) -> Floats:
    """Solve the equations whose matrix has this Cholesky factor."""
    size = len(right)
    solution = np.empty(size)
    for i in range(size):
        total = right[i]
        for k in range(i):
            total -= factor[i, k] * solution[k]
        solution[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        solution[i] = known = solution[i] * factor[i, i]
        for k in range(i):
            solution[k] -= factor[i, k] * known
    return solution


@summing_kernel
def invert(factor: Floats) -> Floats:
    """Return the inverse of the matrix that has this Cholesky factor, from its last row up (Takahashi's equations)."""
    size = len(factor)
    inverse, column = np.empty((size, size)), np.empty(size)
    for i in range(size - 1, -1, -1):
        diagonal = factor[i, i] ** 2
        for k in range(i + 1, size):
            column[k] = -factor[k, i] * factor[i, i]
        for a in range(i + 1, size, 3):
            b, c = min(a + 1, size - 1), min(a + 2, size - 1)
            of_a = of_b = of_c = 0.0
            for k in range(np.uint64(i + 1), np.uint64(size)):
                of_a += inverse[a, k] * column[k]
                of_b += inverse[b, k] * column[k]
                of_c += inverse[c, k] * column[k]
            for row, value in ((a, of_a), (b, of_b), (c, of_c)):
                inverse[i, row] = inverse[row, i] = value
        for k in range(np.uint64(i + 1), np.uint64(size)):
            diagonal += inverse[i, k] * column[k]
        inverse[i, i] = diagonal
    return inverse


@kernel
def median(values: Floats) -> float:
    """Return the median, by Hoare's selection. This reorders `values`."""
    middle, low, high = len(values) // 2, 0, len(values) - 1
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return float(values[middle])
