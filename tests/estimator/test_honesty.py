import numpy as np
import pytest

from benchmarks.study import streams, tracking
from benchmarks.study.design import PROBABILITIES, TRUTH, Design
from despd_stream import Chain, FitOptions, fit
from despd_stream.sources.synthetic.quotes import RATE
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.estimator.chains import changed, distance, make, peaks, quoted

HOUR = 1 / (365 * 24)


def coverage(fits, truth):
    """The lowest of the three percentiles', among the fits that are ok."""
    lower, upper = np.transpose([f.quantile_band(PROBABILITIES) for f in fits if f.status == "ok"], (1, 0, 2))
    true = truth.quantile(PROBABILITIES)
    return ((lower <= true) & (true <= upper)).mean(axis=0).min()


def noisy(times, seed):
    """Tight quotes whose mids stray by so many half-spreads."""
    chain, truth = make(seed=seed)
    price = truth.price(chain.strike, chain.is_call)
    half = 0.025 + 0.002 * price
    mid = price + times * half * np.random.default_rng(seed).uniform(-1, 1, len(price))
    return changed(chain, bid=np.maximum(mid - half, 0), ask=np.maximum(mid + half, 0.05)), truth


@pytest.mark.parametrize("design", [Design(7, "wide", 1.0), Design(23, "tight", 1.0, hide_tails=True)], ids=str)
def test_bands_cover_with_seven_strikes_and_with_hidden_tails(design):
    fits = [fit(design.quoted(price)) for price in design.draw(400)]
    assert np.mean([result.status == "ok" for result in fits]) > 0.7
    assert coverage(fits, TRUTH) >= 0.9


def test_the_error_of_a_percentile_far_beyond_the_strikes_covers_the_extrapolation():
    truth = TrueDensity(np.array([0.9, 0.1]), np.array([20.0, 66.0]), np.array([0.45, 0.5]), 1.0)
    result = fit(quoted(truth, np.arange(5.0, 66, 2.5), years=1.0))
    error = result.quantile_se([0.5, 0.99])
    assert result.quantile(0.99) > 90
    assert abs(result.quantile(0.99) - truth.quantile(0.99)) < 1.96 * error[1]
    assert error[1] > 10 * error[0]
    assert np.isfinite(result.quantile_se([0, 1e-12, 1 - 1e-12, 1])).all()


def test_five_tight_strikes_are_ok_and_five_wide_ones_are_not():
    truth = TrueDensity.skewed(5000.0, 0.08, 0.15, RATE)
    chain = quoted(truth, np.arange(4450.0, 5400, 230), 0.08)
    tight, wide = fit(chain), fit(changed(chain, bid=np.maximum(chain.bid - 15, 0.05), ask=chain.ask + 15))
    assert (tight.status, wide.status) == ("ok", "degraded")
    assert coverage([tight], truth) == 1


def test_quotes_that_contradict_each_other_slightly_are_ok_with_errors_to_match():
    fits = [fit(noisy(2.5, seed)[0]) for seed in range(20)]
    assert np.mean([result.status == "ok" for result in fits]) >= 0.9
    assert max(result.inside for result in fits) < 0.8
    assert "seem to lag the market" in fits[0].warnings[0]
    assert coverage(fits, make()[1]) >= 0.9
    assert fit(noisy(30, 0)[0]).status == "degraded"


def test_mid_prices_alone_can_be_ok():
    chain, truth = make(years=8 * HOUR)
    mid = (chain.bid + chain.ask) / 2
    result = fit(changed(chain, bid=mid, ask=mid, tick=0.05))
    assert result.status == "ok"
    assert distance(result, truth) < 0.05


@pytest.mark.parametrize("tick", [0.05, None])
def test_an_ask_copied_into_empty_bids_does_not_inflate_the_moments(tick):
    truth = TrueDensity.skewed(5800.0, HOUR, 0.15, RATE)
    chain = changed(quoted(truth, np.arange(5500.0, 6101, 5), HOUR), tick=tick)
    result, clean = fit(changed(chain, bid=np.where(chain.bid > 0, chain.bid, chain.ask))), fit(chain)
    assert result.counts["locked"] > 100
    assert result.sd == pytest.approx(truth.sd, rel=0.03)
    assert result.kurtosis == pytest.approx(clean.kurtosis, rel=0.05)


def test_a_peak_that_the_quotes_do_not_demand_is_levelled():
    truth = TrueDensity(np.array([0.3, 0.7]), np.array([4815.0, 5070.0]), np.array([0.02, 0.016]), 1.0)
    strikes = np.arange(4400.0, 5500, 40)
    price = truth.price(np.tile(strikes, 2), np.arange(2 * len(strikes)) < len(strikes))
    free = levelled = 0
    for seed in range(40):
        mid = price + np.random.default_rng(seed).uniform(-1, 1, len(price))
        chain = changed(quoted(truth, strikes), bid=np.maximum(mid - 1, 0), ask=mid + 1)
        free += peaks(fit(chain, options=FitOptions(falling_tails=False))) > 1
        levelled += peaks(fit(chain)) > 1
    assert free >= 5
    assert levelled <= 1


def test_a_few_tight_quotes_that_contradict_each_other_among_wide_ones_grow_no_peaks():
    truth = TrueDensity.skewed(17000.0, 0.08, 0.2, RATE)
    strike, is_call = np.repeat(np.arange(13500.0, 19500, 100), 2), np.arange(120) % 2 == 0
    price, time_value = truth.price(strike, is_call), truth.price(strike, strike > truth.forward)
    free, fits = 0, []
    for random in map(np.random.default_rng, range(20)):
        is_tight = (random.random(120) < 0.3) & (price == time_value)
        half = np.where(is_tight, 0.1 + 0.002 * price, 2 + 0.1 * time_value + 0.01 * price)
        mid = price + np.where(is_tight, 0.03 * (time_value + 20), 0.4 * half) * random.normal(size=120)
        chain = Chain(strike, is_call, np.maximum(mid - half, 0), np.maximum(mid + half, 0.05), 0.08)
        free += peaks(fit(chain, options=FitOptions(falling_tails=False))) > 1
        fits.append(fit(chain))
    assert free >= 5
    assert {peaks(result) for result in fits if result.status == "ok"} == {1}


def test_two_peaks_are_kept_but_doubted_where_wide_quotes_would_allow_quite_another_shape():
    truth = TrueDensity(np.array([0.5, 0.5]), np.array([22.0, 55.0]), np.array([0.25, 0.08]), 1.0)
    strike = np.arange(15.0, 76, 2.5)
    price = truth.price(strike, True)
    half = 0.2 + 0.2 * price
    result = fit(Chain(strike, strike > 0, np.maximum(price - half, 0), price + half, 1.0, discount=1.0))
    assert (peaks(result), result.status) == (2, "degraded")
    assert "neither demand nor rule out the 2 peaks" in " ".join(result.warnings)


def test_bands_cover_in_the_last_hour_of_a_same_day_expiry_with_resting_quotes():
    verdicts = {True: [], False: []}
    for seed in range(2):
        for seconds, remember, verdict in tracking.follow(list(streams.same_day(seed, step_seconds=60))[-90:]):
            if seconds >= streams.SESSION_SECONDS - 3600 and verdict.is_ok:
                verdicts[remember].append(verdict.covered)
    for covered in verdicts.values():
        assert len(covered) > 90
        assert np.mean(covered, axis=0).min() >= 0.9


@pytest.mark.parametrize(("crash", "doubts"), [(0.03, set()), (0.065, {"beyond_strikes"})])
def test_a_second_peak_beyond_the_strikes_is_noted_and_no_percentile_may_rest_on_it(crash, doubts):
    truth = TrueDensity(np.array([crash, 1 - crash]), np.array([15.0, 100.0]), np.array([0.3, 0.25]), 1.0)
    strike = np.repeat(np.arange(25.0, 220.0, 5.0), 2)
    is_call = np.arange(len(strike)) % 2 == 0
    price = truth.price(strike, is_call)
    result = fit(Chain(strike, is_call, np.maximum(price - 0.03, 0), price + 0.03, years=0.4))
    assert result.quantile(0.05) > 25 - 0.25 * result.sd
    assert result.doubts == doubts
    assert "a second peak lies beyond the strikes, so its shape is extrapolated" in result.warnings


@pytest.mark.parametrize(("every", "status"), [(10, "ok"), (2, "degraded")])
def test_a_book_with_many_crossed_quotes_is_degraded_although_the_others_agree(every, status):
    chain = make()[0]
    result = fit(changed(chain, bid=np.where(np.arange(len(chain)) % every == 0, chain.ask + 1, chain.bid)))
    assert result.status == status
    assert any("are crossed" in warning for warning in result.warnings) == (status == "degraded")
