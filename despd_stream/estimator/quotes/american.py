"""Restates an American chain as a European one, by taking the premium for early exercise off each quote."""

import math

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.quotes.carry import Evidence, european_cost, find_carry
from despd_stream.estimator.quotes.frame import first_forward, width_at_the_money
from despd_stream.estimator.quotes.parity import USUAL_RATE, Pairs, Parity, find_pairs, rate_error
from despd_stream.estimator.quotes.premiums import Premiums
from despd_stream.estimator.quotes.screening import UsableQuotes
from despd_stream.estimator.quotes.smile import read_smile
from despd_stream.estimator.quotes.units import check_unit
from despd_stream.estimator.solver.linear import median
from despd_stream.jit import kernel

# The prior of the dividends: a yield, its error, and the error from one payment falling just inside the term or not.
_USUAL_YIELD, _YIELD_ERROR, _PAYMENT_ERROR = 0.01, 0.025, 0.005
_CERTAIN = 1e-7
# The spot may be older than the quotes: its error as a share of itself, and in deviations.
_SPOT_ERROR, _SPOT_DRIFT = 5e-4, 0.01
# The log of the odds at which the quotes rule early exercise out.
_RULED_OUT = 5.0
# Premiums serve until the time left or the volatility has moved by this share, or the misfit has grown by this many
# half-spreads.
_DRIFT, _GROWTH = 0.03, 0.25
# The share of a premium in the money that may be wrong, and the deviations within which the forward needs those quotes.
_DOUBT, _NEAR = 0.15, 0.25


def find_premiums(chain: Chain, quotes: UsableQuotes, parity: Parity, rate: float | None) -> Premiums | None:
    """Imply the carry from the chain, and price early exercise with it. Return None if no quote has time value."""
    check_unit(quotes, parity)
    forward, years, pairs = chain.forward or first_forward(quotes, parity), chain.years, find_pairs(quotes)
    interest = -math.log(chain.discount) if chain.discount else (USUAL_RATE if rate is None else rate) * years
    deviation = width_at_the_money(quotes, forward, math.exp(-interest)) / forward
    smile = read_smile(quotes, forward, math.exp(-interest), deviation) if deviation > 0 else None
    if smile is None:
        return None
    belief = np.array([forward, interest, _USUAL_YIELD * years])
    doubt = np.array([
        forward * (_CERTAIN if chain.forward else deviation),
        _CERTAIN if chain.discount else rate_error(rate) * years,
        _YIELD_ERROR * years + _PAYMENT_ERROR,
    ])  # fmt: skip
    spot = chain.spot if chain.spot and abs(math.log(chain.spot / forward)) < 0.1 + deviation else 0.0
    evidence = Evidence(pairs, smile, belief, doubt, spot, spot * (_SPOT_ERROR + _SPOT_DRIFT * deviation))
    carry, shares, cost = find_carry(evidence, years, deviation)
    is_european = False
    if chain.exercise == "unknown" and parity.pairs > 2:
        of_spot = math.log(evidence.spot_error) if spot else 0.0
        is_european = european_cost(evidence, parity.forward, parity.discount) + _RULED_OUT < cost - of_spot
    if is_european:
        carry, shares = carry._replace(forward=parity.forward, interest=-math.log(parity.discount)), 0 * shares
    moneyness, implied_rate = np.log(smile.nodes / carry.forward), float(carry.interest / years)
    found = Premiums(moneyness, shares, float(carry.forward), years, implied_rate, 0.0, 0.0, bool(is_european))
    return _measured(found, chain, quotes, pairs)


def follow(known: Premiums, chain: Chain, quotes: UsableQuotes) -> float | None:
    """Return the present forward if the premiums of an earlier snapshot still fit the quotes, or else None."""
    if abs(chain.years - known.years) > _DRIFT * known.years:
        return None
    pairs = find_pairs(quotes)
    if not len(pairs.strike):
        return None
    now = _measured(known, chain, quotes, pairs)
    holds = abs(now.deviation - known.deviation) <= _DRIFT * known.deviation and now.misfit <= known.misfit + _GROWTH
    return now.forward if holds and abs(now.forward / known.forward - 1) < known.deviation else None


def as_european(chain: Chain, quotes: UsableQuotes, premiums: Premiums, forward: float) -> tuple[Chain, int]:
    """Return the chain less its premiums, and the number of quotes left out because their premium is too uncertain."""
    bid, ask = chain.bid.copy(), chain.ask.copy()
    left_out, pairs = _subtract(quotes, premiums.at(quotes.strike, forward), forward, premiums.deviation, bid, ask)
    discount = chain.discount or (math.exp(-premiums.rate * chain.years) if pairs >= 2 else None)
    return chain.with_prices(bid, ask, discount), left_out


def is_guesswork(quotes: UsableQuotes, premiums: Premiums, forward: float) -> bool:
    """Tell whether premiums that were guessed, for lack of pairs, could move quotes out of their spreads."""
    calls, puts = premiums.at(quotes.strike, forward)
    return bool((2 * np.where(quotes.is_call, calls, puts) > quotes.half_spread).any())


def _measured(premiums: Premiums, chain: Chain, quotes: UsableQuotes, pairs: Pairs) -> Premiums:
    """Return `premiums` with its forward, deviation and misfit measured again from the given quotes."""
    forward, discount, misfit = premiums.forward, math.exp(-premiums.rate * chain.years), 0.0
    for _ in range(2 if len(pairs.strike) else 0):
        forward, misfit = _parity(pairs, premiums.at(pairs.strike, forward), forward, discount)
    deviation = width_at_the_money(quotes, forward, discount) / forward
    return premiums._replace(forward=forward, deviation=deviation if deviation > 0 else 0.0, misfit=misfit)


@kernel
def _parity(pairs: Pairs, premiums: Floats, forward: float, discount: float) -> tuple[float, float]:
    """Return the forward by put-call parity once the premiums are subtracted, and the pairs' mean miss.

    The forward is the median over the tighter half of the pairs. Each miss is measured in half-spreads, and is capped
    at three.
    """
    count = len(pairs.strike)
    implied, errors, chosen, size = np.empty(count), np.empty(count), np.empty(count), 0
    for j in range(count):
        implied[j] = pairs.strike[j] + (pairs.gap[j] - premiums[0, j] + premiums[1, j]) / discount
        errors[j] = pairs.width[j] + _DOUBT * max(premiums[0, j], premiums[1, j])
    usual = median(errors.copy())
    for j in range(count):
        if errors[j] <= usual:
            chosen[size] = implied[j]
            size += 1
    middle, misfit = median(chosen[:size]), 0.0
    forward = middle if middle > 0 else forward
    for j in range(count):
        misfit += min(abs(implied[j] - forward) / errors[j], 3.0) / count
    return forward, misfit


@kernel
def _subtract(
    quotes: UsableQuotes, premiums: Floats, forward: float, deviation: float, bid: Floats, ask: Floats
) -> tuple[int, int]:
    """Subtract the early-exercise premiums from the quotes, writing the results into `bid` and `ask`.

    Return the number of quotes left out and the number of call-put pairs.

    In the money the premium is large, and so is the tree's error. An in-the-money quote is therefore widened by that
    error. It is left out if the error exceeds its half-spread and the other option at its strike gives the same
    information more precisely.
    """
    size, left_out, pairs, nearest = len(quotes.strike), 0, 0, math.inf
    has_twin = np.zeros(size, np.bool_)
    for i in range(size - 1):
        if quotes.strike[i] == quotes.strike[i + 1] and quotes.is_call[i] != quotes.is_call[i + 1]:
            has_twin[i] = has_twin[i + 1] = True
            pairs, nearest = pairs + 1, min(nearest, abs(quotes.strike[i] - forward))
    near = max(_NEAR * deviation * forward, 2 * nearest)
    for i in range(size):
        row, premium = quotes.row[i], premiums[0 if quotes.is_call[i] else 1, i]
        depth = forward - quotes.strike[i] if quotes.is_call[i] else quotes.strike[i] - forward
        doubt = _DOUBT * premium * min(max(depth / (_NEAR * deviation * forward), 0.0), 1.0) if depth > 0 else 0.0
        if has_twin[i] and depth > near and doubt > quotes.half_spread[i]:
            bid[row] = ask[row] = 0.0
            left_out += 1
        else:
            bid[row] = max(quotes.bid[i] - premium - doubt, 0.0)
            ask[row] = max(quotes.ask[i] - premium + doubt, min(quotes.ask[i], quotes.half_spread[i]))
    return left_out, pairs
