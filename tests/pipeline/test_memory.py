"""The memory passes from keyframe to keyframe, and nothing else can reach it."""

import asyncio
import gzip
import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings

from despd_stream import fit
from despd_stream.estimator.quotes.premiums import Premiums
from despd_stream.sources.synthetic.quotes import RATE, list_contracts
from despd_stream.sources.synthetic.quotes import quote as bid_and_ask
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.pipeline.harness import KEY, START, Harness, chain, event, quote
from tests.pipeline.test_promise import DISTURBANCES, play

YEARS = 7.25 / 365


def noisy(seconds, strikes=30):
    """A chain with errors of its own, around a forward that drifts and at 100 seconds falls."""
    strike, is_call = list_contracts(TrueDensity.skewed(5000.0, YEARS, 0.15, RATE), strikes)
    truth = TrueDensity.skewed(5000.0 + seconds / 20 - 250 * (seconds >= 100), YEARS, 0.15, RATE)
    bid, ask = bid_and_ask(truth.price(strike, is_call), np.random.default_rng(seconds).uniform(-1, 1, len(strike)))
    rows = zip(strike.tolist(), bid.tolist(), ask.tolist(), np.where(is_call, "C", "P").tolist(), strict=True)
    return [quote(seconds, *row) for row in rows]


def stream(until, step=4, **size):
    return [*(tick for seconds in range(0, until, step) for tick in noisy(seconds, **size)), event("heartbeat", until)]


def outcome(harness):
    return harness.promised(), harness.pipeline.checkpoint(0)[KEY]["memory"]


@cache
def undisturbed():
    harness = asyncio.run(play(stream(130), workers=1))
    assert next(density for density in harness.of("density") if density.as_of.minute == 2).fit.memory > 0.1
    assert {(anchor.as_of - START).seconds for anchor in harness.of("anchor")} == {0, 120}
    return outcome(harness)


@settings(max_examples=10)
@given(DISTURBANCES)
def test_skips_previews_and_restores_change_no_bit_of_the_memory_or_its_anchors(disturbances):
    assert outcome(asyncio.run(play(stream(130), disturbances, live=True))) == undisturbed()


@pytest.mark.parametrize("remember", [True, False])
async def test_each_density_says_how_much_it_rests_on_the_past(remember):
    async with Harness(**({} if remember else {"memory": False})) as harness:
        await harness.send(stream(60))
        first, *later = (density.fit.memory for density in harness.of("density"))
        assert first == 0
        assert {share > 0 for share in later} == {remember}
        assert (harness.pipeline.checkpoint(0)[KEY]["memory"] is not None) == remember


async def test_a_state_without_a_memory_resumes_with_an_empty_one():
    async with Harness() as harness:
        await harness.send(stream(30))
        state = harness.pipeline.checkpoint(0)[KEY]
        del state["memory"], state["keyframe"]
        harness.pipeline.restore(0, {KEY: state})
        await harness.send([*noisy(31), *noisy(41), event("heartbeat", 42)])
    *_, resumed, later = harness.of("density")
    assert resumed.fit.warm
    assert resumed.fit.memory == 0 < later.fit.memory


async def test_the_memory_of_a_long_chain_adds_under_16_kb_to_a_checkpoint():
    async with Harness() as harness:
        await harness.send(stream(30, step=10, strikes=250))
        assert len(gzip.compress(json.dumps(harness.pipeline.checkpoint(0)[KEY]["memory"]).encode())) < 16_000


async def test_early_exercise_premiums_come_from_the_last_keyframe_even_after_a_restore():
    given_rates = []

    def marking(chain, previous, *rest):
        """Each fit leaves premiums whose rate is its own number."""
        given_rates.append(previous and previous.premiums and previous.premiums.rate)
        result = fit(chain, previous, *rest)
        premiums = Premiums(np.array([-1.0, 1.0]), np.zeros((2, 2)), 5000.0, YEARS, len(given_rates), 0.01, 0.0, False)
        result._restated = result._restated._replace(premiums=premiums)
        return result

    async with Harness(estimator=marking) as harness:
        await harness.send(stream(17))
        harness.pipeline.restore(0, json.loads(json.dumps(harness.pipeline.checkpoint(0))))
        await harness.send([*noisy(18), *noisy(20), *noisy(22), event("heartbeat", 23)])
    assert given_rates == [None, 1, 1, 1, 4, 4, 4, 7]


async def test_puts_that_stopped_coming_before_a_move_are_left_out():
    calls = [tick for tick in chain(300, 5060) if tick["right"] == "C"]
    async with Harness() as harness:
        await harness.send([*chain(0), *calls, event("heartbeat", 301)])
    density = harness.of("density")[-1]
    assert any("before a gap of 5 minutes are left out" in warning for warning in density.warnings)
    assert density.forward == pytest.approx(5060, abs=1)
