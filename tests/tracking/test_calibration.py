import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.calibration import CONTRACTS, SIGNIFICANCE, simulate_calibration
from despd_stream.tracking.calibration import berkowitz, calibrate, kolmogorov_smirnov
from despd_stream.tracking.forecast import Forecast
from despd_stream.tracking.wording import describe_backtest
from tests.tracking.builders import final_pits, normal_fit


@pytest.mark.parametrize("count", [5, 12, 40, 500])
@pytest.mark.parametrize("power", [1.0, 1.3, 3.0])
def test_kolmogorov_smirnov_matches_the_exact_distribution(count, power):
    z = np.random.default_rng(count).uniform(size=count) ** power
    exact = stats.kstest(z, "uniform", method="exact")

    distance, p_value = kolmogorov_smirnov(z)

    assert distance == pytest.approx(exact.statistic)
    assert p_value == pytest.approx(exact.pvalue, abs=0.007)


@pytest.mark.parametrize(("mean", "sd", "rho"), [(0, 1, 0), (0.4, 1, 0), (0, 1.5, 0), (0, 1, 0.7), (0, 1, -0.5)])
def test_berkowitz_matches_a_likelihood_maximised_numerically(mean, sd, rho):
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    sample = stats.multivariate_normal(np.full(60, mean), sd**2 * rho**lags).rvs(random_state=1)

    def deviance(guess):
        covariance = np.exp(guess[1]) * np.tanh(guess[2]) ** lags
        return -2 * stats.multivariate_normal.logpdf(sample, np.full(60, guess[0]), covariance)

    expected = deviance([0, 0, 0]) - optimize.minimize(deviance, [0, 0, 0]).fun
    assert berkowitz(sample) == pytest.approx((expected, stats.chi2.sf(expected, 3)), abs=2e-3)


def test_tiny_sample_gives_coverage_but_no_tests():
    result = calibrate(final_pits([0.5, 0.99, 0.01, 0.3]))

    assert (result.count, result.coverage, result.expected_coverage) == (4, 0.5, 0.9)
    assert result.ks_p_value is None and result.berkowitz_p_value is None
    assert "too small" in result.warnings[0]


def test_tests_use_only_forecasts_that_do_not_overlap():
    z = np.random.default_rng(0).uniform(size=40)

    assert calibrate(final_pits(z, horizon_days=7)).warnings == []
    result = calibrate(final_pits(z, horizon_days=30))
    assert (result.count, result.independent, result.conclusion) == (40, 8, "too_few")
    assert result.ks_p_value == pytest.approx(stats.kstest(z[::5], "uniform").pvalue)


@pytest.mark.parametrize(
    ("mean", "spread", "conclusion", "words"),
    [
        (0, 1, "consistent", "looked about 7 days ahead"),
        (0, 0.6, "too_wide", "varied 0.60 times"),
        (0, 1.5, "too_narrow", "varied 1.49 times"),
        (0.6, 1, "too_low", "0.60 standard deviations above"),
        (-0.6, 1, "too_high", "0.60 standard deviations below"),
    ],
)
def test_verdict_names_the_fault(mean, spread, conclusion, words):
    scores = np.random.default_rng(1).permutation(stats.norm.ppf((np.arange(100) + 0.5) / 100))
    z = stats.norm.cdf(mean + spread * scores)

    result = calibrate(final_pits(z))

    assert (result.conclusion, words in describe_backtest(result)[-1]) == (conclusion, True)
    assert (result.misses_below, result.misses_above) == (sum(z < 0.05), sum(z > 0.95))


def test_verdict_on_a_small_sample_says_how_many_misses_it_cannot_rule_out():
    result = calibrate(final_pits(np.random.default_rng(1).permutation((np.arange(40) + 0.5) / 40)))

    assert result.conclusion == "consistent"
    assert result.verdict.endswith("2.8% to 23.7% of outcomes outside the corridor, where its percentiles say 10%.")


def test_risk_aversion_of_the_investors_is_recovered_with_its_interval():
    density = normal_fit(sd=250)
    forecast = Forecast("week", 0, (5, 95), density.x.tolist(), density.values.tolist(), density.forward)
    outcomes = density.real_world(4).quantile((np.arange(400) + 0.5) / 400)
    pits = final_pits([forecast.z(outcome) for outcome in outcomes])
    ratios = [{"log_likelihood_ratios": forecast.log_likelihood_ratios(outcome)} for outcome in outcomes]

    result = calibrate(pit.model_copy(update=each) for pit, each in zip(pits, ratios, strict=True))

    # The standard error of γ is 1 / (σ√n), which is 1 here.
    found = result.risk_aversion_low, result.risk_aversion, result.risk_aversion_high
    assert found == pytest.approx((2, 4, 6), abs=0.2)


def test_identical_pits_are_rejected_with_finite_figures():
    result = calibrate(final_pits([1 - 1e-9] * 10))

    assert result.ks_p_value < 1e-6 and result.berkowitz_p_value < 1e-6


def test_contracts_settled_from_their_true_densities_pass_both_tests():
    result = simulate_calibration(volatility_ratio=1.0)

    assert (result.count, result.warnings) == (CONTRACTS, [])
    assert min(result.ks_p_value, result.berkowitz_p_value) > SIGNIFICANCE
    assert result.coverage == pytest.approx(0.9, abs=0.04)


def test_contracts_settled_at_one_and_a_half_times_their_volatility_fail_both_tests():
    result = simulate_calibration(volatility_ratio=1.5)

    assert max(result.ks_p_value, result.berkowitz_p_value) < SIGNIFICANCE
