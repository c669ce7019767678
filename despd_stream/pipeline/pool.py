"""Runs fits on threads, which take turns with the event loop."""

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
_FIRST_TURN_SECONDS, _TURN_SECONDS = 0.002, 0.03
# A turn ends early if no job has finished in this time.
_SLOW_SECONDS = 0.01
# The iterations that the event loop gets between turns. A result needs several on each step of its way to Redis.
_ROUNDS_BETWEEN_TURNS = 8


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

    The event loop stands still for a *turn* of some 30 ms, in which one thread runs jobs in a row. Quick fits and the
    loop both need the GIL most of the time, so side by side they would waste much on passing it back and forth. A job
    that proves slow goes on beside the loop, and the next turn goes to another thread. Slow fits thus run in parallel,
    as they spend their time in kernels that release the GIL.

    With a `head_start`, the first turn of a burst is short, and the next waits for that many seconds. The most urgent
    results can then reach their readers before the long turns begin.

    A thread cannot be killed, so one that overruns is abandoned and another takes its place. They are daemon threads,
    unlike those of `ThreadPoolExecutor`, so that a hung one does not keep the process from exiting.
    """

    def __init__(self, size: int, deadline_seconds: float, head_start: float = 0.0) -> None:
        self._size = size
        self._deadline = deadline_seconds
        self._head_start = head_start
        self._numbers = count()
        self._hung: list[threading.Thread] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._has_news = asyncio.Event()
        # Threads touch this queue only during a turn, so the event loop needs no lock for it.
        self._waiting: list[_Job] = []
        # Guards all below. Whoever takes a job out of `_running`, its thread or the watchdog, answers it.
        self._lock = threading.Lock()
        self._turn_offered, self._turn_finished = threading.Condition(self._lock), threading.Condition(self._lock)
        self._running: dict[threading.Thread, tuple[float, _Job]] = {}
        self._done: deque[tuple[asyncio.Future[Any], object, Exception | None]] = deque()
        self._is_offered = self._is_closed = False
        self._has_turn: threading.Thread | None = None
        self._turn_ends = 0.0

    async def start(self, prepare: Callable[[], None]) -> None:
        """Start the threads. `prepare` runs first, and has no deadline: it may have to compile."""
        self._loop = asyncio.get_running_loop()
        for _ in range(self._size):
            self._add_thread()
        self._tasks.append(asyncio.create_task(self._dispatch()))
        try:
            await self.run(prepare)
        except BaseException:
            self.close()
            raise
        self._tasks.append(asyncio.create_task(self._watch()))

    def run(self, work: Callable[[], T], patience: float = 0.0) -> asyncio.Future[T]:
        """Queue a job, which gives way to others for up to `patience` seconds.

        The future raises JobLostError if the job raises or misses its deadline.
        """
        future: asyncio.Future[T] = self._loop.create_future()
        heapq.heappush(self._waiting, _Job(time.monotonic() + patience, next(self._numbers), work, future))
        self._has_news.set()
        return future

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        with self._lock:
            self._is_closed = True
            self._turn_offered.notify_all()

    async def _dispatch(self) -> None:
        """Give the threads turns while jobs are waiting, and resolve the futures of finished jobs, until cancelled."""
        is_first = True
        while True:
            await self._has_news.wait()
            self._has_news.clear()
            has_room = len(self._running) < self._size
            if self._waiting and has_room:
                self._give_turn(_FIRST_TURN_SECONDS if is_first and self._head_start else _TURN_SECONDS)
            while self._done:
                _resolve(*self._done.popleft())
            if self._waiting and has_room:
                self._has_news.set()
                await asyncio.sleep(self._head_start if is_first else 0)
                for _ in range(_ROUNDS_BETWEEN_TURNS):
                    await asyncio.sleep(0)
            is_first = not self._waiting

    def _give_turn(self, seconds: float) -> None:
        """Let one thread begin jobs for this long. Block the event loop until it is finished or a job proves slow."""
        with self._lock:
            self._is_offered, self._turn_ends = True, time.monotonic() + seconds
            self._turn_offered.notify()
            try:
                done = -1
                while (self._is_offered or self._has_turn) and done < len(self._done):
                    done = len(self._done)
                    self._turn_finished.wait(_SLOW_SECONDS)
            finally:
                self._is_offered, self._has_turn = False, None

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
            with self._lock:
                if self._running.pop(thread, None) is None:
                    return
                self._done.append((job.future, result, failure))
                if self._has_turn is not thread:
                    with suppress(RuntimeError):  # The loop has closed, and nobody is waiting.
                        self._loop.call_soon_threadsafe(self._has_news.set)
                elif not self._waiting or time.monotonic() >= self._turn_ends:
                    self._has_turn = None
                    self._turn_finished.notify()

    def _next_job(self, thread: threading.Thread) -> _Job | None:
        """Return the next job as soon as this thread has the turn, or None once the pool is closed."""
        with self._lock:
            while self._has_turn is not thread:
                if self._is_closed:
                    return None
                if self._is_offered:
                    self._is_offered, self._has_turn = False, thread
                else:
                    self._turn_offered.wait()
            job = heapq.heappop(self._waiting)
            self._running[thread] = time.monotonic(), job
            return job

    async def _watch(self) -> None:
        """Fail the jobs that have missed their deadline and replace their threads, until cancelled."""
        while True:
            await asyncio.sleep(min(self._deadline / 4, 1.0))
            with self._lock:
                if not jit.is_compiled():
                    # A fit may be waiting for the compiler, and that time does not count against it.
                    self._running = {each: (time.monotonic(), job) for each, (_, job) in self._running.items()}
                late = [
                    each for each, (began, _) in self._running.items() if time.monotonic() - began >= self._deadline
                ]
                abandoned = [(thread, self._running.pop(thread)[1]) for thread in late]
            for thread, job in abandoned:
                self._add_thread()
                self._has_news.set()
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
