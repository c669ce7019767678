"""The measures that every density publishes, in one compiled pass so that they cost a few microseconds.

Each comes with its gradient: node weights w such that a small change of the density, which keeps its mass, changes
the measure by Σ w × (change of the values). Per unit of a node's mass, that is the influence function.
"""

import math

import numpy as np
from numpy.typing import NDArray

from despd_stream.jit import kernel
from despd_stream.measures.curve import Floats, add_weights_below, cell_of, moments, quantiles

COMMON = ("width", "atm_vol", "expected_move", "l_skewness", "l_kurtosis", "sd", "skewness", "kurtosis", "forward")
_WIDTH, _ATM_VOL, _MOVE, _L_SKEWNESS, _L_KURTOSIS, _SD, _SKEWNESS, _KURTOSIS, _FORWARD = range(len(COMMON))
_COUNT = len(COMMON)


@kernel
def common_measures(
    x: Floats, values: Floats, cumulative: Floats, forward: float, years: float, quoted: tuple[float, float], count: int
) -> tuple[Floats, Floats, Floats]:
    """Return the first `count` measures of `COMMON`, their influence functions, and their extrapolated parts.

    `quoted` is the range of the strikes with bids.
    """
    found, gradients, extrapolated = np.zeros(_COUNT), np.zeros((_COUNT, len(x))), np.zeros(_COUNT)
    found[_FORWARD] = forward
    add_weights_below(gradients[_FORWARD], x, x[-1], x[-1] - forward, 1.0)
    _width(x, values, cumulative, forward, found, gradients)
    _at_the_money(x, values, cumulative, forward, years, found, gradients)
    _l_moments(x, values, cumulative, found, gradients)
    if count > _SD:
        _moments(x, values, forward, quoted, found, gradients, extrapolated)
    return found[:count], to_influence(x, gradients[:count]), extrapolated[:count]


@kernel
def to_influence(x: Floats, gradients: Floats) -> Floats:
    """Turn rows of gradients into influence functions, in place."""
    for j in range(len(x)):
        scale = 2 / (x[min(j + 1, len(x) - 1)] - x[max(j - 1, 0)])
        for row in range(len(gradients)):
            gradients[row, j] *= scale
    return gradients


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
    for j in range(len(x)):
        gradients[_WIDTH, j] -= found[_WIDTH] / forward * gradients[_FORWARD, j]


@kernel
def _at_the_money(
    x: Floats, values: Floats, cumulative: Floats, forward: float, years: float, found: Floats, gradients: Floats
) -> None:
    add_weights_below(gradients[_MOVE], x, forward, 0.0, -2 / forward)
    puts = drift = 0.0
    for j in range(len(x)):
        puts += gradients[_MOVE, j] * values[j]
        drift += gradients[_FORWARD, j] * values[j]
    move = found[_MOVE] = puts + drift / forward
    deviation = black_deviation(move / 2)
    found[_ATM_VOL] = deviation / math.sqrt(years)
    vega = math.sqrt(2 * years / math.pi) * math.exp(-(deviation**2) / 8)
    # The strike is the mean, and so it moves with the density.
    j = cell_of(x, forward)
    into = forward - x[j]
    below = cumulative[j] + into * (values[j] + (values[j + 1] - values[j]) * into / (x[j + 1] - x[j]) / 2)
    for j in range(len(x)):
        gradients[_MOVE, j] += (2 * below - move) / forward * gradients[_FORWARD, j]
        gradients[_ATM_VOL, j] = gradients[_MOVE, j] / vega


@kernel
def _l_moments(x: Floats, values: Floats, cumulative: Floats, found: Floats, gradients: Floats) -> None:
    """Find Hosking's τ₃ = λ₃ / λ₂ and τ₄ = λ₄ / λ₂ by Simpson's rule.

    With v = F(1 − F), λ₂ = ∫v, λ₃ = ∫v(2F − 1) and λ₄ = ∫v(1 − 5v). Mass at a node raises F everywhere above it.
    """
    size = len(x)
    second = third = fourth = 0.0
    rise = np.zeros((3, size))
    for j in range(size - 2, -1, -1):
        step = x[j + 1] - x[j]
        middle = cumulative[j] + step * (3 * values[j] + values[j + 1]) / 8
        two, three, four = rise[0, j + 1], rise[1, j + 1], rise[2, j + 1]
        for p, weight in ((cumulative[j], step / 6), (middle, step * 2 / 3), (cumulative[j + 1], step / 6)):
            v, slope = p * (1 - p), 1 - 2 * p
            second, third, fourth = second + weight * v, third - weight * v * slope, fourth + weight * v * (1 - 5 * v)
            two, three, four = two + weight * slope, three + weight * (6 * v - 1), four + weight * slope * (1 - 10 * v)
        rise[0, j], rise[1, j], rise[2, j] = two, three, four
    found[_L_SKEWNESS], found[_L_KURTOSIS] = third / second, fourth / second
    for j in range(size):
        share = (x[min(j + 1, size - 1)] - x[max(j - 1, 0)]) / (2 * second)
        gradients[_L_SKEWNESS, j] = share * (rise[1, j] - found[_L_SKEWNESS] * rise[0, j])
        gradients[_L_KURTOSIS, j] = share * (rise[2, j] - found[_L_KURTOSIS] * rise[0, j])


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
