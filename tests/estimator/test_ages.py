import numpy as np
import pytest

from despd_stream import fit
from despd_stream.sources.synthetic.quotes import RATE, quote
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.estimator.chains import changed, distance, make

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
