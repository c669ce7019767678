"""Anchors, alerts and final PITs depend on a maturity's ticks alone."""

import asyncio
import json
from datetime import date
from functools import cache

from hypothesis import given, settings
from hypothesis import strategies as st

from despd_stream.config.tracking import Rule, TrackingSettings
from tests.pipeline.harness import DAY, SETTLES, Harness, chain, event, market, quote, until

TRACKING = TrackingSettings(
    rules=(*TrackingSettings().rules, Rule(name="often", anchor="every", every_minutes=2, dwell_seconds=30))
)
NEIGHBOUR = date(2025, 5, 9)
STREAMS = {
    "index events": [
        *market(0, 5000),
        *market(60, 4900),
        event("underlying", 61, price=50),
        *market(120, 4750),
        *market(60, 4900),
        *market(180, 4760),
        event("heartbeat", 181),
        *market(DAY, 4950),
        quote(20 * DAY),
        *market(DAY + 60, 5250),
    ],
    "levels on quotes": [
        tick
        for at, level in enumerate([5000, 4900, 4750, 4760, 5000, 5250, 5260])
        for tick in chain(60 * at, level, underlying=level)
    ],
    "no index": [
        tick for at, level in enumerate([5000, 4900, 4750, 4760, 5000, 5250, 5260]) for tick in chain(60 * at, level)
    ],
    "filling, late, frozen and back from a gap": [
        *(tick | {"ts": quote(place / 8)["ts"]} for place, tick in enumerate(chain(0))),
        *(tick for at in range(10, 16) for tick in chain(at, 5010 - at)[at % 3 :: 3]),
        *(tick for at in (60, 120, 180) for tick in chain(at, 4995, underlying=5055 - at)),
        *(tick | {"ts": quote(900 + place / 8)["ts"]} for place, tick in enumerate(market(0, 4700))),
        *market(960, 4700),
        *market(1080, 5000),
        *market(1140, 5001),
    ],
}
ENDING = [event("settlement", SETTLES, price=5100), event("settlement", SETTLES + 3600, price=5101)]
DISTURBANCES = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from(["batch", "drain", "preview", "restore", "neighbour"])), max_size=12
)


async def play(events, disturbances=(), **options):
    async with Harness(tracking=TRACKING, **options) as harness:
        done = 0
        for share, disturbance in sorted(disturbances):
            end = round(share * len(events))
            part, done = events[done:end], end
            harness.submit([part] if disturbance == "batch" else part)
            if disturbance == "preview":
                harness.pipeline.preview()
            elif disturbance == "neighbour":
                harness.submit([*market(3 * DAY, 5000, expiry=NEIGHBOUR), event("heartbeat", 30 * DAY, NEIGHBOUR)])
            elif disturbance != "batch":
                await harness.pipeline.drain()
            if disturbance == "restore":
                stored = json.dumps(harness.pipeline.checkpoint(0), allow_nan=False)
                harness.pipeline.drop(0)
                harness.pipeline.restore(0, json.loads(stored))
        await harness.send(events[done:])
    return harness


@cache
def undisturbed(name):
    harness = asyncio.run(play(STREAMS[name] + ENDING, workers=1))
    assert {alert.event for alert in harness.of("alert")} == {"breach", "reentry"}
    assert {pit.level for pit in harness.of("pit") if pit.final} == {5100, 5101}
    return harness.promised()


@settings(max_examples=40)
@given(st.sampled_from(list(STREAMS)), DISTURBANCES, st.integers(1, 3))
def test_batches_skips_previews_restores_and_neighbours_anywhere_change_nothing(name, disturbances, workers):
    harness = asyncio.run(play(STREAMS[name] + ENDING, disturbances, live=True, workers=workers))
    assert harness.promised() == undisturbed(name)


async def test_half_a_chain_previewed_by_the_idle_timer_does_not_anchor():
    quotes = sorted(chain(0), key=lambda each: each["strike"] % 20)
    async with Harness() as reference:
        await reference.send([*quotes, event("heartbeat", 1)])
    async with Harness(live=True, idle_seconds=0.01) as harness:
        harness.submit(quotes[:50])
        await until(lambda: harness.of("density"))
        assert harness.of("density")[0].status == "ok"
        assert not harness.of("anchor")
        await harness.send([*quotes[50:], event("heartbeat", 1)])
    assert harness.promised() == reference.promised() != []
    first, *_, last = harness.of("density")
    assert first.as_of == last.as_of
    assert first.id != last.id
