"""The measures that every density publishes, in one compiled pass so that they cost a few microseconds.

Each comes with its gradient: node weights w such that a small change of the density, which keeps its mass, changes
the measure by Σ w × (change of the values).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from despd_stream.jit import kernel
from despd_stream.measures.curve import Floats, add_weights_below, cell_of, moments, quantiles

COMMON = ("atm_vol", "expected_move", "width", "l_skewness", "l_kurtosis", "sd", "skewness", "kurtosis", "forward")
_ATM_VOL, _MOVE, _WIDTH, _L_SKEWNESS, _L_KURTOSIS, _SD, _SKEWNESS, _KURTOSIS, _FORWARD = range(len(COMMON))
_COUNT = len(COMMON)
# So many measures come before the first that has an extrapolated part.
WITHIN_STRIKES = _SD


@kernel
def common_measures(curve: tuple[Any, ...], quoted: tuple[float, float], count: int) -> tuple[Floats, Floats]:
    """Find the first `count` measures of `COMMON` from the fields of a `Curve`. Return three rows, and the gradients.

    The rows hold the measures, their extrapolated parts, and room for `with_errors`. The gradients begin with that of
    the expected move, of which the volatility is a function. `quoted` is the range of the strikes with bids.
    """
    x, values, cumulative, forward, years = curve
    rows, gradients = np.zeros((3, _COUNT)), np.zeros((_COUNT, len(x)))
    found, extrapolated = rows[0], rows[1]
    found[_FORWARD] = forward
    add_weights_below(gradients[_FORWARD], x, x[-1], x[-1] - forward, 1.0)
    _width(x, values, cumulative, forward, found, gradients)
    rows[2, _ATM_VOL] = 1 / _at_the_money(x, values, cumulative, forward, years, found, gradients)
    _l_moments(x, values, cumulative, found, gradients)
    if count > _SD:
        _moments(x, values, forward, quoted, found, gradients, extrapolated)
    return rows, gradients[_MOVE : max(count, _MOVE + 1)]


@kernel
def with_errors(rows: Floats, errors: Floats) -> Floats:
    """Fill in the last row of `common_measures` from the standard errors of its gradients, and return the rows."""
    rows[2, _ATM_VOL] *= errors[0]
    for i, error in enumerate(errors):
        rows[2, _MOVE + i] = error
    return rows


@kernel
def bid_range(
    strike: Floats, is_call: NDArray[np.bool_], bid: Floats, ask: Floats, forward: float
) -> tuple[float, float]:
    """Return the lowest and the highest strike at which an out-of-the-money option has a bid and an ask.

    Beyond them no quote shows how the probability is spread. Where a side has only in-the-money quotes, those count.
    """
    low = high = low_in = high_in = forward
    for i in range(len(strike)):
        if 0 < bid[i] <= ask[i]:
            if is_call[i] == (strike[i] > forward):
                low, high = min(low, strike[i]), max(high, strike[i])
            else:
                low_in, high_in = min(low_in, strike[i]), max(high_in, strike[i])
    return low if low < forward else low_in, high if high > forward else high_in


@kernel
def black_deviation(price: float) -> float:
    """Return σ√τ from the undiscounted price of the at-the-money call, as a share of the forward."""
    deviation = price * math.sqrt(2 * math.pi)
    for _ in range(30):
        step = (price - math.erf(deviation / math.sqrt(8))) * math.sqrt(2 * math.pi) * math.exp(deviation**2 / 8)
        deviation += step
        if not step > 1e-12 * deviation:
            break
    return deviation


@kernel
def _width(x: Floats, values: Floats, cumulative: Floats, forward: float, found: Floats, gradients: Floats) -> None:
    ends = np.empty(2)
    ends[0], ends[1] = 0.05, 0.95
    ends = quantiles(x, values, cumulative, ends)
    found[_WIDTH] = (ends[1] - ends[0]) / forward
    for side in range(2):
        j = cell_of(x, ends[side])
        height = values[j] + (values[j + 1] - values[j]) * (ends[side] - x[j]) / (x[j + 1] - x[j])
        add_weights_below(gradients[_WIDTH], x, ends[side], (1 - 2 * side) / (max(height, 1e-100) * forward), 0.0)
    by_forward = found[_WIDTH] / forward
    for j in range(len(x)):
        gradients[_WIDTH, j] -= by_forward * gradients[_FORWARD, j]


@kernel
def _at_the_money(
    x: Floats, values: Floats, cumulative: Floats, forward: float, years: float, found: Floats, gradients: Floats
) -> float:
    """Find the expected move and the volatility. Return the vega, which is the move's derivative in the volatility."""
    add_weights_below(gradients[_MOVE], x, forward, 0.0, -2 / forward)
    puts = drift = 0.0
    for j in range(len(x)):
        puts += gradients[_MOVE, j] * values[j]
        drift += gradients[_FORWARD, j] * values[j]
    move = found[_MOVE] = puts + drift / forward
    deviation = black_deviation(move / 2)
    found[_ATM_VOL] = deviation / math.sqrt(years)
    # The strike is the mean, and so it moves with the density.
    j = cell_of(x, forward)
    into = forward - x[j]
    below = cumulative[j] + into * (values[j] + (values[j + 1] - values[j]) * into / (x[j + 1] - x[j]) / 2)
    for j in range(len(x)):
        gradients[_MOVE, j] += (2 * below - move) / forward * gradients[_FORWARD, j]
    return math.sqrt(2 * years / math.pi) * math.exp(-(deviation**2) / 8)


@kernel
def _l_moments(x: Floats, values: Floats, cumulative: Floats, found: Floats, gradients: Floats) -> None:
    """Find Hosking's τ₃ = λ₃ / λ₂ and τ₄ = λ₄ / λ₂ by Simpson's rule.

    With v = F(1 − F), λ₂ = ∫v, λ₃ = ∫v(2F − 1) and λ₄ = ∫v(1 − 5v). Mass at a node raises F everywhere above it.
    """
    size = len(x)
    # Each cell's integrals of F, F², F³ and F⁴. All that follows is a sum of these.
    f1, f2, f3, f4 = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for j in range(size - 1):
        step, low, high = x[j + 1] - x[j], cumulative[j], cumulative[j + 1]
        middle = low + step * (3 * values[j] + values[j + 1]) / 8
        a, b, c, weight = low * low, middle * middle, high * high, step * (1 / 6)
        f1[j], f2[j] = weight * (low + 4 * middle + high), weight * (a + 4 * b + c)
        f3[j], f4[j] = weight * (a * low + 4 * b * middle + c * high), weight * (a * a + 4 * b * b + c * c)
    # The first three become the integrals above each node.
    s1 = s2 = s3 = s4 = f1[-1] = f2[-1] = f3[-1] = 0.0
    for back in range(2, size + 1):
        k = np.uint64(size - back)
        s1, s2, s3, s4 = s1 + f1[k], s2 + f2[k], s3 + f3[k], s4 + f4[k]
        f1[k], f2[k], f3[k] = s1, s2, s3
    scale = 1 / (s1 - s2)
    skewness = found[_L_SKEWNESS] = (3 * s2 - s1 - 2 * s3) * scale
    kurtosis = found[_L_KURTOSIS] = (s1 - 6 * s2 + 10 * s3 - 5 * s4) * scale
    for j in range(size):
        above, share = x[-1] - x[j], (x[min(j + 1, size - 1)] - x[max(j - 1, 0)]) / 2 * scale
        two = above - 2 * f1[j]
        gradients[_L_SKEWNESS, j] = share * (6 * (f1[j] - f2[j]) - above - skewness * two)
        gradients[_L_KURTOSIS, j] = share * (above - 12 * f1[j] + 30 * f2[j] - 20 * f3[j] - kurtosis * two)


@kernel
def _moments(
    x: Floats,
    values: Floats,
    forward: float,
    quoted: tuple[float, float],
    found: Floats,
    gradients: Floats,
    extrapolated: Floats,
) -> None:
    """Find the standard deviation, skewness and kurtosis, and how much of them no quote pins down.

    Quotes fix the mass beyond the last strike and its mean, but not how it is spread. The extrapolated part of a
    measure is the change that gathering each tail at its mean would make.
    """
    mean, sd, skewness, kurtosis = moments(x, values, forward)
    found[_SD], found[_SKEWNESS], found[_KURTOSIS] = sd, skewness, kurtosis
    size = len(x)
    tails = np.zeros((2, 5))
    for j in range(size):
        z, mass = (x[j] - mean) / sd, (x[min(j + 1, size - 1)] - x[max(j - 1, 0)]) / 2
        gradients[_SD, j] = mass * sd * z * z / 2
        gradients[_SKEWNESS, j] = mass * z * (z * z - 1.5 * skewness * z - 3)
        gradients[_KURTOSIS, j] = mass * z * (z * z * z - 2 * kurtosis * z - 4 * skewness)
        if not quoted[0] <= x[j] <= quoted[1]:
            term = mass * values[j]
            for power in range(5):
                tails[int(x[j] > quoted[1]), power] += term
                term *= z
    for side in range(2):
        mass = tails[side, 0]
        if mass > 0:
            z = tails[side, 1] / mass
            two, three, four = tails[side, 2] - mass * z**2, tails[side, 3] - mass * z**3, tails[side, 4] - mass * z**4
            left = max(1 - two, 1e-6)
            changes = (
                sd * (1 - math.sqrt(left)),
                skewness - (skewness - three) / left**1.5,
                kurtosis - (kurtosis - four) / left**2,
            )
            for row in range(3):
                extrapolated[_SD + row] = math.hypot(extrapolated[_SD + row], changes[row])
