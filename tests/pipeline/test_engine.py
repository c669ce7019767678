import asyncio
import json
import threading
from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from despd_stream import Density, fit
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.market.calendar import to_ns
from despd_stream.messages.events import MAX_RECORD_BYTES
from despd_stream.pipeline import engine, pool, registry, runner, scheduler
from despd_stream.pipeline.state import StateError
from despd_stream.sources.synthetic.quotes import synthetic_chain
from tests.pipeline.harness import (
    DAY,
    EXPIRY,
    KEY,
    SETTLES,
    START,
    Harness,
    chain,
    event,
    in_columns,
    market,
    quote,
    records,
    until,
)

OTHER = date(2025, 5, 13)


def moving_market(snapshots):
    return [tick for at in range(snapshots) for tick in chain(at, 5000 + at % 2)] + [event("heartbeat", snapshots)]


async def test_the_first_fit_is_cold_and_anchors_and_later_ones_are_warm():
    async with Harness() as harness:
        await harness.send(moving_market(3))
    assert [density.fit.warm for density in harness.of("density")] == [False, True, True]
    assert [density.as_of for density in harness.of("density")] == [START + timedelta(seconds=at) for at in range(3)]
    assert {anchor.as_of for anchor in harness.of("anchor")} == {START}


async def test_a_thin_chain_gives_no_fit_with_the_reason():
    async with Harness() as harness:
        await harness.send([quote(0), event("heartbeat", 1)])
    assert [result.type for result in harness.results] == ["no_fit"]
    assert "too few quotes" in harness.results[0].reason


async def test_an_unknown_root_is_fitted_with_a_warning():
    async with Harness() as harness:
        await harness.send([{**each, "root": "ABC"} for each in moving_market(1)])
    assert "unknown root ABC" in harness.of("density")[0].warnings[-1]


async def test_a_rounded_density_with_a_deviation_of_one_at_7000_is_the_fitted_one():
    synthetic = synthetic_chain(years=60 / (365 * DAY), forward=7000.0, volatility=0.1, strikes=40)
    columns = (column.tolist() for column in (synthetic.strike, synthetic.bid, synthetic.ask, synthetic.is_call))
    quotes = [quote(SETTLES - 60, *row, "C" if is_call else "P") for *row, is_call in zip(*columns, strict=True)]
    fits = []

    def remember(*arguments):
        fits.append(fit(*arguments))
        return fits[-1]

    async with Harness(estimator=remember) as harness:
        await harness.send([*quotes, event("heartbeat", SETTLES)])
    message = json.loads(harness.of("density")[0].model_dump_json())
    published = Density.from_message(message)
    assert fits[0].sd < 3
    assert np.trapezoid(message["pdf"], message["x"]) == pytest.approx(1, abs=1e-7)
    assert published.mean == pytest.approx(fits[0].forward, abs=1e-6)
    assert published.price(synthetic.strike, True) == pytest.approx(fits[0].price(synthetic.strike, True), abs=1e-6)


async def test_percentiles_and_bands_follow_the_settings():
    async with Harness(percentiles=(2.5, 50), bands=False) as harness:
        await harness.send(moving_market(1))
    density = harness.of("density")[0]
    assert list(density.percentiles) == list(density.percentile_se) == ["2.5", "50"]
    assert density.band is None


async def test_a_live_pipeline_that_is_behind_fits_the_anchor_and_the_newest_snapshot():
    async with Harness(live=True) as harness:
        await harness.send(moving_market(10))
    assert [(density.as_of - START).seconds for density in harness.of("density")] == [0, 9]
    assert harness.counts["skipped"] == 8


async def test_keyframes_are_never_skipped():
    async with Harness(live=True) as harness:
        await harness.send(moving_market(25))
    assert [(density.as_of - START).seconds for density in harness.of("density")] == [0, 10, 20, 24]


async def test_new_rules_reach_running_maturities_and_later_ones():
    async with Harness() as harness:
        await harness.send(moving_market(1))
        harness.pipeline.set_rules([Rule(name="new")])
        await harness.send(
            [*chain(2, 5001), event("heartbeat", 3), *chain(2, expiry=OTHER), event("heartbeat", 3, OTHER)]
        )
    later = {(anchor.rule, anchor.expiry) for anchor in harness.of("anchor") if anchor.as_of > START}
    assert later == {("new", EXPIRY), ("new", OTHER)}


async def test_catching_up_puts_off_fits_but_the_last_snapshot_is_published_unasked():
    async with Harness(live=True) as harness:
        for at in range(10):
            harness.submit([*chain(at, 5000 + at % 2), event("heartbeat", at + 0.5)], is_behind=True)
            await harness.pipeline.ready()
        await until(lambda: len(harness.of("density")) == 2)
    assert [(density.as_of - START).seconds for density in harness.of("density")] == [0, 9]


async def test_when_behind_the_nearest_expiry_stays_fresh(monkeypatch):
    monkeypatch.setattr(runner, "_MOST_PATIENCE_SECONDS", 1e4)
    monkeypatch.setattr(runner, "time", clock := SimpleNamespace(monotonic=lambda: 1e6))
    far = EXPIRY + timedelta(days=364)

    def snapshots(at):
        return [
            each
            for day in (far, EXPIRY)
            for each in (*chain(at, 5000 + at, expiry=day), event("heartbeat", at + 0.5, day))
        ]

    async with Harness(live=True, workers=1) as harness:
        await harness.send(snapshots(0))
        clock.monotonic = lambda: 1e6 + 5000
        harness.submit(snapshots(1), is_behind=True)
        await until(lambda: len(harness.of("density")) == 3)
        await asyncio.sleep(0.05)
        assert [density.expiry for density in harness.of("density")] == [EXPIRY, far, EXPIRY]
        await harness.pipeline.drain()
    assert harness.of("density")[-1].expiry == far


async def test_columns_among_json_give_the_same_results_and_refusals_name_their_records():
    stream = [*moving_market(4), quote(3.5, strike=1.0), quote(3.5, strike=2.0), event("heartbeat", 9)]
    parts = [stream[start : start + 25] for start in range(0, len(stream), 25)]
    played = []
    for is_in_columns in (lambda _: False, lambda _: True, lambda place: place % 3):
        async with Harness(max_strikes=41) as harness:
            given = records(in_columns(part) if is_in_columns(place) else part for place, part in enumerate(parts))
            (rejection,) = harness.pipeline.submit(0, given)
            await harness.pipeline.drain()
        assert rejection.record is given[(len(stream) - 2) // 25]
        played.append([(result.id, getattr(result, "pdf", None)) for result in harness.results] + [rejection[1:]])
    assert played[0] == played[1] == played[2]


async def test_a_bad_event_in_columns_costs_only_itself():
    good = in_columns([*chain(1, 5001), event("heartbeat", 2)])
    async with Harness() as harness:
        await harness.send([*chain(0), good[:-2] + b"?H", good[:-1]])
    assert harness.codes() == ["invalid_event", "invalid_columns"]
    assert len(harness.of("density")) == 2


async def test_a_quiet_feed_gets_its_density_once_and_its_alert_at_once():
    async with Harness(live=True, idle_seconds=0.01) as harness:
        harness.submit(market(0, 5000))
        await until(lambda: harness.of("density"))
        await harness.send([event("underlying", at, price=5000 - 10 * at) for at in range(1, 25)])
    assert len(harness.of("density")) == 1
    assert {alert.event for alert in harness.of("alert")} == {"breach"}


async def test_ticks_that_never_pause_nor_close_a_snapshot_still_get_a_density():
    async with Harness(live=True, idle_seconds=0.05) as harness:
        harness.submit(chain(0))
        await until(lambda: harness.submit([event("heartbeat", 0)]) or harness.of("density"))
    assert harness.of("density")[0].as_of == START


async def test_bad_records_are_rejected_and_the_rest_is_fitted():
    first, *rest = moving_market(1)
    async with Harness() as harness:
        await harness.send([b"{", [first, quote(0, bid=-1)], b"", *rest])
    assert harness.codes() == ["invalid_json", "invalid_event", "invalid_json"]
    assert json.loads(harness.rejections[1].payload) == quote(0, bid=-1)
    assert harness.of("density")[0].fit.quotes["used"] == 80


async def test_the_guard_is_asked_only_about_new_maturities_and_can_refuse_them():
    asked = []

    def guard(key, record):
        asked.append(key)
        return None if key == KEY else "it lives elsewhere"

    async with Harness() as harness:
        rejections = harness.pipeline.submit(0, records([quote(0), quote(1), quote(0, expiry=OTHER)]), guard)
        assert harness.pipeline.maturities(0) == [KEY]
    assert asked == [KEY, "SPXW:2025-05-13"]
    assert [(each.code, each.reason) for each in rejections] == [("wrong_partition", "it lives elsewhere")]


async def test_maturities_past_the_limit_are_refused_until_one_has_settled():
    async with Harness(max_maturities=1) as harness:
        await harness.send([*chain(0), quote(0, expiry=OTHER)], partition=0)
        assert harness.codes() == ["too_many_maturities"]
        await harness.send([event("settlement", SETTLES, price=5000), quote(SETTLES, expiry=OTHER)])
        assert harness.pipeline.maturities(0) == ["SPXW:2025-05-13"]
    assert any(pit.final for pit in harness.of("pit"))


async def test_heartbeats_expired_quotes_and_settlements_begin_no_maturity():
    async with Harness() as harness:
        await harness.send([event("heartbeat", 0), quote(SETTLES), event("settlement", SETTLES, price=5000)])
        assert harness.pipeline.maturities(0) == []
    assert (harness.results, harness.codes()) == ([], ["unknown_maturity"])


async def test_a_corrected_settlement_repeats_the_ids_with_new_values():
    async with Harness() as harness:
        await harness.send([*chain(0), event("settlement", SETTLES, price=5000)])
        harness.pipeline.restore(0, harness.pipeline.checkpoint(0))
        await harness.send([event("settlement", SETTLES + DAY, price=5100)])
    original, corrected = (pit for pit in harness.of("pit") if pit.final and pit.rule == "first")
    assert corrected.id == original.id
    assert corrected.z > original.z + 0.2


async def test_a_missing_settlement_is_reported_by_a_heartbeat_and_still_taken_later():
    async with Harness() as harness:
        await harness.send([*chain(SETTLES - 60), event("heartbeat", SETTLES + 2 * DAY)])
        assert [closed.reason for closed in harness.of("closed")] == ["unsettled"]
        await harness.send([event("settlement", SETTLES + 3 * DAY, price=5000)])
    assert [closed.reason for closed in harness.of("closed")] == ["unsettled", "settled"]


async def test_only_maturities_that_owe_densities_count_as_fitted_after_a_restore():
    settled, unsettled, thin = EXPIRY - timedelta(3), EXPIRY - timedelta(4), OTHER
    async with Harness() as harness:
        await harness.send([*chain(0), *chain(0, expiry=settled), *chain(0, expiry=unsettled), quote(0, expiry=thin)])
        await harness.send([event("heartbeat", 1, expiry) for expiry in (EXPIRY, settled, unsettled, thin)])
        await harness.send([event("settlement", SETTLES - 3 * DAY, settled, price=5000)])
        harness.pipeline.pass_time(to_ns(START + timedelta(days=6)))
        await harness.pipeline.drain()
        harness.pipeline.restore(0, harness.pipeline.checkpoint(0))
        assert len(harness.pipeline.maturities(0)) == 4
        assert harness.pipeline.fitted_maturities(0) == [KEY]


async def test_one_heartbeat_weeks_ahead_does_not_close_a_trading_maturity():
    async with Harness() as harness:
        await harness.send([*chain(0), event("heartbeat", 20 * DAY), *chain(1, 5001), event("heartbeat", 2)])
    assert (len(harness.of("density")), harness.of("closed"), harness.codes()) == (2, [], ["wrong_date"])


async def test_a_maturity_whose_feed_stops_is_reported_and_dropped(monkeypatch):
    monkeypatch.setattr(engine, "_SWEEP_SECONDS", 0.1)
    async with Harness(live=True, tracking=TrackingSettings(overdue_hours=0, keep_days=1 / DAY)) as harness:
        harness.submit(chain(0))
        await until(lambda: not harness.pipeline.maturities(0))
        await harness.pipeline.drain()
    assert [closed.reason for closed in harness.of("closed")] == ["unsettled"]
    assert harness.counts["forgotten"] == 1


async def test_long_settled_maturities_are_let_go_as_others_settle(monkeypatch):
    monkeypatch.setattr(engine, "_SWEEP_SECONDS", 0.01)
    monkeypatch.setattr(registry, "_SETTLED_ALWAYS_KEPT", 1)
    async with Harness(live=True) as harness:
        for days in (0, 28, 29):
            expiry = EXPIRY + timedelta(days)
            harness.submit([quote(0, expiry=expiry), event("settlement", SETTLES + days * DAY, expiry, price=5000)])
        await until(lambda: harness.counts["forgotten"])
        assert harness.pipeline.maturities(0) == ["SPXW:2025-06-09", "SPXW:2025-06-10"]


async def test_a_stalled_sink_holds_back_the_input(monkeypatch):
    monkeypatch.setattr(scheduler, "MAX_BACKLOG_BYTES", 40_000)
    async with Harness() as harness:
        harness.sink_is_open.clear()
        harness.submit(moving_market(8))
        ready = asyncio.create_task(harness.pipeline.ready())
        assert (await asyncio.wait([ready], timeout=0.1))[1] == {ready}
        harness.sink_is_open.set()
        await ready
    assert harness.of("density")


@pytest.mark.parametrize("error", [ConnectionError("down"), asyncio.CancelledError()])
async def test_a_failed_sink_stops_only_its_partition_and_only_until_it_is_dropped(error):
    async with Harness() as harness:
        harness.sink_error = error
        with pytest.raises(ConnectionError):
            await harness.send(moving_market(2))
        harness.sink_error = None
        await harness.pipeline.drain(1)
        with pytest.raises(ConnectionError):
            await harness.pipeline.drain(0)
        harness.pipeline.drop(0)
        await harness.send(moving_market(2))
    assert len(harness.of("density")) == 2


async def test_a_forgotten_maturity_publishes_nothing_more():
    async with Harness() as harness:
        harness.submit(moving_market(2))
        harness.pipeline.forget(0, KEY)
        await harness.send([*chain(0, expiry=OTHER), event("heartbeat", 1, OTHER)])
    assert {result.expiry for result in harness.results} == {OTHER}


@pytest.fixture
def release():
    released = threading.Event()
    yield released
    released.set()


@pytest.mark.parametrize("fault", ["hangs", "dies"])
async def test_an_anchor_survives_a_worker_that(fault, release):
    calls = []

    def faulty(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            release.wait(None if fault == "hangs" else 0)
            raise SystemExit
        return fit(*arguments)

    async with Harness() as reference:
        await reference.send(moving_market(2))
    async with Harness(estimator=faulty, workers=1, fit_deadline_seconds=1) as harness:
        await harness.send(moving_market(2))
    assert harness.promised() == reference.promised() != []
    assert harness.counts["retried"] >= 1


async def test_a_fit_that_always_hangs_gives_no_fit_and_at_last_stops_the_pipeline(release, monkeypatch):
    monkeypatch.setattr(pool, "MAX_HUNG_THREADS", 4)
    async with Harness(estimator=lambda *_: release.wait(), fit_deadline_seconds=0.02) as harness:
        with pytest.raises(pool.PoolExhaustedError, match="restart the process"):
            await harness.send(moving_market(2))
    assert "did not finish within 0.02 s" in harness.of("no_fit")[0].reason


async def test_fits_resume_warm_and_with_the_whole_book_after_a_restore():
    async with Harness() as before:
        await before.send(moving_market(1))
        stored = json.dumps(before.pipeline.checkpoint(0))
    changed = chain(3 * 3600)[0]
    async with Harness() as after:
        after.pipeline.restore(0, json.loads(stored))
        await after.send([{**changed, "ask": changed["ask"] + 0.1}, event("heartbeat", 3 * 3600 + 1)])
    assert after.of("density")[0].fit.warm
    assert after.of("density")[0].fit.quotes["used"] == 80


async def test_the_largest_book_leaves_half_a_record_to_the_tracker():
    async with Harness() as harness:
        await harness.send([quote(0, strike, right=right) for strike in range(1, 5002) for right in "CP"])
        assert len(json.dumps(harness.pipeline.checkpoint(0)[KEY])) < MAX_RECORD_BYTES / 2
    assert harness.codes() == ["too_many_strikes"] * 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"v": 2}, "version 2"),
        ({"timeline": {"start": "soon"}}, "start"),
        ({"root": "XSP"}, "belongs to XSP"),
    ],
)
async def test_a_damaged_or_newer_state_is_refused_and_replaces_nothing(damage, message):
    async with Harness() as harness:
        await harness.send(moving_market(1))
        stored = harness.pipeline.checkpoint(0)
        with pytest.raises(StateError, match=f"{KEY}.*{message}"):
            harness.pipeline.restore(0, {KEY: stored[KEY] | damage})
        assert harness.pipeline.checkpoint(0) == stored
