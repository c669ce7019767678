"""The whole path on synthetic American chains, whose densities are known."""

import json

import numpy as np
import pytest

from despd_stream import Chain, NoFitError, fit
from despd_stream.estimator.quotes import american
from despd_stream.estimator.warm_start import WarmStart
from tests.estimator.american_chains import MARKETS, Market, market


@pytest.mark.parametrize("name", MARKETS)
def test_the_density_and_the_carry_are_recovered(name):
    truth = market(name)
    result = fit(truth.chain())
    assert result.status == "ok"
    assert truth.worst_miss(result) < 0.03
    assert result.forward == pytest.approx(truth.forward, abs=0.015 * truth.sd)
    assert result.discount <= 1
    assert -np.log(result.discount) / truth.years == pytest.approx(truth.rate, abs=0.015)


@pytest.mark.parametrize("name", ["no dividend", "future", "dividend in a month", "yearly dividend"])
def test_the_spot_may_be_given_and_one_that_cannot_be_right_is_ignored(name):
    truth = market(name)
    for spot in (truth.spot, 10 * truth.spot):
        assert truth.worst_miss(fit(truth.chain(spot=spot))) < 0.03


def test_taken_as_european_the_same_quotes_bend_the_density():
    truth = market("dividend at expiry")
    assert truth.worst_miss(fit(truth.chain(exercise="european"))) > 0.08


def test_an_unknown_style_is_american_unless_the_quotes_rule_that_out():
    early, late = market("no dividend"), Market(**MARKETS["no dividend"], american=False)
    as_american, as_european = (fit(truth.chain(exercise="unknown")) for truth in (early, late))
    assert as_american.quantile(0.05) == fit(early.chain()).quantile(0.05)
    assert as_european.quantile(0.05) == fit(late.chain(exercise="european")).quantile(0.05)
    assert any("taken as European" in note for note in as_european.warnings)
    assert not any("taken as European" in note for note in as_american.warnings)


@pytest.mark.parametrize("name", ["one week", "dividend in a month", "steady yield"])
def test_old_quotes_far_in_the_money_do_not_pass_for_dividends(name):
    truth = market(name)
    fresh, strike = truth.chain(), np.repeat(np.linspace(10.0, 20.0, 8), 2)
    is_call = np.tile([True, False], 8)
    old = strike, is_call, np.where(is_call, 130 - strike, 0), np.where(is_call, 131 - strike, 0.05)
    columns = map(np.concatenate, zip(old, (fresh.strike, fresh.is_call, fresh.bid, fresh.ask), strict=True))
    assert truth.worst_miss(fit(Chain(*columns, truth.years, exercise="american"))) < 0.03


def test_the_unit_of_money_does_not_matter():
    truth = market("steady yield")
    plain, scaled = fit(truth.chain()), fit(truth.chain(scale=50.0))
    assert scaled.quantile(0.05) / 50 == pytest.approx(plain.quantile(0.05), abs=0.002 * truth.sd)


def test_calls_alone_get_a_note_and_puts_alone_a_doubt():
    truth = market("one week")
    calls, puts = (fit(truth.chain(rows=slice(first, None, 2))) for first in (0, 1))
    assert truth.worst_miss(calls) < 0.03
    assert any("dividends" in note for note in calls.warnings)
    assert puts.status == "degraded"
    assert any("early exercise" in doubt for doubt in puts.warnings)


def test_premiums_are_reused_until_the_market_changes(monkeypatch):
    searches, find = [], american.find_premiums
    monkeypatch.setattr(american, "find_premiums", lambda *given: searches.append(1) or find(*given))
    truth = market("no dividend")
    first = fit(truth.chain())
    stored = WarmStart.from_dict(json.loads(json.dumps(first.warm_start.to_dict())))
    moved = fit(truth.chain(seed=1, scale=1.01), stored)
    assert len(searches) == 1
    assert moved.quantile(0.05) / 1.01 == pytest.approx(truth.quantile(0.05), abs=0.02 * truth.sd)
    assert moved.quantile(0.05) == fit(truth.chain(seed=1, scale=1.01), first).quantile(0.05)

    for change in ({"volatility": 0.35}, {"rate": 0.02}):
        changed, before = Market(**MARKETS["no dividend"] | change), len(searches)
        assert changed.worst_miss(fit(changed.chain(), first)) < 0.03
        assert len(searches) == before + 1


@pytest.mark.parametrize("seed", range(40))
def test_any_few_quotes_give_a_density_or_a_reason(seed):
    random = np.random.default_rng(seed)
    whole = market("future").chain()
    rows = random.choice(len(whole), random.integers(0, 12), replace=False)
    noise = np.exp(random.normal(0, random.choice([0, 0.3]), len(rows)))
    bid, ask = whole.bid[rows] * noise, whole.ask[rows] * noise
    try:
        result = fit(Chain(whole.strike[rows], whole.is_call[rows], bid, ask, whole.years, exercise="unknown"))
    except NoFitError as error:
        assert str(error)
    else:
        assert np.isfinite(result.quantile([0.05, 0.95])).all()
