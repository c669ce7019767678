"""Which quotes the market has left behind, where the quotes' ages can tell.

Age alone condemns no quote. But when a fit misses the newest ones, it has sided with the past. Those are then fitted by
themselves, and the older ones that this contradicts show when the forward moved, and how far. A quote from before then
is stale if such a move matters to its price.
"""

from collections.abc import Callable

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.solver.problem import Observations
from despd_stream.estimator.solver.search import Attempt
from despd_stream.estimator.uncertainty import price_errors
from despd_stream.measures.curve import expected_payoffs

# The newest quotes are one of these shares of those with a bid, at least so many, and any that are as new.
_NEWEST_SHARES, _FEWEST_NEWEST = (0.1, 0.35, 0.7), 12
# A stray or two among them say nothing of the others.
_STRAYS, _STRAY_SHARE = 1, 0.01
# In widths.
_HARMLESS_LAG = 0.01
_STANDARD_ERRORS = 2.0
_MOSTLY = 0.85
# In half-spreads. Many quotes that all lag a little, each well inside its spread, still bend a wing.
_SLIGHT = 0.1


def find_stale(attempt: Attempt, age: Floats, fit_only: Callable[[Flags], Attempt]) -> Flags | None:
    """`age` is that of each of the attempt's quotes, and `fit_only` fits those that it is given afresh."""
    ages = np.sort(age[attempt.task.quotes.bid > 0])
    ranks = (max(_FEWEST_NEWEST, round(share * len(ages))) for share in _NEWEST_SHARES)
    for oldest in sorted({ages[rank - 1] for rank in ranks if rank < len(ages) and ages[rank - 1] < ages[-1]}):
        newest = age <= oldest
        if _are_missed(attempt, newest) and (stale := _judge_by(newest, attempt, age, fit_only)) is not None:
            return stale
    return None


def _judge_by(newest: Flags, attempt: Attempt, age: Floats, fit_only: Callable[[Flags], Attempt]) -> Flags | None:
    trusted = newest
    for _ in range(2):
        try:
            fresh = fit_only(trusted)
        except NoFitError:
            return None
        if not fresh.solution.converged or _are_missed(fresh, newest[trusted]):
            return None
        stale = _left_behind(attempt, fresh, age, ~newest)
        if stale is None:
            return None
        # All that came after the move can help to judge the rest.
        trusted, before = age < age[stale].min(), trusted
        if (trusted == before).all():
            break
    return stale


def _left_behind(attempt: Attempt, fresh: Attempt, age: Floats, suspect: Flags) -> Flags | None:
    """None unless one move of the forward, at one time, accounts for the suspects that the fresh density misses."""
    observations, support, solution = attempt.observations, fresh.support, fresh.solution
    strike, is_call = attempt.task.quotes.strike - fresh.observations.centre, observations.is_call
    prices = expected_payoffs(support.x, solution.values, strike, is_call)
    gap = prices * fresh.task.parity.discount / attempt.task.parity.discount - observations.target
    errors = price_errors(support, solution.tangent, solution.covariance, strike, is_call)
    allowed, delta = observations.tolerance + _STANDARD_ERRORS * errors, _delta(fresh, strike, is_call)
    missed = suspect & (_distance(observations, gap) > allowed) & (delta != 0)
    if np.count_nonzero(missed) <= _STRAYS:
        return None
    move = np.median(gap[missed] / delta[missed])
    earlier = age >= np.quantile(age[missed], 1 - _MOSTLY, method="lower")
    telling = ~observations.is_bound & (np.abs(move * delta) > 2 * allowed)
    as_expected = earlier & telling & missed & (gap * move * delta > 0)
    if not np.count_nonzero(as_expected) > max(_STRAYS, _MOSTLY * np.count_nonzero(earlier & telling)):
        return None
    # The move may have come just before the oldest quote that shows it.
    since = age[~suspect | (telling & ~missed & ~earlier)].max()
    stale: Flags = missed | ((age > since) & (np.abs(move * delta) > _SLIGHT * observations.tolerance))
    return stale


def _are_missed(attempt: Attempt, chosen: Flags) -> bool:
    """Whether the fit misses more than a few of the chosen quotes, by more than a harmless move of the index."""
    observations = attempt.observations
    harmless = _HARMLESS_LAG * observations.width * np.abs(_delta(attempt, observations.strike, observations.is_call))
    distance = _distance(observations, attempt.solution.prices - observations.target)
    missed = chosen & (distance > observations.tolerance + harmless)
    return bool(np.count_nonzero(missed) > max(_STRAYS, _STRAY_SHARE * np.count_nonzero(chosen)))


def _delta(attempt: Attempt, strike: Floats, is_call: Floats) -> Floats:
    """How much each price gains when the density shifts up by one."""
    support = attempt.support
    return is_call - np.interp(strike, support.x, np.cumsum(attempt.solution.values * support.mass))


def _distance(observations: Observations, gap: Floats) -> Floats:
    """Of model prices that lie `gap` above the targets. A bound is not missed from below."""
    return np.where(observations.is_bound, gap, np.abs(gap))
