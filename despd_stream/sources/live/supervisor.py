"""Keeps one vendor connected, and passes its ticks on in batches."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from despd_stream.sources.live.batching import Batcher
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.records import Record
from despd_stream.sources.live.source import CutOffError, Source, first_failure

log = logging.getLogger(__name__)

_BATCH_SECONDS = 0.025
_WATCH_SECONDS = 0.1
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30.0
# A connection that lasts this long was a good one, and the pauses begin anew.
_STEADY_SECONDS = 10.0
_DRAIN_SECONDS = 5.0

Outlet = Callable[[list[Record]], Awaitable[None]]
"""Takes a batch. While it is busy, quotes wait and in time are merged."""


class Supervisor:
    """Runs two tasks: one reconnects to the vendor whenever it has to, and one sends batches to an outlet."""

    def __init__(self, source: Source, intake: Intake, interval_ns: int, silence_seconds: float | None = None) -> None:
        self.name = source.name
        self.intake = intake
        self.events = 0
        self.cuts = 0
        self._source = source
        self._batcher = Batcher(intake, interval_ns)
        self._silence_seconds = silence_seconds or source.silence_seconds
        self._problem = f"Connecting to {source.name}."
        self._cut_at: datetime | None = None
        self._whole_since: float | None = None

    def problem(self) -> str | None:
        """Return a sentence on why the book is not current, or None if it is."""
        return None if self.intake.is_whole else self._problem

    async def run(self, outlet: Outlet, stop: asyncio.Event) -> None:
        """Run until `stop` is set or the vendor refuses us, and then send what is left."""
        ended = asyncio.Event()
        connecting, sending = (
            asyncio.create_task(self._stay_connected()),
            asyncio.create_task(self._send(outlet, ended)),
        )
        stopping = asyncio.create_task(stop.wait())
        tasks = connecting, sending, stopping
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            self.intake.is_stopping = True
            connecting.cancel()
            await asyncio.wait([connecting])
            ended.set()
            await asyncio.wait([sending], timeout=_DRAIN_SECONDS)
            if not sending.done():
                log.warning("Stopped with ticks that could not be sent within %g s.", _DRAIN_SECONDS)
        finally:
            self.intake.is_stopping = True
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    async def _send(self, outlet: Outlet, ended: asyncio.Event) -> None:
        """Give the outlet a batch every 25 ms, or without a pause while there is a backlog."""
        while True:
            is_last, began = ended.is_set(), time.monotonic()
            if records := self._batcher.take(is_last):
                await outlet(records)
                self.events += sum(len(record.events) for record in records)
            elif is_last and not (self.intake.was_whole and self.intake.backlog):
                return
            is_pressed = is_last or (self.intake.was_whole and self.intake.backlog)
            await asyncio.sleep(0 if is_pressed else began + _BATCH_SECONDS - time.monotonic())

    async def _stay_connected(self) -> None:
        """Connect again and again, with a pause that doubles after each failure."""
        pause = _FIRST_PAUSE_SECONDS
        while True:
            self._whole_since = None
            error = await self._connect()
            # If the connection fails just as this task is cancelled, a TaskGroup raises the failure and drops the
            # cancellation. Without this check the task would connect again, and `run` would wait for it for ever.
            if self.intake.is_stopping:
                return
            if self._whole_since is not None and time.monotonic() - self._whole_since >= _STEADY_SECONDS:
                pause = _FIRST_PAUSE_SECONDS
            self._note_cut(str(error))
            # Spread out, so that the clients of one outage do not all come back at once.
            await asyncio.sleep(max(pause, error.least_pause_seconds) * random.uniform(1, 1.25))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    async def _connect(self) -> CutOffError:
        """Run one connection, and return the error that ended it."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._watch())
                await self._source.run(self.intake)
                raise CutOffError("the connection was closed")
        except ExceptionGroup as failures:
            failure = first_failure(failures)
            if not isinstance(failure, CutOffError):
                raise failure from failure.__cause__
            return failure

    async def _watch(self) -> None:
        """Raise CutOffError once the vendor has been silent for too long, and log when the book becomes whole.

        Silence is counted in turns of this loop, so that a process that was itself held up does not blame the vendor.
        """
        messages, silence = self.intake.messages, 0.0
        while silence < self._silence_seconds:
            await asyncio.sleep(_WATCH_SECONDS)
            self.intake.digest()
            is_silent = messages == self.intake.messages and not self.intake.is_resting
            silence = silence + _WATCH_SECONDS if is_silent else 0.0
            messages = self.intake.messages
            if self.intake.is_whole and self._whole_since is None:
                self._whole_since = time.monotonic()
                count = sum(listing.is_followed for listing in self.intake.cache.listings)
                following = f"following {count:,} {'maturity' if count == 1 else 'maturities'}"
                log.info("Connected to %s: %s.", self.name, following if count else "no wanted expiry has quotes yet")
        raise CutOffError(f"nothing came for {self._silence_seconds:g} s")

    def _note_cut(self, reason: str) -> None:
        """Stop trusting the book, and log the reason unless it is the same as last time."""
        if self.intake.is_whole:
            self.cuts += 1
            self._cut_at = datetime.now(UTC)
        self.intake.cut_off()
        state = (
            f"Cut off from {self.name} since {self._cut_at:%F %T} UTC" if self._cut_at else f"Cannot reach {self.name}"
        )
        problem = f"{state}: {reason.rstrip('.')}. Trying again."
        if problem != self._problem:
            log.warning("%s", problem)
        self._problem = problem
