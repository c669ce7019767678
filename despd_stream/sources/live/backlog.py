"""Ticks that wait to be sent. If they are not taken, each contract keeps only its newest quote."""

import time
from collections import deque

import numpy as np

from despd_stream.sources.live.board import ROW, Board, Rows

_MOST_ROWS = 200_000
_LONGEST_WAIT_SECONDS = 5.0
# An index level goes out under every maturity, so it weighs as much as this many quotes.
_LEVEL_WEIGHT = 50


class Backlog:
    def __init__(self, board: Board) -> None:
        self.merged = 0
        self._board = board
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
        """Remove the oldest rows, to a weight of about `most`."""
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
        """Keep every index level, and after them the newest quotes as of `ts`.

        With their own times the survivors would make a run of snapshots that mix old prices with new ones.
        """
        is_old = self._parts and time.monotonic() - self._parts[0][0] > _LONGEST_WAIT_SECONDS
        if is_old or self._length - self._merged_length > _MOST_ROWS:
            rows = np.concatenate([part for _, part in self._parts])
            is_level = rows["slot"] < 0
            self._parts.clear()
            self._length = 0
            self.add(rows[is_level])
            self.add(self._board.rows(np.unique(rows["slot"][~is_level]), ts))
            self.merged += len(rows) - self._length
            self._merged_length = self._length
