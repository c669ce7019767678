"""Keeps a task going for each maturity that has steps waiting, and knows how far behind they are."""

import asyncio
from contextlib import suppress

from despd_stream.pipeline.stream import Stream

MAX_BACKLOG_BYTES = 48 << 20


class Scheduler:
    """Runs each maturity's steps in a task of its own.

    If the sink raises an exception, its whole partition stops until `clear` is called. While a partition is behind, its
    maturities are fitted only now and then, the nearest expiries most often. The time that the other fits would take
    goes to catching up.
    """

    def __init__(self) -> None:
        self._tasks: dict[Stream, asyncio.Task[None]] = {}
        self._failures: dict[int, Exception] = {}
        self._progress = asyncio.Event()
        self._behind: set[int] = set()
        self._resting: dict[Stream, asyncio.Event] = {}

    def set_behind(self, partition: int, is_behind: bool) -> None:
        """Note whether more records of a partition are waiting to be read."""
        if is_behind:
            self._behind.add(partition)
        elif partition in self._behind:
            self._release(partition)

    def start(self, stream: Stream, received: float) -> None:
        """Hand the timeline's new steps to its runner."""
        steps, stream.timeline.steps = stream.timeline.steps, []
        if steps and stream.partition not in self._failures:
            stream.runner.add(steps, received)
            if stream not in self._tasks:
                self._tasks[stream] = asyncio.create_task(self._run(stream))
            elif stream in self._resting:
                self._resting[stream].set()

    def cancel(self, stream: Stream) -> None:
        if task := self._tasks.pop(stream, None):
            task.cancel()
            self._progress.set()

    def clear(self, partition: int | None) -> None:
        """Abandon the work of a partition, or of all."""
        for stream in self._busy(partition):
            self.cancel(stream)
        self._failures = {other: error for other, error in self._failures.items() if partition not in (None, other)}

    def backlog(self, partition: int) -> int:
        """Return the bytes of the steps that a partition's maturities have waiting."""
        return sum(stream.runner.backlog for stream in self._busy(partition))

    async def ready(self) -> None:
        """Wait until the backlog of all maturities is under its limit."""
        # Yield even when there is room: a caller that always has input would otherwise starve the runners.
        await asyncio.sleep(0)
        self._raise_failure(None)
        while sum(stream.runner.backlog for stream in self._tasks) >= MAX_BACKLOG_BYTES:
            await self._wait_for_progress(None)

    async def drain(self, partition: int | None) -> None:
        """Wait until a partition, or every partition, has no step left."""
        self._raise_failure(partition)
        while self._busy(partition):
            await self._wait_for_progress(partition)

    async def _run(self, stream: Stream) -> None:
        try:
            while stream.runner.backlog:
                seconds = await stream.runner.run(stream.partition in self._behind)
                if seconds and stream.partition in self._behind:
                    await self._rest(stream, seconds)
        except asyncio.CancelledError:
            if stream not in self._tasks:
                raise
            # Not by `cancel`: the sink awaited something that was cancelled, so results may be lost.
            self._failures.setdefault(stream.partition, ConnectionAbortedError("publishing was cancelled"))
        except Exception as error:
            self._failures.setdefault(stream.partition, error)
        self._tasks.pop(stream, None)
        self._progress.set()

    async def _rest(self, stream: Stream, seconds: float) -> None:
        """Wait for `seconds`, or until more steps come or the partition has caught up."""
        self._resting[stream] = woken = asyncio.Event()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await woken.wait()
        finally:
            self._resting.pop(stream, None)

    def _release(self, partition: int | None) -> None:
        """Note that a partition, or every partition, has caught up, and wake its resting maturities."""
        self._behind = {other for other in self._behind if partition not in (None, other)}
        for stream, woken in self._resting.items():
            if stream.partition not in self._behind:
                woken.set()

    async def _wait_for_progress(self, partition: int | None) -> None:
        self._release(partition)
        self._progress.clear()
        await self._progress.wait()
        self._raise_failure(partition)

    def _raise_failure(self, partition: int | None) -> None:
        for failed, error in self._failures.items():
            if partition in (None, failed):
                raise error

    def _busy(self, partition: int | None) -> list[Stream]:
        return [stream for stream in self._tasks if partition in (None, stream.partition)]
