import numpy as np
import pytest

from benchmarks.study import stale
from despd_stream import Chain, FitOptions, NoFitError, fit
from despd_stream.estimator.quotes.parity import read
from despd_stream.sources.synthetic.quotes import RATE
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.estimator.chains import changed, distance, make, quoted


@pytest.mark.parametrize("pattern", stale.PATTERNS)
def test_quotes_left_over_from_another_level_barely_move_the_corridor(pattern):
    assert np.median(stale.percentile_moves(stale.PATTERNS[pattern], draws=15)) < 0.05


def test_unusable_and_absurd_quotes_are_counted_and_change_nothing():
    chain, _ = make()
    strike, bid, ask = chain.strike.copy(), chain.bid.copy(), chain.ask.copy()
    strike[50], bid[52], ask[54] = np.nan, -1, np.inf
    ask[56], ask[57] = 0, np.nan
    bid[58], bid[60] = ask[58] + 1, ask[60]
    for row, factor in ((125, 100), (131, 0.01)):
        bid[row], ask[row] = factor * bid[row], factor * ask[row]

    result = fit(changed(chain, strike=strike, bid=bid, ask=ask))

    assert result.counts.items() >= {"invalid": 3, "no_ask": 2, "crossed": 1, "locked": 1, "outlier": 2}.items()
    assert result.counts["used"] == len(chain) - 8
    assert np.flatnonzero(result.weights == 0).tolist() == [50, 52, 54, 56, 57, 58, 125, 131]
    assert result.status == "ok"
    assert distance(result, fit(chain)) < 0.005


@pytest.mark.parametrize("side", ["calls", "puts", "out of the money", "alternate strikes"])
def test_the_forward_is_estimated_within_the_fit_without_parity(side):
    chain, truth = make()
    keep = {
        "calls": chain.is_call,
        "puts": ~chain.is_call,
        "out of the money": chain.is_call == (chain.strike > truth.forward),
        "alternate strikes": chain.is_call == (np.arange(len(chain)) % 2 == 0),
    }[side]
    result = fit(changed(chain, keep), options=FitOptions(rate=0.04))
    assert read(changed(chain, keep), None)[2].pairs == 0
    assert result.status == "ok"
    assert result.forward == pytest.approx(truth.forward, abs=0.01 * truth.sd)
    assert distance(result, truth) < 0.08


def test_an_assumed_interest_rate_is_stated_and_harmless_out_of_the_money():
    chain, truth = make(years=1.0)
    result = fit(changed(chain, chain.is_call == (chain.strike > truth.forward)))
    assert result.status == "ok"
    assert "interest rate of 2.5% is assumed" in result.warnings[0]


@pytest.mark.parametrize(("calls", "p"), [(True, 0.05), (False, 0.95)])
def test_an_assumed_interest_rate_casts_doubt_on_the_side_that_is_in_the_money(calls, p):
    chain, truth = make(years=1.0)
    one_side = changed(chain, chain.is_call == calls)
    assumed, given = fit(one_side), fit(one_side, options=FitOptions(rate=RATE))
    assert (assumed.status, given.status) == ("degraded", "ok")
    assert "give the rate" in assumed.warnings[-1]
    assert abs(assumed.quantile(p) - truth.quantile(p)) < 2 * assumed.quantile_se(p)
    assert given.quantile_se(p) < assumed.quantile_se(p) / 4


def test_a_fit_that_bends_to_a_whole_stale_wing_is_degraded():
    strikes = np.arange(3000.0, 6500, 25)
    fresh, earlier = (quoted(TrueDensity.skewed(level, 0.08, 0.18, RATE), strikes, 0.08) for level in (5000.0, 5060.0))
    wing = fresh.strike < 4600
    result = fit(changed(fresh, bid=np.where(wing, earlier.bid, fresh.bid), ask=np.where(wing, earlier.ask, fresh.ask)))
    assert result.status == "degraded"
    assert "may cause the several peaks" in " ".join(result.warnings)


def test_a_corridor_that_ends_far_past_the_strikes_is_degraded():
    truth = TrueDensity(np.array([0.93, 0.07]), np.array([5070.0, 4060.0]), np.array([0.008, 0.02]), 1.0)
    result = fit(quoted(truth, np.arange(4500.0, 5500, 10)))
    assert result.status == "degraded"
    assert "past the strikes" in " ".join(result.warnings)


def test_out_of_the_money_calls_alone_say_that_the_forward_is_missing():
    chain, truth = make()
    calls = changed(chain, chain.is_call & (chain.strike > truth.forward))
    with pytest.raises(NoFitError, match="forward cannot be found"):
        fit(calls)
    assert "beyond the quoted strikes" in " ".join(fit(changed(calls, forward=truth.forward)).warnings)


def test_a_chain_too_thin_or_in_the_wrong_units_gives_the_reason():
    chain, _ = make()
    with pytest.raises(NoFitError, match="0 of 0 have a bid"):
        fit(Chain([], [], [], [], 0.1))
    with pytest.raises(NoFitError, match="2 of 2 have a bid"):
        fit(changed(chain, [50, 130]))
    with pytest.raises(NoFitError, match="prices move by 997 for each unit of strike"):
        fit(changed(chain, strike=chain.strike / 1000))


def test_doubtful_fits_are_degraded_with_the_cause():
    chain, truth = make()
    factor = np.exp(np.random.default_rng(0).normal(0, 0.1, len(chain)))
    near = np.abs(chain.strike - truth.forward) < 0.3 * truth.sd
    cases = {
        "did not converge": fit(chain, options=FitOptions(max_iterations=2)),
        "repriced inside bid/ask": fit(changed(chain, bid=chain.bid * factor, ask=chain.ask * factor)),
        "very few quotes": fit(changed(chain, np.arange(len(chain)) % 20 == 10), options=FitOptions(preset="paper")),
        "beyond the quoted strikes": fit(changed(chain, near)),
        "percentile uncertain": fit(changed(chain, near, bid=chain.bid - 15, ask=chain.ask + 15)),
        "too wide": fit(changed(chain, bid=np.maximum(chain.bid - 30, 0), ask=chain.ask + 30)),
    }
    for cause, result in cases.items():
        assert result.status == "degraded"
        assert cause in " ".join(result.warnings)
    assert fit(changed(chain, forward=truth.forward + truth.sd)).status == "degraded"


def test_a_few_quotes_that_stay_stale_are_looked_into_once():
    chain, _ = make()
    factor = np.where(np.isin(np.arange(len(chain)), [114, 117, 120, 123, 126, 132]), 1.5, 1)
    dirty = changed(chain, bid=chain.bid * factor, ask=chain.ask * factor)
    first = fit(dirty, previous=fit(chain))
    second = fit(dirty, previous=first)
    assert (first.warm, second.warm) == (False, True)
    assert second.counts["outlier"] == 6
    assert distance(second, fit(chain)) < 0.005
