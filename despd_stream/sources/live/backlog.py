"""The queue of ticks that wait to be sent."""

import time
from collections import deque

import numpy as np

from despd_stream.sources.live.quote_cache import ROW, QuoteCache, Rows

_MOST_ROWS = 200_000
_LONGEST_WAIT_SECONDS = 5.0
# An index level goes out under every maturity, so it weighs as much as this many quotes.
_LEVEL_WEIGHT = 50


class Backlog:
    """A queue of ticks. If it grows too long or too old, each contract keeps only its newest quote."""

    def __init__(self, cache: QuoteCache) -> None:
        self.merged = 0
        self._cache = cache
        self._parts: deque[tuple[float, Rows]] = deque()
        self._length = 0
        self._merged_length = 0

    def __len__(self) -> int:
        return self._length

    def add(self, rows: Rows) -> None:
        if len(rows):
            self._parts.append((time.monotonic(), rows))
            self._length += len(rows)

    def take(self, most: int) -> Rows:
        """Remove and return about `most` of the oldest rows, counting each index level as many rows."""
        taken = [np.empty(0, ROW)]
        while self._parts and most > 0:
            came, rows = self._parts.popleft()
            weights = np.where(rows["slot"][:most] < 0, _LEVEL_WEIGHT, 1).cumsum()
            count = min(int(weights.searchsorted(most)) + 1, len(weights))
            taken.append(rows[:count])
            most -= int(weights[count - 1])
            self._length -= count
            if count < len(rows):
                self._parts.appendleft((came, rows[count:]))
        self._merged_length = min(self._merged_length, self._length)
        return np.concatenate(taken)

    def merge_if_behind(self, ts: int) -> None:
        """If the queue is too long or too old, replace its quotes by each contract's newest, dated `ts`.

        Every index level is kept. If the quotes kept their own times, they would make snapshots that mix old and new
        prices.
        """
        is_old = self._parts and time.monotonic() - self._parts[0][0] > _LONGEST_WAIT_SECONDS
        if is_old or self._length - self._merged_length > _MOST_ROWS:
            rows = np.concatenate([part for _, part in self._parts])
            is_level = rows["slot"] < 0
            self._parts.clear()
            self._length = 0
            self.add(rows[is_level])
            self.add(self._cache.rows(np.unique(rows["slot"][~is_level]), ts))
            self.merged += len(rows) - self._length
            self._merged_length = self._length
