"""Keeps a task going for each maturity that has steps waiting, and knows how far behind they are."""

import asyncio

from despd_stream.pipeline.stream import Stream

MAX_WAITING_SNAPSHOTS = 1000
MAX_WAITING_STEPS = 100_000


class Scheduler:
    """A failure, which is the sink's unless there is a bug, stops its whole partition until that is cleared."""

    def __init__(self) -> None:
        self._tasks: dict[Stream, asyncio.Task[None]] = {}
        self._failures: dict[int, Exception] = {}
        self._progress = asyncio.Event()

    def start(self, stream: Stream, received: float) -> None:
        """Hand the timeline's new steps to its runner."""
        steps, stream.timeline.steps = stream.timeline.steps, []
        if steps and stream.partition not in self._failures:
            stream.runner.add(steps, received)
            if stream not in self._tasks:
                self._tasks[stream] = asyncio.create_task(self._run(stream))

    def cancel(self, stream: Stream) -> None:
        if task := self._tasks.pop(stream, None):
            task.cancel()
            self._progress.set()

    def clear(self, partition: int | None) -> None:
        """Abandon the work of a partition, or of all."""
        for stream in self._busy(partition):
            self.cancel(stream)
        self._failures = {other: error for other, error in self._failures.items() if partition not in (None, other)}

    async def ready(self) -> None:
        # Yield even when there is room: a caller that always has input would otherwise starve the runners.
        await asyncio.sleep(0)
        self._raise_failure(None)
        while self._is_full():
            await self._wait_for_progress(None)

    async def drain(self, partition: int | None) -> None:
        self._raise_failure(partition)
        while self._busy(partition):
            await self._wait_for_progress(partition)

    async def _run(self, stream: Stream) -> None:
        try:
            await stream.runner.run()
        except Exception as error:
            self._failures.setdefault(stream.partition, error)
        self._tasks.pop(stream, None)
        self._progress.set()

    async def _wait_for_progress(self, partition: int | None) -> None:
        self._progress.clear()
        await self._progress.wait()
        self._raise_failure(partition)

    def _raise_failure(self, partition: int | None) -> None:
        for failed, error in self._failures.items():
            if partition in (None, failed):
                raise error

    def _busy(self, partition: int | None) -> list[Stream]:
        return [stream for stream in self._tasks if partition in (None, stream.partition)]

    def _is_full(self) -> bool:
        return (
            sum(stream.runner.waiting_snapshots for stream in self._tasks) >= MAX_WAITING_SNAPSHOTS
            or sum(stream.runner.waiting_steps for stream in self._tasks) >= MAX_WAITING_STEPS
        )
