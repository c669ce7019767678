import numpy as np
import pytest

from despd_stream.sources.synthetic.quotes import synthetic_chain


@pytest.mark.parametrize("years", [1 / 365 / 4, 30 / 365, 1.0])
@pytest.mark.parametrize("strikes", [20, 250, 2500])
def test_quotes_lie_on_real_ticks_and_hold_the_true_price(years, strikes):
    chain = synthetic_chain(years, strikes=strikes)
    price = chain.truth.price(chain.strike, chain.is_call)
    assert len(set(zip(chain.strike, chain.is_call, strict=True))) == 2 * strikes
    assert np.all((chain.bid <= price + 1e-9) & (price <= chain.ask + 1e-9) & (chain.bid < chain.ask))
    for side in (chain.bid, chain.ask):
        assert np.all(np.round(side * 100) % np.where(side < 3, 5, 10) == 0)


def test_both_wings_reach_zero_bids():
    chain = synthetic_chain(7 / 365)
    assert set(chain.is_call[chain.bid == 0]) == {True, False}


def test_seed_decides_the_quotes():
    assert np.array_equal(synthetic_chain(seed=1).bid, synthetic_chain(seed=1).bid)
    assert not np.array_equal(synthetic_chain(seed=1).bid, synthetic_chain(seed=2).bid)
