"""Runs fits on threads. The kernels release the GIL, so they run beside the event loop and each other."""

import asyncio
import heapq
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple, TypeVar

from despd_stream import jit
from despd_stream.errors import DespdError

T = TypeVar("T")

MAX_HUNG_THREADS = 32
# While jobs remain, their results come back this often. Each batch is one send to Kafka, and one call to Redis.
_BATCH_SECONDS = 0.025
_SLOW_SECONDS = 0.01


class JobLostError(DespdError):
    """A job hung or crashed; it may succeed if it is run again."""


class PoolExhaustedError(DespdError):
    """So many threads hang that only a new process will help."""


class _Job(NamedTuple):
    """A fit that waits for a thread. The job that is `due` first runs first."""

    due: float
    number: int
    work: Callable[[], Any]
    future: asyncio.Future[Any]


class FitPool:
    """Runs the job that is due first, each within a deadline.

    Jobs go to the threads together, once in a round of the event loop. The first result comes back at once, and those
    that follow it in batches. A job begins beside others only once those have proved slow: quick ones mostly hold the
    GIL, and take longer side by side than in a row.

    A thread cannot be killed, so one that overruns is abandoned and another takes its place. They are daemon threads,
    unlike those of `ThreadPoolExecutor`, so that a hung one does not keep the process from exiting.
    """

    def __init__(self, size: int, deadline_seconds: float) -> None:
        self._size = size
        self._deadline = deadline_seconds
        self._numbers = count()
        self._new: list[_Job] = []
        self._done: deque[tuple[asyncio.Future[Any], object, Exception | None]] = deque()
        self._hung: list[threading.Thread] = []
        self._watchdog: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._reminder: asyncio.TimerHandle | None = None
        # Guards the four below. Whoever takes a job out of `_running`, its thread or the watchdog, answers it.
        self._turn = threading.Condition(threading.Lock())
        self._waiting: list[_Job] = []
        self._running: dict[threading.Thread, tuple[float, _Job]] = {}
        self._is_collecting = False
        self._is_closed = False

    async def start(self, prepare: Callable[[], None]) -> None:
        """Start the threads. `prepare` runs first, and has no deadline: it may have to compile."""
        self._loop = asyncio.get_running_loop()
        for _ in range(self._size):
            self._add_thread()
        await self.run(prepare)
        self._watchdog = asyncio.create_task(self._watch())

    def run(self, work: Callable[[], T], patience: float = 0.0) -> asyncio.Future[T]:
        """Queue a job, which gives way to others for up to `patience` seconds.

        The future raises JobLostError if the job raises or misses its deadline.
        """
        future: asyncio.Future[T] = self._loop.create_future()
        if not self._new:
            self._loop.call_soon(self._hand_over)
        self._new.append(_Job(time.monotonic() + patience, next(self._numbers), work, future))
        return future

    def close(self) -> None:
        for pending in (self._watchdog, self._timer, self._reminder):
            if pending:
                pending.cancel()
        with self._turn:
            self._is_closed = True
            self._turn.notify_all()

    def _hand_over(self) -> None:
        """Move the jobs submitted in this iteration of the event loop to the threads' queue, and wake a thread."""
        jobs, self._new = self._new, []
        with self._turn:
            for job in jobs:
                heapq.heappush(self._waiting, job)
        self._rouse()

    def _rouse(self) -> None:
        """Wake a thread if a job may begin, and schedule another check for as long as any job is waiting."""
        if self._reminder:
            self._reminder.cancel()
        with self._turn:
            if self._may_begin():
                self._turn.notify()
            self._reminder = self._loop.call_later(_SLOW_SECONDS, self._rouse) if self._waiting else None

    def _may_begin(self) -> bool:
        slow = time.monotonic() - _SLOW_SECONDS
        return bool(self._waiting) and all(began < slow for began, _ in self._running.values())

    def _collect(self) -> None:
        """Resolve the futures of finished jobs, and come back for the next batch while work remains."""
        if self._timer:
            self._timer.cancel()
        with self._turn:
            self._is_collecting = bool(self._done and (self._waiting or self._running))
            done = [self._done.popleft() for _ in range(len(self._done))]
        self._timer = self._loop.call_later(_BATCH_SECONDS, self._collect) if self._is_collecting else None
        for outcome in done:
            _resolve(*outcome)

    def _add_thread(self) -> None:
        threading.Thread(target=self._work, name="fit", daemon=True).start()

    def _work(self) -> None:
        thread = threading.current_thread()
        while job := self._next_job(thread):
            result = failure = None
            try:
                result = None if job.future.cancelled() else job.work()
            except BaseException as error:  # Even SystemExit, which would end this thread without a word.
                failure = JobLostError(f"the fit crashed: {error!r}")
                failure.__cause__ = error
            with self._turn:
                if self._running.pop(thread, None) is None:
                    return
                self._done.append((job.future, result, failure))
                must_wake = not (self._is_collecting and (self._waiting or self._running))
                self._is_collecting = True
            if must_wake:
                with suppress(RuntimeError):  # The loop has closed, and nobody is waiting.
                    self._loop.call_soon_threadsafe(self._collect)

    def _next_job(self, thread: threading.Thread) -> _Job | None:
        with self._turn:
            self._turn.wait_for(lambda: self._is_closed or self._may_begin())
            if self._is_closed:
                return None
            job = heapq.heappop(self._waiting)
            self._running[thread] = time.monotonic(), job
            return job

    async def _watch(self) -> None:
        """Fail the jobs that have missed their deadline and replace their threads, until cancelled."""
        while True:
            await asyncio.sleep(min(self._deadline / 4, 1.0))
            with self._turn:
                if not jit.is_compiled():
                    # A fit may be waiting for the compiler, and that time does not count against it.
                    self._running = {each: (time.monotonic(), job) for each, (_, job) in self._running.items()}
                late = [
                    each for each, (began, _) in self._running.items() if time.monotonic() - began >= self._deadline
                ]
                abandoned = [(thread, self._running.pop(thread)[1]) for thread in late]
            for thread, job in abandoned:
                self._add_thread()
                self._hung = [*filter(threading.Thread.is_alive, self._hung), thread]
                _resolve(job.future, None, self._explain_overrun())

    def _explain_overrun(self) -> Exception:
        if len(self._hung) > MAX_HUNG_THREADS:
            return PoolExhaustedError(f"{len(self._hung)} fits hang and cannot be stopped: restart the process")
        return JobLostError(f"the fit did not finish within {self._deadline:g} s")


def _resolve(future: asyncio.Future[Any], result: object, failure: Exception | None) -> None:
    if future.cancelled():
        return
    if failure is None:
        future.set_result(result)
    else:
        future.set_exception(failure)
