import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from benchmarks import memory as measured
from benchmarks.memory import track
from benchmarks.real_chains import FOUR_WEEKS, REAL_DAY, chains
from benchmarks.study import streams
from despd_stream import FitOptions, fit
from despd_stream.estimator.memory import Memory
from despd_stream.sources.synthetic.quotes import RATE, list_contracts
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.estimator.chains import BODY, changed, distance, make, quoted

MONTH, MINUTE = 30 / 365, 1 / (365 * 1440)
TRUTH = TrueDensity.skewed(5000.0, MONTH, 0.15, RATE)
STRIKES = np.unique(list_contracts(TRUTH, 60)[0])


def at(minute, truth=TRUTH, strikes=STRIKES):
    return quoted(truth, strikes, MONTH - minute * MINUTE, seed=minute)


@pytest.fixture(scope="module")
def settled():
    return list(track(map(at, range(20))))[-1]


def test_the_mixture_is_learnt_and_given_up_when_it_changes():
    once_settled, after_fall = measured.mixture_errors(4)
    assert once_settled <= measured.MOST_SETTLED_RISE < measured.mixture_errors(2, remember=False)[0]
    assert after_fall <= measured.MOST_RISE_AFTER_FALL


def test_a_simulated_same_day_expiry_is_steadier_and_nearer_the_truth():
    moments = list(islice(streams.same_day(0, step_seconds=60), 200))
    figures = []
    for remember in (True, False):
        fits = list(track((moment.chain for moment in moments), remember))
        errors = [distance(each, moment.truth) for each, moment in zip(fits[::10], moments[::10], strict=True)]
        figures.append([measured.jitter(fits), np.mean(errors)])
    assert (np.divide(*figures) < 0.8).all()


def test_five_strikes_and_the_memory_price_the_others():
    day = [at(minute, TrueDensity.skewed(5000.0 + minute / 2, MONTH, 0.15, RATE)) for minute in range(51)]
    assert measured.hidden_inside(day)[0] >= measured.LEAST_HIDDEN_INSIDE
    assert measured.hidden_inside(day, remember=False)[0] < 0.7


@pytest.mark.usefixtures("real_data")
def test_the_real_same_day_expiry_is_steady_ok_and_inside_its_quotes():
    jitter, inside, ok = measured.same_day(chains(REAL_DAY, measured.SAME_DAY))
    assert jitter <= measured.MOST_JITTER
    assert inside >= measured.LEAST_INSIDE
    assert ok >= measured.LEAST_OK


@pytest.mark.usefixtures("real_data")
def test_five_real_strikes_and_the_memory_price_the_others():
    assert min(measured.hidden_inside(chains(REAL_DAY, FOUR_WEEKS))) >= measured.LEAST_HIDDEN_INSIDE


@pytest.mark.usefixtures("real_data")
def test_the_real_density_does_not_shrink_to_a_spike_before_the_close():
    for remembering in list(track(chains(REAL_DAY, measured.SAME_DAY)))[-20:]:
        assert remembering.values.max() < 1.6 * fit(remembering.chain).values.max()


def test_quotes_that_rest_count_once_however_often_they_are_seen():
    first, *_, last = track(changed(at(0), years=MONTH - step * MINUTE / 6) for step in range(100))
    assert last.memory < 0.01
    assert last.quantile_se(BODY) == pytest.approx(first.quantile_se(BODY), rel=0.05)
    assert last.lambda_ == pytest.approx(first.lambda_, rel=0.2)


def test_new_quotes_narrow_the_errors_and_raise_the_share_of_the_past(settled):
    alone = fit(settled.chain)
    assert alone.memory == 0
    assert 0.4 < settled.memory < 0.95
    assert (settled.quantile_se(BODY) < 0.8 * alone.quantile_se(BODY)).all()
    few = fit(at(20, strikes=STRIKES[38:43]), memory=settled)
    assert few.memory > settled.memory


@pytest.mark.parametrize(
    "truth",
    [
        TrueDensity.skewed(4700.0, MONTH, 0.15, RATE),
        TrueDensity.skewed(5000.0, MONTH, 0.25, RATE),
        TrueDensity.skewed(5000.0, MONTH, 0.14, RATE),
        replace(TRUTH, weights=np.full(2, 0.5), means=np.array([4800.0, 5200.0]), log_sds=np.full(2, 0.02)),
    ],
    ids=["a fall", "much wider", "a little narrower", "two peaks"],
)
def test_the_past_gives_way_at_once(settled, truth):
    chain = at(20, truth)
    result = fit(chain, settled, memory=settled)
    assert result.status == "ok"
    assert distance(result, truth) < distance(fit(chain), truth) + 0.005


def test_a_few_absurd_quotes_do_not_cost_the_memory(settled):
    chain = at(20)
    wrong = np.isin(np.arange(len(chain)), [45, 85, 95]) * 20.0
    result = fit(changed(chain, bid=chain.bid + wrong, ask=chain.ask + wrong), settled, memory=settled)
    assert result.memory > 0.4
    assert distance(result, TRUTH) < 0.005


def test_a_warm_start_alone_carries_no_information(settled):
    warm = fit(at(20), previous=settled)
    assert warm.memory == 0
    assert warm.quantile_se(BODY) == pytest.approx(fit(at(20)).quantile_se(BODY), rel=0.1)


@pytest.mark.parametrize("minutes", [-5, 1440], ids=["from the future", "from yesterday"])
def test_a_memory_is_not_used_when_it_comes(settled, minutes):
    chain = changed(at(20), years=settled.years - minutes * MINUTE)
    assert np.array_equal(fit(chain, memory=settled).values, fit(chain).values)


def test_the_memory_of_another_market_is_overruled(settled):
    chain = changed(make(forward=80.0, volatility=0.6)[0], years=settled.years)
    assert distance(fit(chain, memory=settled), fit(chain)) < 0.01


@pytest.mark.parametrize("options", [FitOptions(preset="paper"), FitOptions(weights="ar1")], ids=["paper", "ar1"])
def test_other_methods_neither_take_nor_leave_a_memory(settled, options):
    result = fit(at(20), options=options, memory=settled)
    assert (result.memory, result.remembered) == (0, None)


def test_anything_else_as_memory_is_refused():
    with pytest.raises(TypeError, match="memory must be an earlier Fit, not bool"):
        fit(at(0), memory=True)


def test_a_stored_memory_gives_the_same_fit_to_the_last_bit(settled):
    for earlier in (settled, fit(at(19))):
        restored = Memory.from_dict(json.loads(json.dumps(earlier.remembered.to_dict())))
        assert np.array_equal(fit(at(20), memory=restored).values, fit(at(20), memory=earlier).values)


def test_a_memory_that_was_stored_without_a_lag_has_none(settled):
    stored = settled.remembered.to_dict()
    del stored["lag"]
    assert np.array_equal(fit(at(20), memory=Memory.from_dict(stored)).values, fit(at(20), memory=settled).values)


@pytest.mark.parametrize(
    "damage",
    [{"v": 2}, {"eta": ""}, {"information": "A" * 32}, {"standing": "A" * 16}, {"score": "?"}, {"noise": 0}],
    ids=str,
)
def test_a_damaged_memory_is_refused(settled, damage):
    with pytest.raises(ValueError, match=r"."):
        Memory.from_dict(settled.remembered.to_dict() | damage)
