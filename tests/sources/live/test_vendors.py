"""What is particular to one vendor."""

import asyncio

import databento_dbn as dbn
import pytest

from despd_stream.sources.live import databento, deribit
from despd_stream.sources.live.source import RefusedError
from scripts.stand_ins.databento import KEY
from tests.sources.live.harness import NEXT_WEEK, TODAY, Day, following, until


def of(vendor):
    return pytest.mark.parametrize("day", [vendor], indirect=True)


async def refusal(day):
    with pytest.raises(RefusedError) as raised:
        async with following(day):
            await until(lambda: False)
    assert day.vendor.connections <= 1
    return str(raised.value)


@of("deribit")
async def test_deribit_is_subscribed_to_within_its_limits_and_its_tests_are_answered(day):
    day.vendor.book.clear()
    day = Day(day.vendor, strikes=300)
    async with following(day, ["btc"]) as follower:
        await until(lambda: day.vendor.tests_answered >= 2)
        assert follower.book == day.book()
        day.step(seconds=4 * 3600)
        day.step()
        await until(lambda: not any("2MAY25" in channel for channel in day.vendor.clients[0].subscriptions))
    assert day.vendor.errors == []


@of("deribit")
async def test_a_contract_that_deribit_delisted_in_a_gap_is_withdrawn(day):
    async with following(day) as follower:
        day.vendor.drop()
        delisted, _ = day.vendor.book.popitem()
        day.vendor.is_down = False
        await until(lambda: follower.book == day.book() | {delisted: (0, 0)})


@of("databento")
@pytest.mark.parametrize("schema", ["cbbo-1s", "cmbp-1"])
async def test_databentos_ids_may_change_hands(day, schema):
    async with following(day, schema=schema) as follower:
        day.vendor.renumber()
        day.step(seconds=7, move=0.001)
        await until(lambda: follower.book == day.book())


@of("databento")
@pytest.mark.parametrize(("short_gap_seconds", "replayed"), [(120, "cbbo-1s"), (0, "cbbo-1m")])
async def test_a_gap_in_databento_is_replayed_from_the_last_quote(day, monkeypatch, short_gap_seconds, replayed):
    monkeypatch.setattr(databento, "_SHORT_GAP_SECONDS", short_gap_seconds)
    async with following(day) as follower:
        day.step(move=0.001)
        await until(lambda: follower.book == day.book())
        last = day.ts
        day.vendor.drop()
        day.ts += 60 * 10**9
        day.vendor.publish(day.ts, {next(iter(day.book())): (1.0, 2.0)})
        day.vendor.is_down = False
        await until(lambda: follower.book == day.book())
    starts = [(request["schema"], int(request["start"])) for request in day.vendor.requests if "start" in request]
    assert starts == [("cbbo-1m", 0), (replayed, last - 10**9)]


@of("databento")
async def test_databentos_replay_of_yesterday_gives_no_quote_today(day):
    stale = next(contract for contract in day.book() if contract.expiry > TODAY)
    day.ts += 3 * 86_400 * 10**9
    quotes = dict(day.market.quotes(day.ts, day.level, day.expiries))
    del quotes[stale]
    day.vendor.publish(day.ts, quotes)
    async with following(day) as follower:
        assert follower.book == quotes | {stale: (0, 0)}


@of("databento")
async def test_a_missing_or_wrong_key_or_no_licence_is_refused_and_no_part_of_the_key_is_shown(day, monkeypatch):
    monkeypatch.delenv("DATABENTO_API_KEY")
    assert await refusal(day) == "Databento needs a key: set DATABENTO_API_KEY"

    monkeypatch.setenv("DATABENTO_API_KEY", KEY[:-5] + "WRONG")
    message = await refusal(day)
    assert "Authentication failed" in message
    assert "WRONG" not in message

    monkeypatch.setenv("DATABENTO_API_KEY", KEY)
    day.vendor.is_entitled, day.vendor.connections = False, 0
    assert "license is required" in await refusal(day)


@of("databento")
async def test_a_fault_of_the_gateway_is_outlasted_and_a_deactivated_key_is_not(day):
    with pytest.raises(RefusedError, match="refused the key in DATABENTO_API_KEY: … is deactivated"):
        async with following(day) as follower:
            day.vendor.send(day.vendor.error("Internal error", dbn.ErrorCode.INTERNAL_ERROR))
            await until(lambda: follower.supervisor.cuts and follower.intake.is_whole)
            day.vendor.send(day.vendor.error(f"{KEY} is deactivated", dbn.ErrorCode.API_KEY_DEACTIVATED))
            await until(lambda: False)


@of("thetadata")
async def test_thetadata_without_option_streams_is_refused(day):
    day.vendor.entitlements.remove("OPTION")
    assert await refusal(day) == "the ThetaData subscription does not cover streams of option quotes"


@of("thetadata")
async def test_thetadata_without_indices_goes_on_and_says_what_is_missing(day, caplog):
    day.vendor.entitlements.remove("INDEX")
    async with following(day) as follower:
        day.step(seconds=4 * 3600)
        await until(lambda: "with despd settle" in caplog.text)
    assert "no levels of SPX, because the subscription covers no indices" in caplog.text
    assert follower.of_type("underlying") == []


@of("thetadata")
async def test_with_too_few_streams_thetadata_follows_the_nearest_expiries_whole(day, caplog):
    day.expiries.append(NEXT_WEEK)
    day.step()
    day.vendor.most_streams = len(day.book()) - 10
    async with following(day) as follower:
        assert follower.book == {contract: quote for contract, quote in day.book().items() if contract[1] <= NEXT_WEEK}
    assert "going on with --max-days 27" in caplog.text


@of("thetadata")
@pytest.mark.parametrize("status", ["DISCONNECTED", "UNVERIFIED", "ERROR"])
async def test_a_terminal_that_has_lost_thetadata_counts_as_cut_off(day, status):
    async with following(day) as follower:
        day.vendor.status = status
        await until(lambda: f"ThetaData (its status is {status})" in (follower.supervisor.problem() or ""))
        day.step(move=0.001)
        day.vendor.status = "CONNECTED"
        await until(lambda: follower.book == day.book())


@of("thetadata")
async def test_index_streams_that_an_earlier_run_left_are_stopped_and_this_run_leaves_none(day):
    day.vendor.streams |= {("NDX",), ("RUT",), ("VIX",)}
    async with following(day) as follower:
        day.step()
        await until(lambda: follower.of_type("underlying"))
    await until(lambda: not day.vendor.streams)


@of("thetadata")
async def test_thetadata_says_so_when_no_index_stream_is_to_be_had(day, caplog):
    day.vendor.most_index_streams = 0
    async with following(day) as follower:
        assert follower.book == day.book()
    assert "no levels of SPX, because the subscription allows no more index streams" in caplog.text


@of("thetadata")
async def test_quotes_in_a_rotation_or_a_market_wide_halt_or_that_are_not_firm_are_withdrawn(day):
    async with following(day) as follower:
        conditions = dict(zip(day.book(), (2, 66, 67, 68, 70, 71), strict=False))
        for contract, condition in conditions.items():
            day.vendor.halt(contract, condition)
        await until(lambda: follower.book == day.book() | dict.fromkeys(conditions, (0, 0)))


@of("thetadata")
async def test_a_plan_that_cannot_ask_for_all_expiries_at_once_asks_for_each(day):
    day.vendor.allows_all_expiries = False
    async with following(day) as follower:
        assert follower.book == day.book()
        day.expiries.append(NEXT_WEEK)
        day.step()
        await until(lambda: follower.book == day.book())


@of("deribit")
async def test_an_instrument_whose_channel_deribit_refuses_has_no_quote_until_it_is_accepted(day, caplog, monkeypatch):
    refused = next(iter(day.book()))
    day.vendor.refused.add(refused)
    async with following(day) as follower:
        assert follower.book == day.book() | {refused: (0, 0)}
        assert "Deribit refused the channel quote.BTC-2MAY25-" in caplog.text
        day.vendor.refused.clear()
        monkeypatch.setattr(deribit, "_RELIST_SECONDS", 0)
        await until(lambda: follower.book == day.book())


@of("deribit")
async def test_no_quote_stands_under_a_lock_from_before_the_start_or_during_maintenance(day):
    day.vendor.locked_indices = ["btc_usd"]
    async with following(day, waits=False) as follower:
        await until(lambda: follower.intake.is_whole)
        await asyncio.sleep(0.1)
        assert follower.book == {}
        day.vendor.announce_platform(price_index="btc_usd", locked=False)
        await until(lambda: follower.book == day.book())
        day.vendor.announce_platform(maintenance=True)
        await until(lambda: set(follower.book.values()) == {(0, 0)})
        day.vendor.announce_platform(maintenance=False)
        await until(lambda: follower.book == day.book())


@of("databento")
async def test_started_before_the_open_databento_sends_nothing_of_yesterdays_book(day):
    day.ts = day.vendor.now = day.ts + (3 * 24 - 3) * 3600 * 10**9
    async with following(day, waits=False) as follower:
        await until(lambda: follower.intake.is_whole)
        await asyncio.sleep(0.1)
        assert follower.events == []
        day.step()
        await until(lambda: follower.book)
    assert TODAY not in {contract.expiry for contract in follower.book}


@of("databento")
async def test_a_lull_in_databentos_replay_does_not_end_it(day):
    day.step(seconds=3 * 3600, move=-0.01)
    day.vendor.is_replay_paused = True
    async with following(day, waits=False) as follower:
        await until(lambda: follower.intake.vendor_time and follower.intake.quote_count)
        assert not follower.intake.is_whole
        day.vendor.is_replay_paused = False
        await until(lambda: follower.book)
        assert follower.book == day.book()


@of("databento")
async def test_databento_is_asked_not_to_skip_and_a_skip_does_not_restart_the_replay(day, caplog):
    async with following(day) as follower:
        day.vendor.send(day.vendor.error("Skipped records", dbn.ErrorCode.SKIPPED_RECORDS_AFTER_SLOW_READING))
        day.step(move=0.001)
        await until(lambda: follower.book == day.book())
    assert (day.vendor.slow_reader_behavior, day.vendor.connections) == ("warn", 1)
    assert "Databento skipped some quotes" in caplog.text


@of("databento")
async def test_a_root_that_databento_does_not_know_leaves_the_others_streaming(day, caplog):
    async with following(day, ["SPXW", "SPXQ"]) as follower:
        assert follower.book == day.book()
    assert caplog.text.count("Going on without a root that Databento does not know") == 1
