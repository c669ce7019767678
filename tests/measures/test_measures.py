import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.study.design import TRUE_CURVE, Design
from despd_stream import Chain, Density, DespdError, fit
from despd_stream.measures.common import COMMON, common_measures, with_errors
from despd_stream.measures.curve import Curve, accumulate
from despd_stream.measures.names import KINDS, parse_measure
from despd_stream.measures.reading import read_measures, read_measures_with_errors
from despd_stream.sources.synthetic.truth import TrueDensity

FORWARD, VOLATILITY, YEARS = 5000.0, 0.25, 0.5
SCALE = VOLATILITY * math.sqrt(YEARS)
LOGNORMAL = stats.lognorm(SCALE, scale=FORWARD * math.exp(-(SCALE**2) / 2))
NORMAL = stats.norm.cdf


def l_moment(polynomial):
    return integrate.quad(lambda p: LOGNORMAL.ppf(p) * np.polyval(polynomial, p), 0, 1)[0]


def touch(level):
    distance, sign = abs(math.log(level / FORWARD)) / SCALE, 1 if level < FORWARD else -1
    return NORMAL(-distance + sign * SCALE / 2) + FORWARD / level * NORMAL(-distance - sign * SCALE / 2)


FORMULAS = {
    "p5": lambda: LOGNORMAL.ppf(0.05),
    "p97.5": lambda: LOGNORMAL.ppf(0.975),
    "forward": lambda: FORWARD,
    "sd": LOGNORMAL.std,
    "skewness": lambda: LOGNORMAL.stats("s"),
    "kurtosis": lambda: LOGNORMAL.stats("k") + 3,
    "width": lambda: (LOGNORMAL.ppf(0.95) - LOGNORMAL.ppf(0.05)) / FORWARD,
    "atm_vol": lambda: VOLATILITY,
    "expected_move": lambda: 4 * NORMAL(SCALE / 2) - 2,
    "variance_swap": lambda: VOLATILITY,
    "l_skewness": lambda: l_moment([6, -6, 1]) / l_moment([2, -1]),
    "l_kurtosis": lambda: l_moment([20, -30, 12, -1]) / l_moment([2, -1]),
    "below(-10%)": lambda: LOGNORMAL.cdf(4500),
    "above(6000)": lambda: LOGNORMAL.sf(6000),
    "between(4500, +5%)": lambda: LOGNORMAL.cdf(5250) - LOGNORMAL.cdf(4500),
    "touch(-25%)": lambda: touch(3750),
    "touch(5100)": lambda: touch(5100),
    "shortfall(5)": lambda: NORMAL(stats.norm.ppf(0.05) - SCALE) / 0.05 - 1,
}


def chain_of(truth, strikes, years, half_spread=0.05):
    strike, is_call = np.tile(strikes, 2), np.repeat([True, False], len(strikes))
    price = truth.price(strike, is_call)
    return Chain(strike, is_call, np.maximum(price - half_spread, 0), price + half_spread, years)


@pytest.fixture(scope="module")
def lognormal():
    truth = TrueDensity(np.ones(1), np.array([FORWARD]), np.array([SCALE]), 0.98)
    return fit(chain_of(truth, np.arange(2000.0, 11000.0, 50.0), YEARS))


@pytest.mark.parametrize("name", FORMULAS)
def test_on_a_lognormal_chain_each_measure_is_within_a_hundredth_of_its_formula(lognormal, name):
    assert lognormal.measure(name) == pytest.approx(FORMULAS[name](), rel=0.01)
    assert 0 < lognormal.measure_se(name) < 0.05 * abs(FORMULAS[name]())


def test_every_kind_of_measure_has_a_formula_above():
    assert {parse_measure(name).kind for name in FORMULAS} == set(KINDS)


@pytest.mark.parametrize("name", [*COMMON, "variance_swap", "shortfall(5)"])
def test_the_influence_function_predicts_what_a_small_change_of_the_density_does(name):
    x = np.linspace(1500, 12000, 700)

    def curve(tilt):
        values = LOGNORMAL.pdf(x) * (1 + tilt * np.sin(x / 700))
        cumulative = accumulate(x, values)
        return Curve(x, values, cumulative, Density(x, values, FORWARD, 1).mean, YEARS)

    before, after = curve(0), curve(1e-5)

    def change(gradients):
        return gradients @ (after.values - before.values)

    def common_errors(quoted, count):
        rows, gradients = common_measures(before[:], quoted, count)
        return with_errors(rows, change(gradients))

    fitted = SimpleNamespace(
        _curve_for=lambda _: before, _common_errors=common_errors, _gradient_se=change, bid_range=(0.0, math.inf)
    )
    values, predicted = read_measures_with_errors(fitted, [name])
    assert predicted[name] == pytest.approx(abs(read_measures(after, [name])[name] - values[name]), rel=0.01)


@pytest.mark.parametrize("reach", [1.5, 2.5, 4])
def test_the_errors_of_skewness_and_kurtosis_cover_what_the_strikes_leave_out(reach):
    truth = TrueDensity.skewed(FORWARD, 0.02, 0.2, 0.03)
    x = FORWARD + truth.sd * np.linspace(-14, 10, 3000)
    exact = Density(x, truth.pdf(x), FORWARD, 1.0, 0.02)
    result = fit(chain_of(truth, FORWARD + truth.sd * np.linspace(-reach, reach, 40), 0.02))
    for name in ("skewness", "kurtosis", "l_skewness", "l_kurtosis"):
        assert abs(result.measure(name) - exact.measure(name)) < 1.96 * result.measure_se(name), name
    assert (
        result.measure_se("l_kurtosis") / result.measure("l_kurtosis") < result.measure_se("kurtosis") / result.kurtosis
    )


def test_the_bands_of_the_default_measures_cover_where_few_quotes_leave_lambda_uncertain():
    design, truth, covered = Design(7, "wide", 1.0), TRUE_CURVE.measures(["width", "l_skewness", "l_kurtosis"]), []
    for price in design.draw(300):
        values, errors = fit(design.quoted(price)).measures_with_se(list(truth))
        covered.append([abs(values[name] - truth[name]) < 1.96 * errors[name] for name in truth])
    assert np.mean(covered, axis=0).min() > 0.92


def test_expect_takes_payoffs_of_arrays_or_of_single_numbers(lognormal):
    call = lognormal.price(5200, True) / lognormal.discount
    assert lognormal.expect(lambda s: np.maximum(s - 5200, 0)) == pytest.approx(call, rel=1e-5)
    assert lognormal.expect(lambda s: max(s - 5200, 0)) == pytest.approx(call, rel=1e-5)
    assert lognormal.expect(lambda s: s < 4321) == pytest.approx(lognormal.cdf(4321), abs=2e-4)


def test_power_utility_raises_the_drift_of_a_lognormal_by_the_risk_aversion_times_the_variance(lognormal):
    assert lognormal.real_world(3).mean == pytest.approx(FORWARD * math.exp(3 * SCALE**2), rel=1e-3)
    assert lognormal.real_world(0).values == pytest.approx(lognormal.values)


def test_a_level_at_the_forward_is_surely_touched_and_one_beyond_the_support_never(lognormal):
    assert lognormal.measures(["touch(0%)", "touch(1e7)"]) == pytest.approx({"touch(0%)": 1, "touch(1e7)": 0}, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("l_kurtossis", "Did you mean l_kurtosis"),
        ("cvar", r"Did you mean shortfall\(5\)"),
        ("zzz", "The measures are p5, forward"),
        ("below", r"written as below\(X\)"),
        ("below(-150%)", "not a level above zero"),
        ("between(5,4)", "lower than the second"),
        ("p100", "between 0 and 100"),
    ],
)
def test_a_bad_name_says_how_to_write_it(name, hint):
    with pytest.raises(DespdError, match=hint):
        parse_measure(name)
