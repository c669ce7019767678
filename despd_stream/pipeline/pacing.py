"""Plays recorded ticks an interval at a time, at a chosen speed."""

import asyncio
import time
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.messages.ticks import Ticks

_LONG_GAP_SECONDS = 3600
_LONGEST_PAUSE_SECONDS = 2.0


def by_interval(batches: Iterable[Ticks], interval_ns: int) -> Iterator[Ticks]:
    """Cut batches where one interval ends and another begins. An interval that spans two batches comes in two parts."""
    for ticks in batches:
        if len(ticks):
            yield from split(ticks, ticks.ts // interval_ns)


def split(ticks: Ticks, labels: NDArray[np.integer]) -> Iterator[Ticks]:
    """Yield the runs of ticks that have the same label."""
    ends = (labels[1:] != labels[:-1]).nonzero()[0] + 1
    for start, end in pairwise([0, *ends.tolist(), len(ticks)]):
        yield ticks[start:end]


class Pacer:
    """Holds event time to `speed` times the wall clock, unless that is None. Nights and weekends are cut short."""

    def __init__(self, speed: float | None) -> None:
        self._speed = speed
        self._previous: int | None = None
        self._due = 0.0

    def delay(self, ts: int) -> float:
        """Advance the replay's clock to `ts`, and return the seconds to wait before that time is due."""
        if self._speed is None:
            return 0.0
        now = time.monotonic()
        if self._previous is None:
            self._due = now
        else:
            gap = (ts - self._previous) / NS_PER_SECOND
            pause = gap / self._speed
            self._due += min(pause, _LONGEST_PAUSE_SECONDS) if gap > _LONG_GAP_SECONDS else pause
        self._previous = ts
        return max(self._due - now, 0.0)

    async def wait(self, ts: int) -> None:
        await asyncio.sleep(self.delay(ts))
