"""Threads that fit. The kernel releases the GIL, so they run beside the event loop and each other."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from despd_stream.errors import DespdError

T = TypeVar("T")
_Job = tuple[Callable[[], Any], asyncio.Future[Any]]

MAX_HUNG_THREADS = 32


class JobLostError(DespdError):
    """A job hung or crashed; it may succeed if it is run again."""


class PoolExhaustedError(DespdError):
    """So many threads hang that only a new process will help."""


class Pool:
    """Runs jobs in the order given, each within a deadline.

    A thread cannot be killed, so one that overruns is abandoned and another takes its place. They are daemon threads,
    unlike those of `ThreadPoolExecutor`, so that a hung one does not keep the process from exiting.
    """

    def __init__(self, size: int, deadline_seconds: float) -> None:
        self._deadline = deadline_seconds
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._size = size
        self._workers: list[_Worker] = []
        self._hung: list[_Worker] = []
        self._watchdog: asyncio.Task[None] | None = None

    async def start(self, prepare: Callable[[], None]) -> None:
        """Start the threads. `prepare` runs first, and has no deadline: it may have to compile."""
        self._workers = [_Worker(self._jobs) for _ in range(self._size)]
        await self.run(prepare)
        self._watchdog = asyncio.create_task(self._watch())

    async def run(self, job: Callable[[], T]) -> T:
        """Return the job's result. Raises JobLostError if it raises or overruns."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((job, future))
        return await future

    def close(self) -> None:
        if self._watchdog:
            self._watchdog.cancel()
        for _ in self._workers:
            self._jobs.put(None)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(min(self._deadline / 4, 1.0))
            for index, worker in enumerate(self._workers):
                if future := worker.abandon_if_older(self._deadline):
                    self._workers[index] = _Worker(self._jobs)
                    self._hung = [*filter(_Worker.is_alive, self._hung), worker]
                    _resolve(future, None, self._explain_overrun())

    def _explain_overrun(self) -> Exception:
        if len(self._hung) > MAX_HUNG_THREADS:
            return PoolExhaustedError(f"{len(self._hung)} fits hang and cannot be stopped: restart the process")
        return JobLostError(f"the fit did not finish within {self._deadline:g} s")


class _Worker(threading.Thread):
    def __init__(self, jobs: SimpleQueue[_Job | None]) -> None:
        super().__init__(name="fit", daemon=True)
        self._jobs = jobs
        # Whoever takes the future out of `_running`, this thread or the watchdog, answers it.
        self._lock = threading.Lock()
        self._running: tuple[float, asyncio.Future[Any]] | None = None
        self.start()

    def abandon_if_older(self, seconds: float) -> asyncio.Future[Any] | None:
        with self._lock:
            if self._running is None or time.monotonic() - self._running[0] < seconds:
                return None
            (_, future), self._running = self._running, None
            return future

    def run(self) -> None:
        for job, future in iter(self._jobs.get, None):
            if future.cancelled():
                continue
            self._running = time.monotonic(), future
            result = failure = None
            try:
                result = job()
            except BaseException as error:  # Even SystemExit, which would end this thread without a word.
                failure = JobLostError(f"the fit crashed: {error!r}")
            with self._lock:
                if self._running is None:
                    return
                self._running = None
            with suppress(RuntimeError):  # The loop has closed, and nobody is waiting.
                future.get_loop().call_soon_threadsafe(_resolve, future, result, failure)


def _resolve(future: asyncio.Future[Any], result: object, failure: Exception | None) -> None:
    if future.cancelled():
        return
    if failure is None:
        future.set_result(result)
    else:
        future.set_exception(failure)
