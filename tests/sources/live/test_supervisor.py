"""What holds for every vendor."""

import asyncio
import time
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest

from despd_stream.market.calendar import to_ns
from despd_stream.sources.live import backlog, clock
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.source import CutOffError, RefusedError
from despd_stream.sources.live.supervisor import Supervisor
from tests.sources.live.harness import NEXT_MONTH, NEXT_WEEK, PRODUCTS, TODAY, following, until

with_an_index = pytest.mark.parametrize("day", ["deribit", "thetadata"], indirect=True)


def times(events):
    return [to_ns(datetime.fromisoformat(event["ts"])) for event in events]


async def test_it_starts_from_a_whole_book_and_follows_changes_halts_and_listings_past_an_unreadable_message(day):
    assert any(bid == 0 < ask for bid, ask in day.book().values())
    async with following(day) as follower:
        assert follower.book == day.book()
        assert set(times(follower.of_type("quote"))) == {day.ts}

        day.vendor.garble()
        day.expiries.append(NEXT_WEEK)
        day.step(move=0.001)
        await until(lambda: follower.book == day.book())
        assert {contract.expiry for contract in follower.book} == {TODAY, NEXT_WEEK, NEXT_MONTH}

        halted = next(iter(day.book()))
        day.vendor.halt(halted)
        await until(lambda: follower.book == day.book() | {halted: (0, 0)})
    assert (follower.intake.unreadable_count, day.vendor.connections) == (1, 1)


@pytest.mark.parametrize("fault", ["drop", "silence"])
async def test_while_cut_off_it_says_so_and_sends_nothing_and_a_quote_withdrawn_meanwhile_does_not_stand(day, fault):
    async with following(day, silence=0.2 if fault == "silence" else None) as follower:
        day.step()
        await until(lambda: follower.book == day.book() and follower.events[-1]["type"] == "heartbeat")
        getattr(day.vendor, fault)()
        await until(follower.supervisor.problem)
        assert follower.supervisor.problem().startswith(f"Cut off from {follower.supervisor.name} since ")
        sent, withdrawn = len(follower.events), next(iter(day.book()))
        day.step(move=0.002)
        day.vendor.publish(day.ts, {withdrawn: (0.0, 0.0)})
        await asyncio.sleep(0.1)
        assert len(follower.events) == sent

        day.vendor.is_down = False
        await until(lambda: follower.book == day.book())
        assert (follower.book[withdrawn], follower.supervisor.problem()) == ((0, 0), None)
    assert follower.supervisor.cuts == 1


async def test_it_stops_although_the_connection_fails_just_as_it_is_cancelled():
    stop, connections = asyncio.Event(), []

    async def connect(_):
        connections.append(stop.is_set())
        stop.set()
        try:
            await asyncio.Future()
        finally:
            if len(connections) == 1:
                raise CutOffError("the connection was closed")

    source = SimpleNamespace(name="stand-in", silence_seconds=60, run=connect)
    async with asyncio.timeout(30):
        await Supervisor(source, Intake(PRODUCTS, None), 10**9).run(None, stop)
    assert connections == [False]


async def test_an_expiry_is_followed_from_the_day_that_it_comes_within_max_days(day):
    async with following(day, max_days=27) as follower:
        assert {contract.expiry for contract in follower.book} == {TODAY}
        day.step(seconds=3 * 86_400)
        day.step()
        await until(lambda: all(follower.book.get(each) == day.book()[each] for each in day.book() if each[1] > TODAY))


async def test_an_unknown_root_is_refused_once(day):
    unknown = "ETH" if day.vendor.name == "deribit" else "SPXQ"
    with pytest.raises(RefusedError, match=unknown):
        async with following(day, ["SPXQ"] if day.vendor.name == "databento" else [day.root, unknown]):
            pass
    assert day.vendor.connections == 1


@with_an_index
async def test_a_settlement_is_fetched_once_it_is_published_and_so_is_its_correction(day):
    async with following(day) as follower:
        day.step(seconds=4 * 3600)
        day.step()
        for count, price in enumerate((day.level + 1.25, day.level + 2), start=1):
            day.vendor.settlements[day.root, TODAY] = price
            await until(lambda count=count: len(follower.of_type("settlement")) == count)
    settlements = follower.of_type("settlement")
    assert [event["price"] - day.level for event in settlements] == [1.25, 2]
    assert (set(times(settlements)), {event["expiry"] for event in settlements}) == ({day.close}, {str(TODAY)})


@with_an_index
async def test_behind_a_stuck_outlet_it_keeps_the_newest_quotes_and_every_level_and_counts_the_rest(day, monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_ROWS", 200)
    async with following(day) as follower:
        follower.is_open.clear()
        levels = []
        for _ in range(10):
            expected = follower.intake.quote_count + len(day.book())
            day.step(seconds=1, move=0.0001)
            levels.append(day.level)
            await until(lambda expected=expected: follower.intake.quote_count == expected)
            assert len(follower.intake.backlog) <= len(day.book()) + len(levels) + 200
        follower.is_open.set()
    assert follower.book == day.book()
    own = [event for event in follower.events if event["expiry"] == str(TODAY)]
    assert [event["price"] for event in own if event["type"] == "underlying"] == levels
    assert times(own) == sorted(times(own))
    assert follower.intake.backlog.merged == follower.intake.quote_count - len(follower.of_type("quote")) > 0


async def test_a_quote_with_a_wrong_date_does_not_move_the_clock(day):
    async with following(day) as follower:
        contract = next(iter(day.book()))
        day.vendor.publish(day.ts + 400 * 86_400 * 10**9, {contract: day.book()[contract]})
        day.vendor.now = day.ts
        await asyncio.sleep(0.06)
        day.step(move=0.001)
        await until(lambda: follower.book == day.book())
    assert max(times(follower.of_type("quote"))) == day.ts


async def test_after_a_sleep_the_old_book_keeps_its_time_and_so_do_the_ticks_that_waited(day, monkeypatch):
    async with following(day) as follower:
        asleep = day.ts
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 600))
        day.vendor.now += 600 * 10**9
        count = len(follower.of_type("heartbeat"))
        await until(lambda: len(follower.of_type("heartbeat")) > count + 4)
        assert max(times(follower.events)) < asleep + 60 * 10**9

        day.step(seconds=300, move=-0.01)
        await until(lambda: follower.book == day.book())
    assert max(times(follower.of_type("quote"))) == asleep + 300 * 10**9


@pytest.mark.parametrize("day", ["databento"], indirect=True)
async def test_expired_contracts_are_forgotten_and_their_slots_serve_new_ones(day):
    async with following(day) as follower:
        slots = []
        for week in range(1, 7):
            day.expiries = [TODAY + timedelta(weeks=week)]
            day.step(seconds=7 * 86_400)
            current = {contract: quote for contract, quote in day.book().items() if contract.expiry in day.expiries}
            await until(
                lambda current=current: current.items() <= follower.book.items() and not follower.intake.backlog
            )
            day.step(move=0.001)
            day.ts -= 60 * 10**9
            slots.append(len(follower.intake.cache.entries))
        assert len(follower.intake.cache.listings) <= 4
    assert slots[-1] <= slots[2]
