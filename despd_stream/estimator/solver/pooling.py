"""The same normal equations from half as many rows.

In the model, call − put = mean − strike. With independent errors, a call and a put at one strike therefore count
exactly as their weighted average, and one observation of the mean. Quotes with no weight count for nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.solver.pricing import Payoffs
from despd_stream.jit import kernel


class Rows(NamedTuple):
    """Options with their model prices, root weights and weighted residuals; `is_call` is a share where two are pooled.

    The observations of the mean have the total weight `of_mean`, and `mean_pull` is their sum of weight × residual.
    """

    payoffs: Payoffs
    prices: Floats
    scale: Floats
    residuals: Floats
    of_mean: float
    mean_pull: float


@kernel
def pool(rows: Rows) -> Rows:
    given, size, count, i = rows.payoffs, len(rows.prices), 0, 0
    of_mean, mean_pull = rows.of_mean, rows.mean_pull
    strike, is_call, left, right = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    cell, prices, scale, residuals = np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size)
    while i < size:
        j = i + 1 if i + 1 < size and given.strike[i + 1] == given.strike[i] else i
        first, second = rows.scale[i], rows.scale[j] if j > i else 0.0
        weight = first**2 + second**2
        if weight > 0:
            share, side = second**2 / weight, given.is_call[j] - given.is_call[i]
            strike[count], is_call[count] = given.strike[i], given.is_call[i] + share * side
            cell[count], left[count], right[count] = given.cell[i], given.left[i], given.right[i]
            prices[count], scale[count] = rows.prices[i] + share * (rows.prices[j] - rows.prices[i]), math.sqrt(weight)
            residuals[count] = (first * rows.residuals[i] + second * rows.residuals[j]) / scale[count]
            of_mean += (side * first) ** 2 * share
            mean_pull += side * first * second * (first * rows.residuals[j] - second * rows.residuals[i]) / weight
            count += 1
        i = j + 1
    payoffs = Payoffs(strike[:count], is_call[:count], cell[:count], left[:count], right[:count])
    return Rows(payoffs, prices[:count], scale[:count], residuals[:count], of_mean, mean_pull)
