"""Put densities in calendar order with the least change.

A later call must cost no less than an earlier one at the same share of the forward. That holds at every strike exactly
when L(p) = ∫(1 − Q) from 0 to p rises from one expiry to the next at every p, where Q is the quantile function. Each
density is stretched, Q′ → Q′ × (1 + δ), with δ linear between knots. L is linear in δ, and a change of L(p) is the
change of the price at the strike Q(p). So the whole repair is one quadratic programme.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from despd_stream.measures.curve import Floats
from despd_stream.surface.expiries import ExpiryDensity
from despd_stream.surface.shapes import PROBABILITIES, SCORES, lorenz_curve, stretch

KNOTS = SCORES[::4]
"""The normal scores at which the stretch of a density is given."""

# Crossings below this many ticks are left. It is well under a quarter, since they add up along a run of expiries.
_TOLERANCE = 0.04
# A repair aims at a later price that is higher by up to this share, and more in the wings. That absorbs the error of
# working on a grid.
_MARGIN = 0.005
# The error of a quoted price, in ticks and as a share of the price.
_ERROR_IN_TICKS, _RELATIVE_ERROR = 0.2, 0.002
# A degraded density's errors are this many times larger, and a late one's grow by their own size in this much time.
_DEGRADED_ERROR, _LAG_SECONDS = 10.0, 5.0
# The prior standard deviations of δ and of its second differences, and the least δ.
_SIZE, _ROUGHNESS, _LEAST_STRETCH = 3.0, 0.3, -0.8
_LARGE_CHANGE = 1.0  # In ticks.
_MOST_ROUNDS = 60

_P = PROBABILITIES[1:-1]
_CELL_SCORES = np.concatenate((SCORES[:1], (SCORES[1:] + SCORES[:-1]) / 2, SCORES[-1:]))
_IDENTITY = np.eye(len(KNOTS))
_BASIS = np.array([np.interp(_CELL_SCORES, KNOTS, unit) for unit in _IDENTITY]).T
_CURVATURE = np.diff(_IDENTITY, 2, axis=0)
_PRIOR = _CURVATURE.T @ _CURVATURE / _ROUGHNESS**2 + _IDENTITY / _SIZE**2


class CalendarRepair(NamedTuple):
    """What puts a run of expiries in order.

    Attributes:
        stretches: δ at `KNOTS`, with a row for each expiry. A row of zeros leaves its density as it is.
        crossings: The largest crossing that is left between each expiry and the next, in ticks.
    """

    stretches: Floats
    crossings: Floats


def put_in_order(expiries: Sequence[ExpiryDensity]) -> CalendarRepair:
    """Return the smallest stretches of the expiries' densities that remove calendar arbitrage between them.

    The expiries must be given in order of settlement.
    """
    ticks = np.array([each.tick for each in expiries])[:, None]
    lorenz = np.array([each.lorenz[1:-1] for each in expiries])
    crossings = (lorenz[:-1] - lorenz[1:]) / ticks[:-1]
    if not (crossings > _TOLERANCE).any():
        return CalendarRepair(np.zeros((len(expiries), len(KNOTS))), crossings.max(axis=1))

    levels, puts = (np.array(each) for each in zip(*(each.table for each in expiries), strict=True))
    effects, lowering = _effects(levels, puts)
    prices = (puts - np.maximum(levels - 1, 0))[:, 1:-1]
    growth = prices[1:].max(axis=1) / prices[:-1].max(axis=1) - 1
    margins = np.clip(growth / 4, 0, _MARGIN)[:, None] * (1 + SCORES**2 / 4) * prices[:-1] / ticks[:-1]
    weighted = effects / _price_errors(expiries, prices, ticks)[:, :, None]
    whitening = np.linalg.inv(np.linalg.cholesky(weighted.transpose(0, 2, 1) @ weighted + _PRIOR))

    # Each expiry has three kinds of constraint, all of the form excess + own · δ + following · (the next δ) ≤ 0:
    # its order with the next expiry, in ticks; that no level turns negative; and that no stretch is too small.
    count, order = len(expiries), slice(len(_P))
    excess = np.full((count, len(_P) + 1 + len(KNOTS)), _LEAST_STRETCH)
    own, following = np.zeros((2, *excess.shape, len(KNOTS)))
    excess[:-1, order], excess[-1, order] = crossings + margins, -np.inf
    own[:, order], following[:-1, order] = effects / ticks[:, :, None], -effects[1:] / ticks[:-1, :, None]
    excess[:, len(_P)], own[:, len(_P)] = -1000 * levels[:, 0], 1000 * lowering
    own[:, len(_P) + 1 :] = -_IDENTITY
    multipliers = np.zeros(excess.shape)
    stretches, left = _solve(excess, own, following, whitening, multipliers)

    # A steep stretch does not come out on a density's nodes quite as planned, so measure the miss and allow for it.
    planned = (effects @ stretches[:, :, None])[:, :, 0]
    misses = np.zeros_like(planned)
    for i in (np.abs(planned) > _LARGE_CHANGE * ticks).any(axis=1).nonzero()[0]:
        made = lorenz_curve(*stretch(expiries[i].shape, KNOTS, 1 + stretches[i]).table())
        misses[i] = made[1:-1] - lorenz[i] - planned[i]
    if misses.any():
        excess[:-1, order] += (misses[:-1] - misses[1:]) / ticks[:-1]
        stretches, left = _solve(excess, own, following, whitening, multipliers)
    return CalendarRepair(stretches, (left[:-1, order] - margins).max(axis=1))


def _effects(levels: Floats, puts: Floats) -> tuple[Floats, Floats]:
    """Return, for each expiry, the change of L(p) for a unit of δ at each knot, and the fall of its lowest level.

    L(p) = (1 − p) ∫u dQ(u) below p + p ∫(1 − u) dQ(u) above p. The first integral is the put, the second the call.
    """
    put_steps = np.diff(puts)
    call_steps = np.diff(levels) - put_steps
    below = (put_steps[:, :-1, None] * _BASIS[:-1]).cumsum(axis=1)
    above = (call_steps[:, ::-1, None] * _BASIS[::-1]).cumsum(axis=1)[:, ::-1]
    return (1 - _P[:, None]) * below + _P[:, None] * above[:, 1:], above[:, 0]


def _price_errors(expiries: Sequence[ExpiryDensity], prices: Floats, ticks: Floats) -> Floats:
    """Return how far the price at each quantile may move. Beyond the bids, that is a multiple of a tick or more."""
    quoted = np.array([each.quoted_probabilities for each in expiries])
    is_quoted = (PROBABILITIES[2:] > quoted[:, :1]) & (PROBABILITIES[:-2] < quoted[:, 1:])
    errors = np.where(is_quoted, _ERROR_IN_TICKS * ticks + _RELATIVE_ERROR * prices, 10 * ticks + prices)
    now = max(each.as_of for each in expiries)
    distrust = [
        (_DEGRADED_ERROR if each.is_suspect else 1.0) + (now - each.as_of) / (1e9 * _LAG_SECONDS) for each in expiries
    ]
    return np.asarray(errors * np.array(distrust)[:, None])


def _solve(
    excess: Floats, own: Floats, following: Floats, whitening: Floats, multipliers: Floats
) -> tuple[Floats, Floats]:
    """Minimise Σ δᵀHδ under the constraints, by an active set in the dual. Return δ and the constraints' values.

    `whitening` holds the inverse Cholesky factor of each H. Each round adds the peak of every run of violated
    constraints, holds the active ones as equalities, and releases those whose multipliers come out negative.
    It starts from `multipliers`, and leaves the final ones there.
    """
    count = len(excess)
    values = np.full(excess.shape, -np.inf) if multipliers.any() else excess
    stretches = np.zeros((count + 1, len(KNOTS)))
    for rounds in range(_MOST_ROUNDS):
        is_active, is_peak = multipliers > 0, values > _TOLERANCE
        is_peak[:, 1 : len(_P)] &= values[:, 1 : len(_P)] >= values[:, : len(_P) - 1]
        is_peak[:, : len(_P) - 1] &= values[:, : len(_P) - 1] >= values[:, 1 : len(_P)]
        if rounds and not (is_peak & ~is_active).any():
            break
        expiry, row = (is_active | is_peak).nonzero()
        first = (whitening[expiry] @ own[expiry, row, :, None])[:, :, 0]
        second = (whitening[np.minimum(expiry + 1, count - 1)] @ following[expiry, row, :, None])[:, :, 0]
        apart = expiry[:, None] - expiry
        shared = (first @ second.T) * (apart == 1)
        gram = (first @ first.T + second @ second.T) * (apart == 0) + shared + shared.T
        multipliers[expiry, row] = found = _binding(gram, excess[expiry, row], multipliers[expiry, row])
        pull = np.zeros_like(stretches)
        np.add.at(pull, expiry, found[:, None] * first)
        np.add.at(pull, expiry + 1, found[:, None] * second)
        stretches[:-1] = -(pull[:-1, None, :] @ whitening)[:, 0]
        values = excess + (own @ stretches[:-1, :, None] + following @ stretches[1:, :, None])[:, :, 0]
    return np.maximum(stretches[:-1], _LEAST_STRETCH - _TOLERANCE), values


def _binding(gram: Floats, excess: Floats, start: Floats) -> Floats:
    """Return multipliers, none negative, that improve on `start` and make their constraints hold as equalities.

    Releasing every constraint with a negative multiplier at once is quick, but can go round in circles. So if that
    gains nothing, they are released one at a time, as in Lawson and Hanson's non-negative least squares.
    """
    gram.flat[:: len(gram) + 1] += 1e-9 * gram.diagonal() + 1e-12  # Neighbouring constraints are all but parallel.

    def solution(is_kept: NDArray[np.bool_]) -> Floats:
        found = np.zeros(len(gram))
        found[is_kept] = np.linalg.solve(gram[is_kept][:, is_kept], excess[is_kept])
        return found

    target = quick = solution(np.ones(len(gram), np.bool_))
    while (quick < 0).any():
        quick = solution(quick > 0)
    if quick @ excess > start @ (2 * excess - gram @ start) * (1 + 1e-9):
        return quick
    while (is_negative := target < 0).any():
        reach = np.where(is_negative, start / np.where(is_negative, start - target, 1.0), np.inf)
        start = start + reach.min() * (target - start)
        target = solution((reach > reach.min()) & (target != 0))
    return target
