import asyncio
from types import SimpleNamespace
from unittest.mock import AsyncMock

from despd_stream.service import session
from tests.pipeline.harness import Harness


async def test_other_tasks_run_between_the_slices_of_a_fetch_and_no_record_is_left_out(monkeypatch):
    monkeypatch.setattr(session, "_SLICE_SECONDS", -1)
    records, events = [SimpleNamespace(value=b"[0]", offset=offset) for offset in range(3)], []

    async def dead_letter(partition, letter):
        events.append(letter.record.offset)
        asyncio.get_running_loop().call_soon(events.append, "other")

    async with Harness() as harness:
        publisher = SimpleNamespace(dead_letter=dead_letter)
        parts = SimpleNamespace(_pipeline=harness.pipeline, _member=AsyncMock(), _publisher=publisher, _slice_ends=0)
        await session.GroupSession._submit(parts, 0, records, None)
    assert events == [0, "other", 1, "other", 2, "other"]


async def test_a_rebalance_after_the_session_has_ended_starts_nothing():
    work = AsyncMock()
    async with asyncio.TaskGroup() as tasks:
        await session._start_unless_ended(tasks, work("in time"))
    await session._start_unless_ended(tasks, work("too late"))
    work.assert_awaited_once_with("in time")
