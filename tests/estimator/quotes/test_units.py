"""Premiums in coin, and prices in a unit that cannot be right."""

import numpy as np
import pytest
from scipy import stats

from despd_stream import Chain, NoFitError, fit

FORWARD, DEVIATION, YEARS = 60_000.0, 0.2, 0.1
STRIKE = np.repeat(np.arange(36_000.0, 100_000.0, 2_000.0), 2)
IS_CALL = np.tile([True, False], len(STRIKE) // 2)


def in_coin(forward=FORWARD):
    upper = np.log(forward / STRIKE) / DEVIATION + DEVIATION / 2
    call = stats.norm.cdf(upper) - STRIKE / forward * stats.norm.cdf(upper - DEVIATION)
    price = np.where(IS_CALL, call, call - 1 + STRIKE / forward)
    half = 0.0001 + 0.01 * price
    return np.maximum(price - half, 0), price + half


def true_quantile(p, forward=FORWARD):
    return forward * np.exp(DEVIATION * stats.norm.ppf(p) - DEVIATION**2 / 2)


@pytest.mark.parametrize("spot", [None, 59_000.0, 1.0])
def test_coin_premiums_give_a_density_in_cash_with_no_index(spot):
    result = fit(Chain(STRIKE, IS_CALL, *in_coin(), YEARS, premium="coin", spot=spot))
    levels = np.array([0.05, 0.5, 0.95])
    assert result.status == "ok"
    assert result.discount == 1
    assert result.forward == pytest.approx(FORWARD, rel=2e-4)
    np.testing.assert_allclose(result.quantile(levels), true_quantile(levels), rtol=2e-3)


def test_a_resting_coin_quote_is_valued_at_the_present_forward():
    first = fit(Chain(STRIKE, IS_CALL, *in_coin(), YEARS, premium="coin"))
    moved = fit(Chain(STRIKE, IS_CALL, *in_coin(66_000.0), YEARS, premium="coin"), first)
    assert moved.forward == pytest.approx(66_000, rel=2e-4)
    assert moved.quantile(0.05) == pytest.approx(true_quantile(0.05, 66_000), rel=2e-3)


def test_calls_alone_in_coin_still_give_the_forward():
    bid, ask = in_coin()
    result = fit(Chain(STRIKE[::2], IS_CALL[::2], bid[::2], ask[::2], YEARS, premium="coin"))
    assert result.forward == pytest.approx(FORWARD, rel=5e-3)


@pytest.mark.parametrize("exercise", ["european", "unknown"])
@pytest.mark.parametrize(
    ("strikes", "prices", "unit"),
    [
        (1, 1 / FORWARD, "premiums looks like coin"),
        (1, 100, "prices looks like cents"),
        (0.01, 1e7, "prices looks like billionths"),
        (1000, 1, "strikes looks like thousandths"),
    ],
)
def test_a_wrong_unit_gives_no_fit_and_is_named(strikes, prices, unit, exercise):
    bid, ask = (side * FORWARD * prices for side in in_coin())
    with pytest.raises(NoFitError, match=unit):
        fit(Chain(STRIKE * strikes, IS_CALL, bid, ask, YEARS, exercise=exercise))


def test_cash_declared_as_coin_is_named():
    with pytest.raises(NoFitError, match="looks like cash"):
        fit(Chain(STRIKE, IS_CALL, *(side * FORWARD for side in in_coin()), YEARS, premium="coin"))


@pytest.mark.parametrize(
    ("given", "choices"), [({"exercise": "bermudan"}, "european, american"), ({"premium": "btc"}, "cash, coin")]
)
def test_an_unknown_style_lists_the_choices(given, choices):
    with pytest.raises(ValueError, match=choices):
        Chain(STRIKE, IS_CALL, *in_coin(), YEARS, **given)
