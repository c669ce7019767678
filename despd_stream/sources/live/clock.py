"""Keeps the vendor's time, and never lets it run backwards.

A replay sorts its ticks by time, while the live pipeline takes them as they come. The two agree only if both orders
are the same, so a tick that comes late is given the time of the one before it. The machine's own date is never used.
"""

import time

import numpy as np
from numpy.typing import NDArray

from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND

_LEAP_NS = 10 * NS_PER_SECOND
_PATIENCE_SECONDS = 1.0
_LONGEST_TURN_SECONDS = 1.0


class Clock:
    """Gives each tick its time, and estimates the vendor's time between ticks."""

    def __init__(self) -> None:
        self.ts = 0
        """The latest time given to any event, or 0 before the first."""
        self._newest = 0
        self._seconds_since_newest = 0.0
        self._last_turn = time.monotonic()
        self._doubting_since: float | None = None

    def now(self) -> int:
        """Estimate the vendor's time: that of its newest tick, plus what has passed since. 0 before the first."""
        self.count_time()
        return self._newest and self._newest + round(self._seconds_since_newest * 1e6) * 1000

    def count_time(self) -> None:
        """Add the time since the last call to the time that has passed since the newest tick.

        This is called many times a second while the process runs. A long pause therefore means that the process was
        stopped or the machine slept, and it counts as one second. Otherwise a heartbeat would date the old book at the
        time of waking, and likewise the ticks that had waited in the socket.
        """
        before, self._last_turn = self._last_turn, time.monotonic()
        self._seconds_since_newest += min(self._last_turn - before, _LONGEST_TURN_SECONDS)

    def reach(self, ts: int) -> None:
        """Advance the clock to `ts`, a time that the vendor has reached, unless the clock is already past it."""
        if ts > self._newest:
            self._newest, self._seconds_since_newest, self._last_turn = ts, 0.0, time.monotonic()
        self.ts = max(self.ts, ts)

    def stamp(self, times: NDArray[np.int64], may_wait: bool) -> NDArray[np.int64]:
        """Return the timestamps to give these ticks, which never decrease, and advance the clock.

        One wrong time far ahead would hold the clock there, so a leap counts only if the next tick agrees with it. The
        last tick is left out if it must wait for that confirmation.
        """
        following = np.append(times[1:], times[-1])
        believed = np.where(times > following + _LEAP_NS, following, times)
        if may_wait and self._is_in_doubt(believed):
            believed = believed[:-1]
        if not len(believed):
            return believed
        stamps = np.maximum(np.maximum.accumulate(believed), self.ts)
        self.reach(int(believed.max()))
        return stamps

    def _is_in_doubt(self, times: NDArray[np.int64]) -> bool:
        """Tell whether the last time leaps ahead, and has not yet waited long enough for another to confirm it."""
        leap = int(times[-1]) - max(self.now(), int(times[:-1].max(initial=0)))
        if leap > _LEAP_NS:
            if self._doubting_since is None or len(times) > 1:
                self._doubting_since = time.monotonic()
            if leap > NS_PER_DAY or time.monotonic() - self._doubting_since < _PATIENCE_SECONDS:
                return True
        self._doubting_since = None
        return False
