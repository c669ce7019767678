"""An exception in one maturity's work costs that maturity a result, and no other maturity anything."""

import asyncio
from datetime import date

import msgspec
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from despd_stream.pipeline.book import Book
from despd_stream.pipeline.densities import DensityMaker
from despd_stream.pipeline.lifetime import Lifetime
from despd_stream.tracking.tracker import Tracker
from tests.pipeline.harness import DAY, EXPIRY, KEY, SETTLES, Harness, chain, event, market, quote

OTHER = date(2025, 5, 13)


def ticks(at, expiry=EXPIRY):
    return [*market(at, 5000 + at, expiry=expiry), event("heartbeat", at + 1, expiry)]


def broken(*_, **__):
    raise ZeroDivisionError("on purpose")


@pytest.mark.parametrize(
    ("owner", "method", "stage"),
    [
        (Lifetime, "of", "book"),
        (Book, "quotes", "book"),
        (DensityMaker, "forward", "forward"),
        (DensityMaker, "describe", "fit"),
        *((Tracker, name, "tracker") for name in ("on_level", "on_snapshot", "on_anchor_fit", "on_keyframe")),
        (Tracker, "wants_anchor", "tracker"),
    ],
)
async def test_an_exception_gives_a_no_fit_or_a_dead_letter_and_the_pipeline_goes_on(owner, method, stage, monkeypatch):
    async with Harness() as harness:
        with monkeypatch.context() as patch:
            patch.setattr(owner, method, broken)
            await harness.send(ticks(0))
        reasons = [each.reason for each in (*harness.of("no_fit"), *harness.rejections)]
        assert reasons
        assert all("on purpose" in reason for reason in reasons)
        assert {failure[:2] for failure in harness.failures} == {(KEY, stage)}
        await harness.send([*ticks(2), *ticks(2, OTHER)])
    assert {density.expiry for density in harness.of("density")[-2:]} == {EXPIRY, OTHER}


async def test_a_state_that_cannot_be_stored_gives_way_to_the_last_good_one(monkeypatch):
    async with Harness() as harness:
        await harness.send(ticks(0))
        good = harness.pipeline.checkpoint(0)
        await harness.send([*ticks(2), *ticks(2, OTHER)])
        monkeypatch.setattr(Tracker, "to_state", lambda _: {"level": object()})
        assert harness.pipeline.checkpoint(0) == good
    assert [failure[:2] for failure in harness.failures] == [(KEY, "checkpoint"), ("SPXW:2025-05-13", "checkpoint")]


async def test_numpy_numbers_are_stored_as_plain_ones(monkeypatch):
    monkeypatch.setattr(Tracker, "to_state", lambda _: {"rate": np.float64(0.5), "flags": np.array([True])})
    async with Harness() as harness:
        await harness.send(ticks(0))
        stored = msgspec.json.encode(harness.pipeline.checkpoint(0)[KEY]["tracker"])
    assert stored == b'{"rate":0.5,"flags":[true]}'


@pytest.mark.parametrize(
    ("damage", "part"),
    [({"book": "AAAA"}, "book"), ({"tracker": {"v": 99}}, "tracker"), ({"memory": {"v": 1}}, "fits")],
)
async def test_an_unreadable_part_of_a_state_is_reported_and_the_other_parts_are_kept(damage, part):
    async with Harness() as before:
        await before.send(ticks(0))
        stored = before.pipeline.checkpoint(0)[KEY]
    async with Harness() as after:
        after.pipeline.adopt(0, KEY, stored | damage)
        await after.send(ticks(2))
    (no_fit,) = after.of("no_fit")
    assert f"the stored {part} of {KEY}" in no_fit.reason
    assert [failure[:2] for failure in after.failures] == [(KEY, "restore")]
    assert after.of("density")[0].fit.warm == (part != "fits")
    assert bool(after.of("anchor")) == (part == "tracker")


# European, American, unknown, coin, and another venue; each with the unit of its premiums.
UNITS = {"SPXW": 1, "SPY": 1, "ABC": 1, "BTC.DERIBIT": 1 / 5000, "NIFTY": 1}
EXTREMES = st.sampled_from([5e-324, 1e-320, 1e-9, 0.05, 4999.0, 5000.0, 1e9]) | st.floats(1e-3, 1e4)
TIMES = st.sampled_from([-50 * 365 * DAY, -DAY, 0, 0.1, 1, 20, 400, DAY, SETTLES - 1e-6, SETTLES, SETTLES + 8 * DAY])


def pairs(at, strikes, bid, ask):
    return [quote(at, strike, bid, ask, right) for strike in strikes for right in "CP"]


ODD_EVENTS = (
    st.builds(quote, TIMES, EXTREMES, EXTREMES, EXTREMES, st.sampled_from("CP"), underlying=EXTREMES).map(lambda e: [e])
    | st.builds(event, st.sampled_from(["underlying", "settlement", "heartbeat"]), TIMES, price=EXTREMES).map(
        lambda e: [e]
    )
    | st.builds(market, TIMES, st.sampled_from([4900, 5000]))
    | st.builds(pairs, TIMES, st.lists(EXTREMES, min_size=1, max_size=4), EXTREMES, EXTREMES)
)


def of_product(root, events):
    prices = ("bid", "ask")
    return [
        each | {"root": root} | {name: each[name] * UNITS[root] for name in prices if name in each} for each in events
    ]


async def store_after_each(root, groups):
    async with Harness() as harness:
        for group in groups:
            await harness.send(of_product(root, group))
            stored = msgspec.json.encode(harness.pipeline.checkpoint(0))
            harness.pipeline.restore(0, msgspec.json.decode(stored))
            await harness.pipeline.drain()
            assert msgspec.json.encode(harness.pipeline.checkpoint(0)) == stored
    return harness


@pytest.mark.parametrize("root", UNITS)
@settings(max_examples=15)
@given(groups=st.lists(ODD_EVENTS, max_size=8))
@example(groups=[pairs(0, [1e-320], 500.0, 1000.0), [event("heartbeat", 1)]])
@example(groups=[chain(0), chain(20, 5010), [event("heartbeat", 21)]])
def test_any_state_that_valid_events_lead_to_survives_its_checkpoint(root, groups):
    harness = asyncio.run(store_after_each(root, groups))
    # Numbers such as 5e-324 may make a fit raise, which costs one `no_fit` and leaves no state behind.
    assert [failure for failure in harness.failures if failure[1] != "fit"] == []
    assert set(harness.codes()) <= {"wrong_date", "unknown_maturity"}
