"""`despd live poll`, following a stand-in for a broker."""

import asyncio
import shlex
import sys
import time
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

from despd_stream.market.calendar import to_ns
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.live import fetchers
from despd_stream.sources.live.poll import Poll
from despd_stream.sources.live.source import RefusedError
from scripts.stand_ins.broker import KEY, Broker, Reply
from tests.sources.live.harness import NEXT_WEEK, PRODUCTS, Day, following, until

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture
async def day(monkeypatch):
    async with Broker() as broker:
        for vendor, key in (("TRADIER", "TOKEN"), ("MASSIVE", "API_KEY")):
            monkeypatch.setenv(f"{vendor}_URL", broker.address)
            monkeypatch.setenv(f"{vendor}_{key}", KEY)
        yield Day(broker)


def example(name, *arguments):
    return shlex.join([sys.executable, str(EXAMPLES / name), *arguments])


def times(events):
    return {to_ns(datetime.fromisoformat(event["ts"])) for event in events}


async def test_each_new_reply_replaces_the_book_as_of_its_own_time_and_a_repeated_one_sends_nothing(day):
    async with following(day) as follower:
        first, asked = day.ts, len(day.vendor.request_times)
        await until(lambda: len(day.vendor.request_times) > asked + 2)
        assert len(follower.of_type("quote")) == len(day.book())

        day.expiries.append(NEXT_WEEK)
        day.step(move=0.001)
        gone = next(iter(day.book()))
        del day.vendor.book[gone]
        await until(lambda: follower.book == day.book() | {gone: (0, 0)})
    assert times(follower.of_type("quote")) == {first, day.ts}
    assert {event["price"] for event in follower.of_type("underlying")} == {5000, day.level}


async def test_unchanged_prices_with_a_later_time_are_sent_only_while_the_market_is_open(day):
    async with following(day) as follower:
        day.vendor.now += 60 * 10**9
        await until(lambda: len(times(follower.of_type("quote"))) == 2)
        day.vendor.now += 24 * 3600 * 10**9  # Saturday
        asked = len(day.vendor.request_times)
        await until(lambda: len(day.vendor.request_times) > asked + 2)
    assert times(follower.of_type("quote")) == {day.ts, day.ts + 60 * 10**9}


async def test_one_reply_that_is_dated_in_the_future_does_not_stop_the_book(day):
    async with following(day) as follower:
        future = f"{date.today() + timedelta(days=3)}T15:00:00+00:00,SPXW,{date.today().year + 2}-12-15"
        rows = "".join(f"{future},{strike},C,1,2\n" for strike in (5000, 5100, 5200))
        day.vendor.troubles.append(Reply(body=f"quote_datetime,root,expiration,strike,right,bid,ask\n{rows}".encode()))
        await until(lambda: follower.intake.unreadable_count)
        day.step(move=0.001)
        await until(lambda: follower.book == day.book())
    assert max(times(follower.of_type("quote"))) == day.ts


async def test_a_reply_without_a_time_gets_that_of_the_fetch(day):
    began = to_ns(datetime.now(UTC))
    day.vendor.book.clear()
    day.ts, day.expiries = began, [PRODUCTS.venue("SPXW").next_session(date.today() + timedelta(days=30))]
    day.step(0)
    async with following(day, url=f"{day.vendor.address}/untimed.csv") as follower:
        assert follower.book == day.book()
    assert began <= min(times(follower.of_type("quote"))) <= to_ns(datetime.now(UTC))


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (Reply(500), "the reply was HTTP 500"),
        (Reply(401), "the key was refused (HTTP 401)"),
        (Reply(body=f'{{"error": "no such key {KEY}"}}'.encode()), "without quotes"),
        (Reply(body=f"symbol,{KEY}\n1,2\n".encode()), "…"),
        (Reply(body=b""), "empty"),
        (Reply(body=b" ", is_endless=True), "nothing came for 0.5 s"),
        (Reply(body=bytes(200_000)), "larger than 0.1 MB"),
    ],
    ids=["error", "key", "no quotes", "echoed key", "empty", "slow", "large"],
)
async def test_a_bad_reply_counts_as_being_cut_off_with_its_cause_and_polling_goes_on(
    day, caplog, monkeypatch, trouble, cause
):
    monkeypatch.setattr(fetchers, "MOST_BYTES", 100_000)
    async with following(day, silence=0.5 if trouble.is_endless else None) as follower:
        day.vendor.troubles += [trouble] * 1000
        await until(lambda: cause in (follower.supervisor.problem() or ""))
        assert follower.supervisor.problem().startswith("Cut off from 127.0.0.1:")
        day.vendor.troubles.clear()
        day.step(move=0.001)
        await until(lambda: follower.book == day.book() and not follower.supervisor.problem())
    assert KEY not in caplog.text


async def test_it_backs_off_and_waits_as_long_as_retry_after_asks(day):
    day.vendor.troubles += [*[Reply(503)] * 5, Reply(429, headers="Retry-After: 1\r\n")]
    async with following(day):
        pauses = [later - earlier for earlier, later in pairwise(day.vendor.request_times)]
    assert pauses[4] >= 0.01 * 2**4
    assert pauses[5] >= 1


@pytest.mark.parametrize(
    "options",
    [{}, {"command": example("poll_tradier.py", "SPX", "5")}, {"command": example("poll_massive.py", "I:SPX", "9")}],
    ids=["url", "tradier", "massive"],
)
async def test_a_chain_is_followed_and_a_key_that_is_refused_at_the_start_ends_the_run(day, options):
    async with following(day, **options) as follower:
        assert follower.book == day.book()
    assert times(follower.of_type("quote")) == {day.ts}
    assert {event["price"] for event in follower.of_type("underlying")} == {day.level}

    day.vendor.key = "another"
    with pytest.raises(RefusedError, match="HTTP 401"):
        async with following(day, **options):
            pass


async def test_a_failed_command_shows_its_last_error_without_keys_and_may_ask_for_a_pause(day):
    command = "echo Retry-After: 30 >&2; echo denied $TRADIER_TOKEN at /chain?apiKey=abc >&2; exit 3"
    async with following(day, waits=False, command=command) as follower:
        await until(lambda: "status" in follower.supervisor.problem())
    assert follower.supervisor.problem() == (
        "Cannot reach the command: it exited with status 3 (denied … at /chain?apiKey=…), "
        "and asks for a pause of 30 s. Trying again."
    )


def hanging_command(pid):
    """A command that starts a child which hangs, and writes the child's process id to a file."""
    return f"sleep 600 & echo $! > {pid}.new; mv {pid}.new {pid}; wait"


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_a_command_that_hangs_is_killed_with_its_children(day, tmp_path):
    pid = tmp_path / "pid"
    async with following(day, waits=False, command=hanging_command(pid)):
        await until(pid.exists)
        child = psutil.Process(int(pid.read_text()))
    await until(lambda: has_ended(child))


@pytest.mark.parametrize("rounds", [1, 2, 3, 5, 10])
async def test_a_command_is_killed_with_its_children_at_any_moment_of_its_start(tmp_path, rounds):
    pid, others = tmp_path / "pid", set(psutil.Process().children())
    fetch = asyncio.create_task(fetchers.CommandFetcher(hanging_command(pid)).fetch())
    while not set(psutil.Process().children()) - others:  # noqa: ASYNC110
        await asyncio.sleep(0)
    for _ in range(rounds - 1):
        await asyncio.sleep(0)
    # The event loop stands still meanwhile, as it may on a busy machine.
    while not pid.exists():
        time.sleep(0.01)  # noqa: ASYNC251
    child = psutil.Process(int(pid.read_text()))
    fetch.cancel()
    await until(lambda: has_ended(child) and fetch.cancelled())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either --url or --command"),
        ({"url": f"ftp://user:{KEY}@127.0.0.1/"}, "--url should be an address"),
        ({"url": "http://127.0.0.1:1/", "headers": [f"Bearer {KEY}"]}, "NAME:VALUE"),
        ({"command": "true", "headers": ["A: b"]}, "--header goes with --url"),
        ({"command": "true", "every": 0}, "--every must be a positive number"),
    ],
)
def test_bad_flags_are_refused_without_repeating_a_key(options, message):
    with pytest.raises(RefusedError, match=message) as raised:
        Poll(["SPXW"], PRODUCTS, ReadOptions(), **options)
    assert KEY not in str(raised.value)
