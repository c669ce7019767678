from dataclasses import replace

import numpy as np
import pytest

from benchmarks.memory import track
from benchmarks.study import feeds
from despd_stream import Chain, fit
from despd_stream.estimator import stale as stale_quotes
from despd_stream.sources.synthetic.quotes import RATE, quote
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.estimator.chains import changed, distance, make, quoted

PATTERNS = {
    "every call": lambda chain, _: chain.is_call,
    "a run of puts": lambda chain, _: ~chain.is_call & (chain.strike < 4900),
    "four in five": lambda chain, random: random.random(len(chain)) < 0.8,
}


def left_behind(pattern, seed=0):
    """A chain with some quotes from half a standard deviation higher, which those are, and the true density."""
    (chain, truth), random = make(seed=seed), np.random.default_rng(seed)
    earlier = TrueDensity.skewed(truth.forward + truth.sd / 2, chain.years, 0.15, RATE)
    bid, ask = quote(earlier.price(chain.strike, chain.is_call), random.uniform(-1, 1, len(chain)))
    stale = PATTERNS[pattern](chain, random)
    return changed(chain, bid=np.where(stale, bid, chain.bid), ask=np.where(stale, ask, chain.ask)), stale, truth


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_newer_quotes_prevail(pattern):
    chain, stale, truth = left_behind(pattern)
    spread = np.random.default_rng(1).uniform(0, 10, len(chain))
    result = fit(changed(chain, age=np.where(stale, 10 + 30 * spread, spread)))
    assert distance(result, truth) < distance(fit(changed(chain, keep=~stale)), truth) + 0.02
    assert distance(result, truth) < distance(fit(chain), truth) / 3
    assert result.counts["stale"] > stale.sum() / 2
    assert any("left out as stale" in warning for warning in result.warnings)


def test_a_quote_is_not_stale_by_age_alone():
    chain, _ = make()
    assert np.array_equal(fit(changed(chain, age=20_000.0 * chain.is_call)).values, fit(chain).values)


def test_a_few_absurd_new_quotes_do_not_condemn_the_older_ones():
    chain, truth = make()
    age, wrong = np.random.default_rng(0).permutation(len(chain)), np.zeros(len(chain))
    wrong[age < 4] = 25.0
    result = fit(changed(chain, bid=chain.bid + wrong, ask=chain.ask + wrong, age=age))
    assert "stale" not in result.counts
    assert distance(result, truth) < 0.02


@pytest.mark.parametrize("pattern", PATTERNS)
def test_ages_that_do_not_account_for_the_conflict_change_nothing(pattern):
    chain, *_ = left_behind(pattern)
    age = np.random.default_rng(1).uniform(0, 100, len(chain))
    assert np.array_equal(fit(changed(chain, age=age)).values, fit(chain).values)


@pytest.mark.parametrize("age", [[1.0, 2.0], np.full(160, np.nan)], ids=["too few", "missing"])
def test_unusable_ages_are_refused(age):
    with pytest.raises(ValueError, match="age must hold a finite number for each of the 160 quotes"):
        changed(make()[0], age=age)


def test_puts_from_hours_ago_at_another_volatility_are_left_out_and_the_fit_says_so():
    strikes, now = np.arange(1400.0, 2620, 20), TrueDensity.skewed(2140.0, 0.14, 0.23, RATE)
    fresh, old = (quoted(truth, strikes, 0.14) for truth in (now, TrueDensity.skewed(2158.0, 0.14, 0.22, RATE)))
    bid, ask = np.where(fresh.is_call, fresh.bid, old.bid), np.where(fresh.is_call, fresh.ask, old.ask)
    result = fit(changed(fresh, bid=bid, ask=ask, age=12_600.0 * ~fresh.is_call))
    assert (result.status, result.counts["stale"]) == ("degraded", len(strikes))
    assert (
        np.abs(result.quantile([0.05, 0.5]) - now.quantile([0.05, 0.5])) < 2 * result.quantile_se([0.05, 0.5])
    ).all()


def late(move, premium="cash"):
    """A week's chain after the forward has moved by this share. Two quotes in five have not followed yet."""
    strikes = np.arange(4500.0, 5300, 10)
    now, before = (TrueDensity.skewed(forward, 0.02, 0.15, 0.0) for forward in (5000 * (1 + move), 5000.0))
    fresh, old = quoted(now, strikes, 0.02), quoted(before, strikes, 0.02, seed=1)
    is_late = np.random.default_rng(0).random(len(fresh)) < 0.4
    unit = np.where(is_late, before.forward, now.forward) if premium == "coin" else 1.0
    bid, ask = np.where(is_late, old.bid, fresh.bid) / unit, np.where(is_late, old.ask, fresh.ask) / unit
    moves = np.outer([min(move, 0), max(move, 0)], is_late)
    return changed(fresh, bid=bid, ask=ask, premium=premium, moves=moves), fit(old), now


@pytest.mark.parametrize("move", [-0.002, 0.001])
@pytest.mark.parametrize("kind", ["cash", "coin", "american"])
def test_late_quotes_take_one_warm_run_when_the_moves_are_known(kind, move):
    chain, previous, truth = late(move, "coin" if kind == "coin" else "cash")
    chain = changed(chain, exercise="american", discount=1.0) if kind == "american" else chain
    result, blind = fit(chain, previous), fit(changed(chain, moves=None), previous)
    assert (result.status, result.warm, result.warnings) == ("ok", True, ())
    assert result.iterations <= 4 < blind.iterations
    assert distance(result, truth) < 0.02
    assert result.inside < 0.9, "the share inside is that of the quotes as they stand"


def test_quotes_that_are_up_to_date_are_not_widened():
    chain, _ = make()
    assert np.array_equal(fit(changed(chain, moves=np.zeros((2, len(chain))))).values, fit(chain).values)


def test_the_lag_that_one_snapshot_needed_is_allowed_from_the_outset_in_the_next_until_it_is_gone():
    chain, truth = make()
    price, minute = truth.price(chain.strike, chain.is_call), 1 / (365 * 1440)
    half, random = 0.025 + 0.002 * price, np.random.default_rng(0)
    mids = [price + times * half * random.uniform(-1, 1, len(price)) for times in (2.5, 2.5, 2.5, 0.5, 0.5, 0.5)]
    fits = list(
        track(
            changed(chain, bid=np.maximum(mid - half, 0), ask=mid + half, years=chain.years - step * minute)
            for step, mid in enumerate(mids)
        )
    )
    assert all(each.status == "ok" for each in fits)
    assert max(each.iterations for each in fits[1:3]) <= 4
    assert "seem to lag the market" in fits[2].warnings[0]
    assert fits[-1].warnings == ()


def test_a_shelf_of_penny_quotes_starts_no_search():
    truth = TrueDensity.skewed(740.0, 2 / (365 * 24), 0.18, 0.0)
    strike, is_call = np.tile(np.arange(715.0, 765), 2), np.repeat([True, False], 50)
    bid = np.floor(100 * truth.price(strike, is_call)) / 100
    bid = np.where(np.abs(strike - 740) < 15, np.maximum(bid, 0.01), bid)
    chain = Chain(strike, is_call, bid, bid + 0.01 + 0.01 * np.floor(bid), 2 / (365 * 24))
    assert fit(chain, fit(chain)).iterations <= 3


def test_a_stream_of_late_quotes_is_ok_and_its_bands_cover():
    scenario = replace(feeds.LATE, maturities=2, strikes=80, steps=150, seed=1, index=False)
    verdicts = [verdict for _, verdict in feeds.replay(scenario).densities]
    assert np.mean([each.is_ok for each in verdicts]) >= 0.98
    assert np.mean([each.covered for each in verdicts], axis=0).min() >= 0.88


def test_quotes_left_behind_by_a_fall_that_raised_the_volatility_start_no_search(monkeypatch):
    searches = []
    search = stale_quotes._search
    monkeypatch.setattr(stale_quotes, "_search", lambda *arguments: searches.append(1) or search(*arguments))
    falling = replace(feeds.LATE, shocks=0, maturities=40, steps=16, sell_off=0.005)
    verdicts = [verdict for _, verdict in feeds.replay(falling).densities]
    assert len(searches) < 0.05 * len(verdicts)
    assert np.mean([verdict.is_ok for verdict in verdicts]) > 0.98
