import numpy as np
import pytest

from benchmarks.study.design import Design
from despd_stream import FitOptions, fit
from despd_stream.estimator import reference, rounding
from despd_stream.estimator.quotes.parity import read
from despd_stream.estimator.solver import linear, pricing, support
from despd_stream.estimator.solver.pricing import WeightedRows, pool
from tests.estimator.chains import BODY, changed, make

SUPPORTS = {
    "adaptive": lambda quotes: support.adaptive_support(quotes, 5000.0, 180.0, (0.0, 0.0)),
    "adaptive down to zero": lambda quotes: support.adaptive_support(quotes, 5000.0, 1800.0, (0.0, 0.0)),
    "uniform": lambda quotes: support.uniform_support(quotes, 5000.0, 180.0, 60),
    "gauss_legendre": lambda quotes: support.gauss_legendre_support(quotes, 5000.0, 180.0, 120),
}


@pytest.fixture(params=SUPPORTS)
def model(request):
    random = np.random.default_rng(1)
    nodes = SUPPORTS[request.param](read(make()[0], None)[0])
    beyond_and_on_nodes = [nodes.x[0] - 5, nodes.x[0], nodes.x[17], nodes.x[-1], nodes.x[-1] + 5]
    strike = np.sort(np.r_[random.uniform(-1500, 900, 60), beyond_and_on_nodes])
    is_call = random.random(len(strike)) < 0.5
    eta = -np.abs(nodes.position) + random.normal(0, 0.2, len(nodes.position))
    return (
        nodes,
        pricing.place_payoffs(nodes, strike, is_call * 1.0),
        reference.payoff_matrix(nodes, strike, is_call),
        eta,
    )


def prices_and_jacobian(nodes, payoffs, eta):
    values = pricing.density_at_nodes(nodes, eta)
    prices = pricing.model_prices(nodes, payoffs, values)
    return prices, pricing.price_jacobian(nodes, payoffs, values, prices, np.ones(len(prices))).T


def test_running_sums_equal_the_dense_reference(model):
    nodes, payoffs, dense, eta = model
    prices, jacobian = prices_and_jacobian(nodes, payoffs, eta)
    np.testing.assert_allclose(prices, dense @ reference.density(nodes, eta), atol=1e-8)
    np.testing.assert_allclose(jacobian, reference.jacobian(nodes, dense, eta), atol=1e-8)


def test_jacobian_and_mean_gradient_match_finite_differences(model):
    nodes, payoffs, _, eta = model

    def prices_and_mean(at):
        return np.r_[prices_and_jacobian(nodes, payoffs, at)[0], pricing.density_at_nodes(nodes, at) @ nodes.moment]

    numeric = [(prices_and_mean(eta + step) - prices_and_mean(eta - step)) / 2e-5 for step in 1e-5 * np.eye(len(eta))]
    mean_gradient = pricing.sum_gradient(nodes, pricing.density_at_nodes(nodes, eta), nodes.mass, nodes.moment)
    analytic = np.c_[prices_and_jacobian(nodes, payoffs, eta)[1].T, mean_gradient]
    np.testing.assert_allclose(analytic, numeric, atol=1e-5)


def test_pooled_rows_give_the_same_normal_equations(model):
    nodes, _, _, eta = model
    random = np.random.default_rng(2)
    strike = np.sort(random.choice(np.arange(-900.0, 600.0, 50.0), 70))
    payoffs = pricing.place_payoffs(nodes, strike, 1.0 * (random.random(70) < 0.5))
    values = pricing.density_at_nodes(nodes, eta)
    scale = random.uniform(0.5, 20, 70) * (random.random(70) < 0.8)
    whole = WeightedRows(
        payoffs, pricing.model_prices(nodes, payoffs, values), scale, random.normal(size=70), 3.0, -2.0
    )

    def equations(rows):
        jacobian = pricing.price_jacobian(nodes, rows.payoffs, values, rows.mu, rows.scale)
        mean = pricing.sum_gradient(nodes, values, nodes.mass, nodes.moment)
        information = jacobian @ jacobian.T + rows.of_mean * np.outer(mean, mean)
        return np.c_[information, jacobian @ rows.residuals + rows.mean_pull * mean]

    assert len(pool(whole).mu) < 45
    np.testing.assert_allclose(equations(pool(whole)), equations(whole), rtol=1e-8, atol=1e-6)


def test_rounding_keeps_the_digits_asked_for():
    values = np.array([0.0, 1.23456e-12, 0.0123456, 0.999996, 12.3456, 123456.7, 0.0, 5.55556e-5])
    expected = [0.0, 1.235e-12, 0.01235, 1.0, 12.35, 123457.0, 0.0, 5.556e-5]
    assert rounding.round_significant(values, 4).tolist() == expected
    assert rounding.round_nodes(np.array([0.0, 4999.123456, 4999.654321]), 3).tolist() == [0.0, 4999.123, 4999.654]


@pytest.mark.parametrize("size", [1, 5, 6, 40])
def test_small_linear_algebra_equals_numpy(size):
    rows = np.random.default_rng(size).normal(size=(size, 99))
    np.testing.assert_allclose(linear.gram(rows), rows @ rows.T, atol=1e-10)
    factor = linear.cholesky(rows @ rows.T)
    np.testing.assert_allclose(rows @ rows.T @ linear.solve_with(factor, rows[:, 0].copy()), rows[:, 0], atol=1e-10)
    np.testing.assert_allclose(linear.invert(factor), np.linalg.inv(rows @ rows.T), atol=1e-10)
    assert linear.median(rows[0].copy()) == np.median(rows[0])
    assert np.isnan(linear.invert(linear.cholesky(-np.eye(size)))).any()


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("weights", ["none", "ratio", "spread", "ar1"])
@pytest.mark.parametrize("kind", ["uniform", "gauss_legendre"])
def test_paper_preset_is_a_fixed_point_of_the_papers_equations(kind, weights, order):
    design = Design(23, "tight", 1.0)
    chain = changed(design.quoted(design.draw(1)[0]), forward=None)
    result = fit(
        chain, options=FitOptions(preset="paper", support=kind, nodes=80, weights=weights, penalty_order=order)
    )
    nodes, observations = result._estimate.problem.support, result._estimate.problem.observations
    payoffs, half_spread = (
        reference.payoff_matrix(nodes, observations.strike, chain.is_call),
        (chain.ask - chain.bid) / 2,
    )
    fitted = payoffs @ reference.density(nodes, result.eta)
    noise = {"none": np.ones(23), "ratio": np.sqrt(np.maximum(fitted, half_spread) / chain.strike)}.get(
        weights, half_spread
    )
    correlation = result.rho ** np.abs(np.subtract.outer(np.arange(23), np.arange(23)))
    weight_matrix = np.linalg.inv(np.outer(noise, noise) * correlation)

    following, ed, smoothing, covariance = reference.iterate(
        nodes, payoffs, result.eta, (chain.bid + chain.ask) / 2, weight_matrix, result.lambda_, order
    )

    assert result.converged
    assert np.abs(reference.density(nodes, following) - result.values).max() < 0.01 * result.values.max()
    assert result.ed == pytest.approx(ed, abs=0.05)
    assert result.lambda_ == pytest.approx(smoothing, rel=0.15)
    gradient = reference.jacobian(nodes, payoffs, result.eta)
    reach = 1.96 * np.sqrt(np.diag(gradient @ covariance @ gradient.T))
    upper = result.price_band(chain.strike, False)[1]
    np.testing.assert_allclose(upper - result.price(chain.strike, False), reach, rtol=0.05)


def test_a_short_step_that_ends_a_fit_leaves_nothing_for_another():
    (chain, truth), wider = make(), make(volatility=0.1503)[1]
    rise = wider.price(chain.strike, chain.is_call) - truth.price(chain.strike, chain.is_call)
    later = changed(chain, bid=chain.bid + rise * (chain.bid > 0), ask=chain.ask + rise)
    once = fit(later, fit(chain))
    twice = fit(later, once)
    assert once.iterations == 1
    assert (np.abs(once.quantile(BODY) - twice.quantile(BODY)) < 0.1 * twice.quantile_se(BODY)).all()
    assert np.abs(once.quantile(BODY) - fit(chain).quantile(BODY)).max() > 0.5 * once.quantile_se(BODY).min()


def test_the_summary_holds_the_fits_own_figures_rounded():
    result = fit(make()[0])
    summary = result.summary(BODY)
    assert np.array_equal(summary.quantiles, result.quantile(BODY))
    np.testing.assert_allclose([summary.x, summary.pdf], [result.x, result.values], rtol=1e-7)
    np.testing.assert_allclose([summary.lower, summary.upper], result.pdf_band(), rtol=1e-3)
