from datetime import date

import numpy as np
import pytest
from scipy.stats import norm

from despd_stream import Chain, Density, fit
from despd_stream.sources.synthetic.quotes import synthetic_chain
from despd_stream.tracking import vix

MINUTES_A_YEAR = 525_600


def test_wing_skips_one_missing_bid_and_ends_at_two_in_a_row():
    strikes = np.arange(1.0, 13.0)
    put_bids = [1, 0, 0, 1, 0, 1, 1, 1, 1, 1, 1, 1]
    call_bids = [1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 1, 0]
    is_call, has_bid = np.repeat([False, True], 12), np.array(put_bids + call_bids, dtype=bool)

    selected = vix.select_strikes(np.tile(strikes, 2)[::-1], is_call[::-1], has_bid[::-1], forward=7.5)

    assert selected.tolist() == [4, 6, 7, 8, 9, 11]


def test_chain_with_one_wing_selects_nothing():
    strike = np.arange(1.0, 13.0)

    assert not vix.select_strikes(strike, strike > 0, strike > 0, forward=7.5).size


def test_black_scholes_prices_give_back_their_variance():
    strike, forward, discount, years = np.arange(3000.0, 8000.0, 5), 5003.0, 0.99, 0.1
    deviation = 0.2 * np.sqrt(years)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    call = discount * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - deviation))

    variance = vix.variance(strike, call, call - discount * (forward - strike), forward, discount, years)

    assert variance == pytest.approx(0.04, rel=1e-4)


def test_fitted_prices_give_nearly_the_variance_of_the_true_ones():
    quotes = synthetic_chain(volatility=0.15)
    chain = Chain(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, quotes.years)
    x = np.linspace(*quotes.truth.quantile([1e-8, 1 - 1e-8]), 2000)
    truth = Density(x, quotes.truth.pdf(x), quotes.truth.forward, quotes.truth.discount)

    assert vix.fitted_variance(chain, fit(chain)) == pytest.approx(vix.fitted_variance(chain, truth), rel=0.01)
    assert vix.fitted_variance(chain, truth) == pytest.approx(0.15**2, rel=0.05)


@pytest.mark.parametrize(
    ("expiry", "counts"), [(date(2025, 4, 11), True), (date(2025, 4, 10), False), (date(2025, 4, 17), True)]
)
def test_fridays_count_and_so_does_the_thursday_before_good_friday(expiry, counts):
    assert vix.is_end_of_week(expiry) == counts


def test_cboe_worked_example_gives_13_6858(real_data):
    terms = []
    for name, rate, minutes in (("near", 0.000305, 35_924), ("next", 0.000286, 46_394)):
        strike, call_bid, call_ask, put_bid, put_ask = np.loadtxt(real_data / "vix_example" / f"{name}.tsv").T
        call, put, years = (call_bid + call_ask) / 2, (put_bid + put_ask) / 2, minutes / MINUTES_A_YEAR
        discount = np.exp(-rate * years)
        forward = (strike + (call - put) / discount)[np.abs(call - put).argmin()]
        is_call = np.repeat([True, False], len(strike))
        selected = vix.select_strikes(np.tile(strike, 2), is_call, np.append(call_bid, put_bid) > 0, forward)
        used = np.isin(strike, selected)
        terms += [years, vix.variance(selected, call[used], put[used], forward, discount, years)]

    assert vix.interpolate(*terms) == pytest.approx(13.6858, abs=5e-5)
