import numpy as np
import pytest
from scipy import stats

from despd_stream import Density
from despd_stream.sources.synthetic.truth import TrueDensity

TRIANGLE = stats.triang(0.75, loc=60, scale=60)


@pytest.fixture
def triangle():
    return Density([60, 80, 105, 120], 3 * TRIANGLE.pdf([60, 80, 105, 120]), forward=95.0, discount=0.9)


def test_distribution_and_moments_are_exact_for_a_linear_density(triangle):
    levels, probabilities = np.linspace(50, 130, 33), np.linspace(0, 1, 21)
    np.testing.assert_allclose(triangle.pdf(levels), TRIANGLE.pdf(levels), atol=1e-12)
    np.testing.assert_allclose(triangle.cdf(levels), TRIANGLE.cdf(levels), atol=1e-12)
    np.testing.assert_allclose(triangle.quantile(probabilities), TRIANGLE.ppf(probabilities), atol=1e-5)
    moments = triangle.mean, triangle.sd**2, triangle.skewness, triangle.kurtosis - 3
    np.testing.assert_allclose(moments, TRIANGLE.stats("mvsk"))


@pytest.mark.parametrize("strike", [50, 60, 70, 105, 111, 120, 130])
def test_prices_are_discounted_expected_payoffs(triangle, strike):
    call = TRIANGLE.expect(lambda x: max(x - strike, 0), points=[strike, 105])
    assert triangle.price(strike, [True, False]) == pytest.approx([0.9 * call, 0.9 * (call + strike - 95)], abs=1e-6)


def test_numbers_give_numbers_and_arrays_keep_their_shape(triangle):
    for method in (triangle.pdf, triangle.cdf, triangle.quantile, lambda strike: triangle.price(strike, True)):
        assert type(method(1)) is float
        assert method(np.full((2, 3), 0.5)).shape == (2, 3)


def test_probabilities_above_below_and_between(triangle):
    assert triangle.probability(above=105) == pytest.approx(0.25)
    assert triangle.probability(below=105) == pytest.approx(0.75)
    assert triangle.probability(above=80, below=105) == pytest.approx(0.75 - TRIANGLE.cdf(80))
    with pytest.raises(ValueError, match="must not be greater"):
        triangle.probability(above=105, below=80)
    with pytest.raises(ValueError, match="from 0 to 1"):
        triangle.quantile(95)


def test_a_published_lognormal_has_a_flat_smile():
    truth, x = TrueDensity(np.ones(1), np.array([100.0]), np.array([0.1]), 0.99), np.linspace(40, 220, 2000)
    message = {"x": x.tolist(), "pdf": truth.pdf(x).tolist(), "forward": 100.0, "discount": 0.99, "years": 0.25}
    density = Density.from_message(message)
    np.testing.assert_allclose(density.implied_volatility([75, 100, 130]), 0.2, atol=1e-4)
    assert np.isnan(density.implied_volatility(500))


def test_what_is_no_density_is_refused():
    with pytest.raises(ValueError, match="has no x, pdf"):
        Density.from_message({"type": "no_fit"})
    with pytest.raises(ValueError, match="increasing"):
        Density([1, 1], [1, 1], 1, 1)
    with pytest.raises(ValueError, match="not negative"):
        Density([1, 2], [1, -1], 1, 1)
