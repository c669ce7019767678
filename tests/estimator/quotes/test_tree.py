"""The tree against QuantLib's integral and finite-difference pricers."""

import numpy as np
import pytest

from despd_stream.estimator.quotes.carry import STEADY, STEPS
from despd_stream.estimator.quotes.tree import Carry, exercise_premiums, spot_of
from tests.estimator.american_chains import quantlib_price

SPOT, VOLATILITY = 100.0, 0.3
CASES = {
    "no dividend": (365, 0.05, 0.0, ()),
    "steady yield": (540, 0.04, 0.06, ()),
    "future": (180, 0.06, 0.06, ()),
    "negative rate": (365, -0.01, 0.0, ()),
    "one dividend": (60, 0.05, 0.0, ((40, 1.5),)),
    "quarterly dividends": (300, 0.04, 0.0, ((15, 1.0), (106, 1.0), (197, 1.0), (288, 1.0))),
}


def carry_of(days, rate, steady, dividends):
    years = days / 365
    escrow = sum(amount * np.exp(-rate * day / 365) for day, amount in dividends)
    forward = (SPOT - escrow) * np.exp((rate - steady) * years)
    if not dividends:
        return Carry(forward, rate * years, steady * years, STEADY)
    paid, dates = sum(amount for _, amount in dividends), np.array([day / days for day, _ in dividends])
    return Carry(forward, rate * years, paid / forward, dates)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("steps", "deviations"), [(STEPS, 0.0015), (401, 0.0005)])
def test_premiums_match_quantlib(name, steps, deviations):
    days, rate, steady, dividends = CASES[name]
    deviation = VOLATILITY * np.sqrt(days / 365)
    strikes = SPOT * np.exp(deviation * np.linspace(-1.5, 1.5, 5))

    def premium(strike, is_call):
        terms = SPOT, strike, is_call, days, rate, VOLATILITY, steady, dividends
        return quantlib_price(*terms, grid=200) - quantlib_price(*terms, american=False, grid=200)

    expected = np.array([[premium(strike, is_call) for strike in strikes] for is_call in (True, False)])
    found = exercise_premiums(carry_of(*CASES[name]), strikes, np.full(5, deviation), 1.0, steps)
    assert expected.max() > 0.2
    np.testing.assert_allclose(found, expected, rtol=0, atol=deviations * deviation * SPOT)


@pytest.mark.parametrize("name", CASES)
def test_the_carry_gives_back_its_spot(name):
    assert spot_of(carry_of(*CASES[name])) == pytest.approx(SPOT)


def test_skew_lowers_the_premium_of_a_put():
    carry, strikes = carry_of(*CASES["no dividend"]), np.array([95.0, 105.0, 115.0])
    flat, skewed = (exercise_premiums(carry, strikes, np.full(3, 0.3), each, STEPS)[1] for each in (1.0, -1.0))
    assert (skewed < flat).all()
    assert (skewed > flat / 2).all()
