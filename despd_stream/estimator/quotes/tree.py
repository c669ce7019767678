"""Prices the right to exercise early, on Leisen and Reimer's binomial tree.

The tree carries the forward to expiry, which has no drift. The price of the underlying at each step follows from it:
less the interest still to accrue, plus the dividends still to be paid.

Skew matters: a put is exercised after a fall, when volatility is higher and waiting is worth more. So the forward is a
displaced lognormal, whose volatility in points changes by `elasticity` percent for each percent that it rises.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.jit import kernel

# The tree is centred on the strike, which keeps premiums smooth along the strikes, unless that would bend it too far.
_FURTHEST_CENTRE = 3.0


class Carry(NamedTuple):
    """What links the underlying to its forward.

    `interest` is rate × years, and `dividends` their sum as a share of the forward. They are paid in equal parts at
    `dates`, which are shares of the time to expiry, or with no dates as a steady yield. A future yields the interest.
    """

    forward: float
    interest: float
    dividends: float
    dates: Floats


class _SpotSchedule(NamedTuple):
    """At each step the underlying costs `scale` × forward + `before` ahead of that step's dividend, or + `after`."""

    scale: Floats
    before: Floats
    after: Floats


class _Tree(NamedTuple):
    """The forward is `base` + `reach` × a factor that starts at 1 and goes `up`, with this `chance`, or `down`."""

    base: float
    reach: float
    chance: float
    up: float
    down: float


@kernel
def spot_of(carry: Carry) -> float:
    if len(carry.dates) == 0:
        return carry.forward * math.exp(carry.dividends - carry.interest)
    paid = 0.0
    for date in carry.dates:
        paid += math.exp(-carry.interest * date) / len(carry.dates)
    return carry.forward * (math.exp(-carry.interest) + carry.dividends * paid)


@kernel
def exercise_premiums(carry: Carry, strikes: Floats, deviations: Floats, elasticity: float, steps: int) -> Floats:
    """Return American less European prices, of calls in row 0 and puts in row 1.

    `deviations` are Black's σ√τ at each strike, `elasticity` is 1 for no skew, and `steps` is odd.
    """
    scale, before, after = _underlying(carry, steps)
    premiums, work = np.zeros((2, len(strikes))), np.empty((3, steps + 1))
    for j in range(len(strikes)):
        tree = _tree(carry.forward, strikes[j], deviations[j], elasticity, steps)
        if carry.dividends > 0 or carry.interest < 0:
            premiums[0, j] = _premium(tree, carry.interest, scale, before, 1.0, strikes[j], work)
        if carry.interest > 0:
            premiums[1, j] = _premium(tree, carry.interest, scale, after, -1.0, strikes[j], work)
    return premiums


@kernel
def _underlying(carry: Carry, steps: int) -> _SpotSchedule:
    scale, before, after = np.empty(steps + 1), np.zeros(steps + 1), np.zeros(steps + 1)
    drift = -carry.interest if len(carry.dates) else carry.dividends - carry.interest
    for i in range(steps + 1):
        scale[i] = math.exp(drift * (1 - i / steps))
    for date in carry.dates:
        due = max(int(date * steps + 0.5), 1)
        for i in range(due + 1):
            worth = carry.dividends * carry.forward / len(carry.dates) * scale[steps - due + i]
            before[i] += worth
            after[i] += worth if i < due else 0.0
    return _SpotSchedule(scale, before, after)


@kernel
def _tree(forward: float, strike: float, deviation: float, elasticity: float, steps: int) -> _Tree:
    """Return the tree on which the European option has this Black deviation, by Marris's expansion."""
    distance = strike / forward - 1
    # A negative elasticity puts a ceiling on the forward, which must stay above the strike.
    elasticity /= 1 + max(-elasticity * distance, 0.0)
    elasticity = math.copysign(max(abs(elasticity), 1e-3), elasticity)
    place = math.log1p(elasticity * distance)
    own = deviation * abs(place / math.log1p(distance) if abs(distance) > 1e-9 else elasticity)
    own *= (1 + own**2 / 24) / (1 + deviation**2 / 24)
    d = min(max(-place / own - own / 2, -_FURTHEST_CENTRE), _FURTHEST_CENTRE)
    chance, tilted = _chance_of_a_rise(d, steps), _chance_of_a_rise(d + own, steps)
    reach = forward / elasticity
    return _Tree(forward - reach, reach, chance, tilted / chance, (1 - tilted) / (1 - chance))


@kernel
def _premium(
    tree: _Tree, interest: float, scale: Floats, dividends: Floats, sign: float, strike: float, work: Floats
) -> float:
    steps = len(scale) - 1
    level, american, earlier = work[0], work[1], work[2]
    lowest, factor = tree.reach * tree.down**steps, 1.0
    european, chance = 0.0, (1 - tree.chance) ** steps
    for j in range(steps + 1):
        level[j], gain = factor, sign * (tree.base + lowest * factor - strike)
        american[j] = max(gain, gain + sign * dividends[steps], 0.0)
        european += chance * max(gain, 0.0)
        chance *= tree.chance / (1 - tree.chance) * (steps - j) / (j + 1)
        factor *= tree.up / tree.down
    discount = math.exp(-interest / steps)
    rise, fall = discount * tree.chance, discount * (1 - tree.chance)
    for i in range(steps - 1, -1, -1):
        lowest /= tree.down
        slope, offset = sign * scale[i] * lowest, sign * (scale[i] * tree.base + dividends[i] - strike)
        for j in range(i + 1):
            earlier[j] = max(fall * american[j] + rise * american[j + 1], slope * level[j] + offset)
        american, earlier = earlier, american
    return max(american[0] - math.exp(-interest) * european, 0.0)


@kernel
def _chance_of_a_rise(d: float, steps: int) -> float:
    """Return a binomial tree's probability of an up move, by the Peizer-Pratt inversion.

    With this probability at each step, the chance that more than half of the steps go up is Φ(d).
    """
    spread = (d / (steps + 1 / 3 + 0.1 / (steps + 1))) ** 2 * (steps + 1 / 6)
    return 0.5 + math.copysign(math.sqrt(1 - math.exp(-spread)) / 2, d)
