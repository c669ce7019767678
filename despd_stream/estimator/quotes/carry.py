"""Finds the forward, interest and dividends at which an American chain, less its premiums, obeys put-call parity.

Gauss and Newton's method maximises the likelihood of the gaps from parity, which have heavy tails, under priors that
decide where the quotes cannot, as near expiry. Dividend dates are not known, so several calendars compete.
"""

import math
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.quotes.parity import Pairs
from despd_stream.estimator.quotes.premiums import between_nodes
from despd_stream.estimator.quotes.smile import TreeSmile
from despd_stream.estimator.quotes.tree import Carry, exercise_premiums, spot_of
from despd_stream.estimator.solver.linear import add_outer, add_scaled, cholesky, median, multiply, solve_with
from despd_stream.jit import kernel

STEPS = 41
STEADY = np.empty(0)
# A gap's error: this share of the two half-spreads, and this share of the premiums, as the tree is only a model.
_QUOTE_ERROR, _TREE_ERROR = 0.3, 0.05
_FREEDOM = 4.0
# The last dividend, in periods before expiry. Funds often go ex-dividend on the very day.
_PHASES = (0.0, 0.09, 0.36, 0.79)
_QUARTER = 0.25
_MOST_STEPS = 8
_FAR = 3.0
# A difference in cost that means something. The tree errs alike at all strikes, so a calendar must gain in each pair.
_CLEARLY, _GAIN_PER_PAIR = 0.5, 1 / 3


class Evidence(NamedTuple):
    """All that bears on the carry. `belief` and `doubt` are the priors' means and deviations, in the order of Carry."""

    pairs: Pairs
    smile: TreeSmile
    belief: Floats
    doubt: Floats
    spot: float
    spot_error: float


class Trial(NamedTuple):
    """A carry with its premiums at the nodes, as shares of the forward. `cost` is minus the log of its posterior."""

    carry: Carry
    shares: Floats
    cost: float


class _Calendar(NamedTuple):
    """Dividends every `period` of the term, the last of them `phase` periods before expiry."""

    period: float
    phase: float

    def dates(self) -> Floats:
        return np.arange(1 - self.phase * self.period, 0, -self.period)

    def nearby(self) -> list["_Calendar"]:
        """Return this dividend calendar, and those with slightly earlier and slightly later dates.

        The calendars are evenly spaced in the square root of time, because premiums grow with that root.
        """
        roots = (math.sqrt(self.phase) + shift for shift in (-0.1, 0.0, 0.1))
        return [self._replace(phase=root**2) for root in roots if 0 <= root < 1]


def find_carry(evidence: Evidence, years: float, deviation: float) -> Trial:
    """Return the likeliest carry, with a steady yield or with the best calendar of dividends."""
    forward, interest, dividends = evidence.belief
    nothing = np.zeros((2, len(evidence.smile.nodes)))
    if not len(evidence.pairs.strike):
        return _climb(evidence, Trial(Carry(forward, interest, dividends, STEADY), nothing, math.inf))
    # Small dividends give calls no premium, and so no slope to climb. The search must come down from large ones.
    dividends = max(dividends, _bend(evidence.pairs, forward, math.exp(-interest), deviation))
    evidence = evidence._replace(doubt=np.maximum(evidence.doubt, [0, 0, dividends]))
    steady = _climb(evidence, Trial(Carry(forward, interest, dividends, STEADY), nothing, math.inf))
    deviations = _deviations(evidence.smile, steady)

    def best_of(carry: Carry, calendars: list[_Calendar]) -> tuple[Trial, _Calendar]:
        trials = [(_advance(evidence, carry._replace(dates=each.dates()), deviations), each) for each in calendars]
        return min(trials, key=lambda pair: pair[0].cost)

    start = steady.carry if steady.carry.dividends > dividends / 2 else steady.carry._replace(dividends=dividends)
    best, calendar = best_of(start, _calendars(years))
    best = _climb(evidence, best_of(best.carry, calendar.nearby())[0])
    return best if best.cost + _GAIN_PER_PAIR * len(evidence.pairs.strike) < steady.cost else steady


def european_cost(evidence: Evidence, forward: float, discount: float) -> float:
    """Return how badly plain put-call parity, with no early exercise, fits the quotes, as a cost."""
    pairs = evidence.pairs
    misses = pairs.gap - discount * (forward - pairs.strike)
    surprise = (-math.log(discount) - evidence.belief[1]) / evidence.doubt[1]
    return float(_weigh(misses, _QUOTE_ERROR * pairs.width)[1] + surprise**2 / 2)


def _bend(pairs: Pairs, forward: float, discount: float, deviation: float) -> float:
    """Return how much higher a forward the low strikes imply than the high ones, as a share of the forward.

    The difference arises because calls at low strikes include the value of the dividends. Far strikes are left out, as
    their quotes may be days old.
    """
    forwards = (pairs.strike + pairs.gap / discount)[np.abs(np.log(pairs.strike / forward)) < _FAR * deviation]
    few = len(forwards) // 4
    return min((median(forwards[:few].copy()) - median(forwards[-few:].copy())) / forward, deviation) if few else 0.0


def _calendars(years: float) -> list[_Calendar]:
    """Return quarterly calendars, and yearly ones where the term is long enough to tell."""
    periods = [_QUARTER] if years <= _QUARTER else [_QUARTER, 1.0]
    return [_Calendar(min(period / years, 1.0), phase) for period in periods for phase in _PHASES]


def _climb(evidence: Evidence, trial: Trial) -> Trial:
    for _ in range(_MOST_STEPS):
        before, trial = trial, _advance(evidence, trial.carry, _deviations(evidence.smile, trial))
        if abs(trial.cost - before.cost) < _CLEARLY:
            break
    return trial


def _deviations(smile: TreeSmile, trial: Trial) -> Floats:
    forward = trial.carry.forward
    premiums = between_nodes(np.log(smile.nodes / forward), trial.shares, smile.strike, forward)
    return smile.deviations(forward, math.exp(-trial.carry.interest), premiums)


def _advance(evidence: Evidence, carry: Carry, deviations: Floats) -> Trial:
    """Make one Gauss-Newton step on the carry, and return the new carry with its premiums and its cost.

    The premiums are updated to first order instead of being priced again.
    """
    smile, doubt = evidence.smile, evidence.doubt
    nudges = np.array([0.05 * (abs(carry.interest) + doubt[1]), 0.05 * carry.dividends + 0.02 * doubt[2]])
    tables = _tables(carry, smile, deviations, nudges)
    misses, errors, slopes = _linearise(
        evidence.pairs, evidence.spot, evidence.spot_error, carry, np.log(smile.nodes / carry.forward), tables, nudges
    )
    now, lowest = np.array(carry[:3]), np.array([carry.forward / 2, min(evidence.belief[1], 0.0), 0.0])
    step, cost = _best_step(misses, errors, slopes, now, evidence.belief, doubt, lowest)
    base, (by_interest, by_dividends) = tables[:2], step[1:] / nudges
    shares = base + by_interest * (tables[2:4] - base) + by_dividends * (tables[4:] - base)
    forward, interest, dividends = np.maximum(now + step, lowest)
    return Trial(Carry(forward, interest, dividends, carry.dates), np.maximum(shares, 0), cost)


def _tables(carry: Carry, smile: TreeSmile, deviations: Floats, nudges: Floats) -> Floats:
    """Return early-exercise premiums as shares of the forward, for finite differences.

    There are three pairs of rows, each for calls and puts: at the given carry, with the interest nudged up, and with
    the dividends nudged up.
    """
    forward, interest, dividends, dates = carry
    nudged = (Carry(forward, interest + a, dividends + b, dates) for a, b in ((0, 0), (nudges[0], 0), (0, nudges[1])))
    rows = [exercise_premiums(each, smile.nodes, deviations, smile.elasticity, STEPS) for each in nudged]
    return np.concatenate(rows) / forward


@kernel
def _linearise(
    pairs: Pairs, spot: float, spot_error: float, carry: Carry, moneyness: Floats, tables: Floats, nudges: Floats
) -> tuple[Floats, Floats, Floats]:
    """Linearise the carry model, and return its misses, their standard errors and the Jacobian.

    There is a row for each call-put pair, and a last row for the spot if that is known.
    """
    count, forward = len(pairs.strike), carry.forward
    at, discount = between_nodes(moneyness, tables, pairs.strike, forward), math.exp(-carry.interest)
    size = count + (spot > 0)
    misses, errors, slopes = np.empty(size), np.empty(size), np.empty((size, 3))
    for j in range(count):
        line, premium = discount * (forward - pairs.strike[j]), at[0, j] - at[1, j]
        misses[j] = pairs.gap[j] - premium - line
        errors[j] = math.hypot(_QUOTE_ERROR * pairs.width[j], _TREE_ERROR * max(at[0, j], at[1, j]))
        slopes[j, 0] = discount
        slopes[j, 1] = (at[2, j] - at[3, j] - premium) / nudges[0] - line
        slopes[j, 2] = (at[4, j] - at[5, j] - premium) / nudges[1]
    if size > count:
        implied = spot_of(carry)
        misses[count], errors[count] = spot - implied, spot_error
        slopes[count, 0], slopes[count, 1], slopes[count, 2] = implied / forward, -implied, implied
    return misses, errors, slopes


@kernel
def _weigh(misses: Floats, errors: Floats) -> tuple[Floats, float]:
    """Return the robust weights of the misses and their negative log likelihood, under Student's t.

    If most misses exceed their errors, all the errors are scaled up first.
    """
    size = len(misses)
    weights, cost = np.empty(size), 0.0
    for j in range(size):
        weights[j] = abs(misses[j]) / errors[j]
    scale = max(median(weights.copy()), 1.0) if size > 2 else 1.0
    for j in range(size):
        tail = 1 + (weights[j] / scale) ** 2 / _FREEDOM
        weights[j] = (_FREEDOM + 1) / (_FREEDOM * tail * (scale * errors[j]) ** 2)
        cost += math.log(scale * errors[j]) + (_FREEDOM + 1) / 2 * math.log(tail)
    return weights, cost


@kernel
def _best_step(
    misses: Floats, errors: Floats, slopes: Floats, now: Floats, belief: Floats, doubt: Floats, lowest: Floats
) -> tuple[Floats, float]:
    """Return the linearised model's best step that keeps every unknown at or above `lowest`, and its cost."""
    left = misses
    for _ in range(3):
        matrix, right = np.zeros((3, 3)), np.empty(3)
        for a in range(3):
            matrix[a, a], right[a] = 1 / doubt[a] ** 2, (belief[a] - now[a]) / doubt[a] ** 2
        for j, weight in enumerate(_weigh(left, errors)[0]):
            add_outer(matrix, weight, slopes[j])
            right = add_scaled(right, weight * misses[j], slopes[j])
        step = solve_with(cholesky(matrix), right)
        for a in (2, 1, 0, 2, 1, 0):
            if step[a] < lowest[a] - now[a] - 1e-15:
                # An overwhelming weight holds this unknown at its bound.
                matrix[a, a] *= 1e30
                right[a] = matrix[a, a] * (lowest[a] - now[a])
                step = solve_with(cholesky(matrix), right)
        left = add_scaled(misses, -1.0, multiply(slopes, step))
    cost = _weigh(left, errors)[1]
    for a in range(3):
        cost += ((now[a] + step[a] - belief[a]) / doubt[a]) ** 2 / 2
    return step, cost
