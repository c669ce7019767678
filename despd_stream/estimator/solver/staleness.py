"""Which quotes may be left over from an earlier level of the market, and how well a fit accounts for them.

Robust weights deal with stale quotes that stand alone. A whole run of them agrees with itself, and a flexible curve
will bend to meet it. So runs are looked for beforehand, each suspicion gets a fit without its suspects, and the
fits are compared. None of this is needed, or paid for, on a clean chain.
"""

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.solver.iteration import Solution
from despd_stream.estimator.solver.problem import Observations
from despd_stream.measures.curve import expected_payoffs

# What a stale quote and an inexplicable one cost, on the scale of a squared miss in half-spreads.
_STALE, _JUNK = 0.5, 4.0
# Where the two sides disagree, it is the in-the-money side that lags.
_IN_THE_MONEY_SAY = 0.3
_LAG_ERROR = 0.15
_SHIFTS = np.outer([-1, 1], np.geomspace(0.03, 3, 36)).ravel()


def suspicions(observations: Observations, disputed: Flags) -> list[Flags]:
    """Distinct sets of quotes that may be stale together, each leaving enough others to fit."""
    # After a rise, stale calls are too cheap and stale puts too dear; after a fall it is the other way round.
    level, priced = np.zeros(len(disputed)), ~observations.is_bound
    for kind, sign in ((1.0, -1), (0.0, 1)):
        rows = np.flatnonzero((observations.is_call == kind) & priced)
        level[rows] = sign * _pieces(observations.strike[rows], observations.target[rows], observations.tolerance[rows])
    distinct = {suspects.tobytes(): suspects for suspects in (disputed, ~observations.is_lead, level > 0, level < 0)}
    enough = max(5, 0.3 * priced.sum())
    return [suspects for suspects in distinct.values() if suspects.any() and (priced & ~suspects).sum() >= enough]


def _pieces(strike: Floats, price: Floats, tolerance: Floats) -> Floats:
    """Cut a price curve where it jumps. Return +1 on the pieces that lie high, −1 on those that lie low, else 0."""
    level = np.zeros(len(strike))
    if len(strike) < 6 or not (strike[1:] > strike[:-1]).all():
        return level
    # The third divided difference of four neighbours is near 0 on a smooth curve; a jump in their middle is not.
    window = np.arange(len(strike) - 3)[:, None] + np.arange(4)
    apart = strike[window][:, :, None] - strike[window][:, None, :] + np.eye(4)
    coefficients = 1 / apart.prod(axis=2)
    jump = -(coefficients * price[window]).sum(axis=1) / np.linalg.norm(coefficients * tolerance[window], axis=1)
    size = np.pad(np.abs(jump), 1)
    cuts = np.flatnonzero((size[1:-1] > 1) & (size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:]))
    if len(cuts):
        level[:] = -np.sign(jump[cuts[0]])
    for cut in cuts:
        level[cut + 2 :] = np.sign(jump[cut])
    return level


def implausibility(observations: Observations, x: Floats, solution: Solution) -> float:
    """The cost of explaining every quote: as fresh, as priced by the same density at one other level, or as junk.

    Each dimension that the fit has spent costs as much as a quote missed by a half-spread.
    """
    values, prices, mean = solution.values, solution.prices, solution.mean
    strike, target, tolerance = observations.strike, observations.target, observations.tolerance
    importance = np.where((observations.is_call == 1) == (strike > mean), 1.0, _IN_THE_MONEY_SAY)
    fresh = np.minimum(_squared_misses(target - prices, tolerance, observations.is_bound), _JUNK)
    missed = fresh > _STALE
    shifted = strike[missed] - observations.width * _SHIFTS[:, None]
    calls = np.tile(observations.is_call[missed], len(_SHIFTS))
    earlier = expected_payoffs(x, values, shifted.ravel(), calls).reshape(shifted.shape)
    # A real move is no pure shift, so a stale quote is allowed an error in proportion to its lag.
    allowed = tolerance[missed] + _LAG_ERROR * np.abs(earlier - prices[missed])
    stale = _STALE + _squared_misses(target[missed] - earlier, allowed, observations.is_bound[missed])
    saving = (importance[missed] * np.maximum(fresh[missed] - stale, 0)).sum(axis=1).max()
    return float((importance * fresh).sum() - saving + solution.ed)


def _squared_misses(gap: Floats, tolerance: Floats, is_bound: Flags) -> Floats:
    return np.square(np.where(is_bound, np.minimum(gap, 0), gap) / tolerance)
