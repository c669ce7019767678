import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.study.design import PROBABILITIES, TRUTH, Design, rise
from despd_stream import Chain, FitOptions, NoFitError, fit
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.estimator.chains import changed, distance, make, peaks, quoted

MINUTE = 1 / (365 * 1440)


@pytest.mark.parametrize("years", [120 * MINUTE, 1 / 365, 0.08, 1, 5])
def test_a_known_density_is_recovered_from_hours_to_years(years):
    chain, truth = make(years=years)
    result = fit(chain)
    assert (result.status, result.warnings, result.converged, result.warm) == ("ok", (), True, False)
    assert distance(result, truth) < 0.03
    assert result.inside >= 0.95
    assert result.mean == result.forward == pytest.approx(truth.forward, abs=0.005 * truth.sd)
    assert result.discount == pytest.approx(truth.discount, abs=1e-3)
    assert peaks(result) == 1


def test_five_minutes_before_expiry_gives_a_density_that_is_marked_thin():
    truth = TrueDensity.skewed(5001.0, 5 * MINUTE, 0.15, 0.04)
    result = fit(quoted(truth, np.arange(4900.0, 5100, 5), years=5 * MINUTE))
    assert result.status == "degraded"
    assert "percentile uncertain" in result.warnings[0]
    assert result.forward == pytest.approx(5001, abs=0.1)
    assert result.sd == pytest.approx(truth.sd, rel=0.3)


@pytest.mark.parametrize(
    ("weights", "means"), [([0.45, 0.55], [4800, 5150]), ([0.06, 0.94], [4350, 5040]), ([0.93, 0.07], [4960, 5550])]
)
def test_two_peaks_before_an_event_are_kept(weights, means):
    truth = TrueDensity(np.array(weights), np.array(means, float), np.array([0.015, 0.012]), 1.0)
    result = fit(quoted(truth, np.arange(4000.0, 6000, 10)))
    assert peaks(result) == 2
    assert np.abs(result.pdf(result.x) - truth.pdf(result.x)).max() < 0.06 * result.values.max()


def test_a_small_peak_far_up_the_tail_is_found_cold_and_warm():
    truth = TrueDensity(np.array([0.93, 0.07]), np.array([4930.0, 5920.0]), np.array([0.008, 0.02]), 1.0)
    chain = quoted(truth, np.arange(4000.0, 7000, 10))
    cold = fit(chain)
    for result in (cold, fit(chain, cold)):
        assert result.inside > 0.95
        assert result.probability(above=5500) == pytest.approx(0.07, abs=0.003)


def test_options_in_the_place_of_the_previous_fit_are_named_as_such():
    with pytest.raises(TypeError, match="options go in options="):
        fit(make()[0], FitOptions())


@pytest.mark.parametrize("seed", range(5))
def test_tails_keep_decaying_even_under_a_shelf_of_minimum_bids(seed):
    chain, _ = make(seed=seed)
    shelf = (chain.bid == 0) & ~chain.is_call
    result = fit(changed(chain, bid=np.where(shelf, 0.05, chain.bid), ask=np.where(shelf, 0.1, chain.ask)))
    low, high = result.quantile([0.005, 0.995])
    assert shelf.any()
    assert (np.diff(result.values[result.x < low]) > 0).all()
    assert (np.diff(result.values[result.x > high]) <= 0).all()


def test_zero_bids_only_cap_the_price_unless_asked_to_count():
    chain, truth = make()
    wide = changed(chain, ask=np.where(chain.bid == 0, 1.0, chain.ask))
    lowest = chain.strike.min()
    assert fit(wide).price(lowest, False) < truth.price(lowest, False) + 0.05
    as_prices = FitOptions(zero_bids_as_bounds=False)
    assert fit(wide, options=as_prices).price(lowest, False) > fit(wide).price(lowest, False)


@pytest.mark.parametrize("years", [0.08, 5])
def test_a_given_forward_and_discount_are_kept(years):
    chain, truth = make(years=years)
    result = fit(changed(chain, forward=truth.forward - 0.01, discount=truth.discount))
    assert (result.forward, result.discount) == (truth.forward - 0.01, truth.discount)
    assert result.mean == pytest.approx(result.forward, abs=1e-8)
    assert result.x[0] >= 0


def test_order_and_units_of_the_quotes_do_not_matter():
    chain, _ = make()
    shuffled = changed(chain, np.random.default_rng(0).permutation(len(chain)))
    small = changed(chain, strike=chain.strike / 1000, bid=chain.bid / 1000, ask=chain.ask / 1000)
    assert distance(fit(shuffled), fit(chain)) < 1e-6
    assert 1000 * fit(small).quantile(0.05) == pytest.approx(fit(chain).quantile(0.05), abs=1e-3)


def test_a_warm_refit_is_short_and_agrees_with_a_cold_one():
    chain, _ = make(forward=5003.0, seed=1)
    warm, cold = fit(chain, previous=fit(make()[0])), fit(chain)
    assert warm.warm
    assert warm.iterations <= 3 < cold.iterations
    assert distance(warm, cold) < 0.005


@pytest.mark.parametrize("shock", [{"forward": 4750.0}, {"forward": 5250.0}, {"volatility": 0.3}, {"years": 0.001}])
def test_a_gap_or_doubled_volatility_recovers_in_one_snapshot(shock):
    chain, truth = make(**shock)
    result = fit(chain, previous=fit(make()[0]))
    assert result.status == "ok"
    assert distance(result, truth) < 0.03


def test_a_thin_chain_gives_the_same_density_whatever_came_before():
    chain, truth = make(years=1 / 365 / 24 / 30)
    thin = quoted(truth, np.arange(4980.0, 5021.0, 5.0), chain.years)
    result = fit(thin, previous=fit(chain))
    assert (result.warm, result.status) == (False, "degraded")
    assert distance(result, fit(thin)) == 0


def test_a_misleading_warm_start_falls_back_to_a_cold_one():
    chain, truth = make()
    position = fit(chain).warm_start.position
    result = fit(chain, previous=WarmStart(position, -40 * np.abs(position - 6), 1e9))
    assert (result.warm, result.status) == (False, "ok")
    assert distance(result, truth) < 0.02


def test_a_stored_warm_start_or_pickled_fit_gives_the_same_refit():
    first, (chain, _) = fit(make()[0]), make(seed=1)
    stored = json.loads(json.dumps(first.warm_start.to_dict()))
    for previous in (WarmStart.from_dict(stored), pickle.loads(pickle.dumps(first))):
        assert np.array_equal(fit(chain, previous).values, fit(chain, first).values)
    with pytest.raises(ValueError, match="version 2"):
        WarmStart.from_dict(stored | {"v": 2})
    with pytest.raises(ValueError, match="positive lambda"):
        WarmStart.from_dict(stored | {"lambda": -1})


@pytest.mark.parametrize(("spreads", "limit"), [("wide", 0.063), ("tight", 0.040)])
def test_the_papers_simulation_is_accurate_and_its_bands_cover(spreads, limit):
    design = Design(23, spreads, 1.0)
    fits = [fit(design.quoted(price)) for price in design.draw(1000)]
    lower, upper = np.array([result.quantile_band(PROBABILITIES) for result in fits]).transpose(1, 0, 2)
    truth = TRUTH.quantile(PROBABILITIES)
    assert np.median([rise(result) for result in fits]) <= limit
    assert ((lower <= truth) & (truth <= upper)).mean(axis=0).min() >= 0.88
    levels = np.array([470.0, 490, 500, 510])
    bands = np.array([result.pdf_band(levels) for result in fits[:200]])
    assert ((bands[:, 0] <= TRUTH.pdf(levels)) & (TRUTH.pdf(levels) <= bands[:, 1])).mean() >= 0.8


def test_standardised_residuals_follow_the_chains_order_and_have_unit_scale():
    chain, truth = make(strikes=200)
    price = truth.price(chain.strike, chain.is_call) + np.random.default_rng(0).uniform(-0.1, 0.1, len(chain))
    chain = changed(chain, price > 0.2, bid=price - 0.1, ask=price + 0.1)
    result = fit(chain)
    miss = (chain.bid + chain.ask) / 2 - result.price(chain.strike, chain.is_call)
    assert np.corrcoef(miss, result.residuals)[0, 1] > 0.999
    assert result.residuals.std() == pytest.approx(1, abs=0.1)


@given(
    years=st.floats(-4, 0.7).map(lambda power: 10**power),
    volatility=st.floats(0.05, 0.5),
    strikes=st.integers(8, 120),
    noise=st.sampled_from([0, 0.02, 0.3]),
    seed=st.integers(0, 1000),
    preset=st.sampled_from(["default", "paper"]),
)
def test_every_fit_is_free_of_arbitrage(years, volatility, strikes, noise, seed, preset):
    chain, _ = make(years=years, volatility=volatility, strikes=strikes, seed=seed)
    factor = np.exp(np.random.default_rng(seed).normal(0, noise, len(chain)))
    options = FitOptions(preset=preset, nodes=40)
    result = fit(changed(chain, bid=chain.bid * factor, ask=chain.ask * factor), options=options)
    strike = np.linspace(result.x[0] - 1, result.x[-1] + 1, 400)
    call, put = result.price(strike, True), result.price(strike, False)
    slope, rounding = np.diff(call) / np.diff(strike), 1e-9

    assert result.values.min() >= 0
    assert np.trapezoid(result.values, result.x) == pytest.approx(1)
    assert min(call.min(), put.min()) >= 0
    assert (slope <= 0).all() and (slope >= -result.discount - rounding).all()
    assert (np.diff(slope) >= -rounding).all()
    np.testing.assert_allclose(call - put, result.discount * (result.forward - strike), atol=1e-9 * strike[-1])


NUMBERS = st.one_of(st.floats(0, 200), st.floats(), st.sampled_from([0.0, 1.0, 100.0]))


@given(st.lists(st.tuples(NUMBERS, st.booleans(), NUMBERS, NUMBERS), max_size=60))
def test_arbitrary_numbers_give_a_reason_or_a_finite_density(rows):
    strike, is_call, bid, spread = np.array(rows).reshape(-1, 4).T
    with np.errstate(all="ignore"):
        chain = Chain(strike, is_call, bid, bid + spread, 0.1)
    try:
        result = fit(chain)
    except NoFitError as error:
        assert len(str(error)) > 20
    else:
        figures = [result.sd, result.kurtosis, result.lambda_, result.ed, *result.quantile_se([0.01, 0.99])]
        assert np.isfinite(np.r_[figures, result.values, result.x]).all()
