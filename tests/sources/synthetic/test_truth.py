import numpy as np
import pytest

from despd_stream.sources.synthetic.truth import TrueDensity


@pytest.fixture(params=[1 / 365 / 24, 30 / 365, 2.0], ids=["hour", "month", "two years"])
def truth(request):
    return TrueDensity.skewed(forward=5000.0, years=request.param, volatility=0.15, rate=0.04)


@pytest.fixture
def x(truth):
    return np.linspace(*truth.quantile([1e-12, 1 - 1e-12]), 100_001)


def test_density_has_unit_mass_the_forward_as_mean_and_a_left_skew(truth, x):
    mass, mean = (np.trapezoid(x**power * truth.pdf(x), x) for power in (0, 1))
    variance, third = (np.trapezoid((x - 5000) ** power * truth.pdf(x), x) for power in (2, 3))
    assert (mass, mean, variance**0.5) == pytest.approx((1, 5000, truth.sd), rel=1e-6)
    assert third < 0


@pytest.mark.parametrize("is_call", [True, False])
def test_prices_are_discounted_expected_payoffs(truth, x, is_call):
    strikes = truth.quantile([0.01, 0.5, 0.99])
    payoffs = np.maximum((x - strikes[:, None]) * (1 if is_call else -1), 0)
    expected = truth.discount * np.trapezoid(payoffs * truth.pdf(x), x)
    assert truth.price(strikes, is_call) == pytest.approx(expected, rel=1e-4)


def test_quantile_inverts_the_distribution_function(truth):
    p = [1e-6, 0.05, 0.5, 0.999]
    assert truth.cdf(truth.quantile(p)) == pytest.approx(p, rel=1e-8)
