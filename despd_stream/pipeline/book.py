"""The book: one maturity's newest quote for each contract."""

import zlib
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.jit import lean_kernel
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.messages.ticks import PackedTicks, pack

_STORED = np.dtype([("contract", "<f8"), ("ts", "<i8"), ("bid", "<f8"), ("ask", "<f8")])
_SIZE, _STRIKES, _MAX_STRIKES, _GREW_AT = range(4)
_NO_ROOM, _UNCHANGED, _CHANGED = -1, 0, 1


class BookFullError(Exception):
    """A quote would take the book past its limit of strikes."""


class BookQuotes(NamedTuple):
    """A copy of a book, sorted by strike with each put before its call. `ts` is when each quote was last confirmed."""

    strike: Floats
    is_call: Flags
    bid: Floats
    ask: Floats
    ts: Integers

    def checksum(self) -> int:
        return zlib.crc32(self.ask.data, zlib.crc32(self.bid.data))

    def ages(self, as_of: int) -> Floats:
        """Return the seconds since each quote was last confirmed."""
        return (as_of - self.ts) / NS_PER_SECOND

    def only(self, rows: Flags) -> "BookQuotes":
        return BookQuotes(*(column[rows] for column in self))  # type: ignore[arg-type]


class Book:
    """Keeps the quote with the newest timestamp for each contract, which is a strike that is negated for a put.

    The columns are always sorted, so that a fit does not depend on the order in which the quotes first came.
    """

    def __init__(self, max_strikes: int, stored: bytes = b"") -> None:
        rows = np.frombuffer(stored, _STORED)
        rows = rows[np.lexsort((rows["contract"], np.abs(rows["contract"])))]
        if (np.diff(rows["contract"]) == 0).any():
            raise ValueError("the book holds a contract twice")
        self._columns = tuple(rows[name].copy() for name in ("contract", "ts", "bid", "ask"))
        self._counts = np.array([len(rows), len(set(np.abs(rows["contract"]).tolist())), max_strikes, 0])
        self._ladder: tuple[Floats, Flags] = np.empty(0), np.empty(0, np.bool_)

    @property
    def grew_at(self) -> int:
        """The newest time at which a contract was added since this object was made, or 0."""
        return int(self._counts[_GREW_AT])

    def to_bytes(self) -> bytes:
        rows = np.empty(size := self._counts[_SIZE], _STORED)
        rows["contract"], rows["ts"], rows["bid"], rows["ask"] = (column[:size] for column in self._columns)
        return rows.tobytes()

    def update(self, contract: float, ts: int, bid: float, ask: float) -> bool:
        """Store a quote unless the book holds a newer one for its contract, and return whether a price changed."""
        if self._counts[_SIZE] == len(self._columns[0]):
            self._columns = tuple(np.pad(column, (0, len(column) + 256)) for column in self._columns)
        outcome = _update(contract, ts, bid, ask, self._counts, *self._columns)
        if outcome == _NO_ROOM:
            raise BookFullError(f"the maturity already has {self._counts[_STRIKES]:,} strikes, which is the limit")
        return bool(outcome == _CHANGED)

    def update_run(self, ticks: PackedTicks, first: int, start: int, end: int, level: float) -> tuple[int, bool, int]:
        """Store consecutive quotes from `ticks[first]` on, for as long as their times are in [`start`, `end`).

        The run also ends at a tick that is not a quote, at a quote that carries an index level other than `level`, and
        at a quote for which the book needs more room. Return the index at which the run ended, whether it changed a
        price, and its newest time.
        """
        return _update_run(ticks, first, start, end, level, self._counts, *self._columns)

    def is_newest(self, contract: float, ts: int) -> bool:
        """Tell whether the contract has no quote of this time or later."""
        contracts, times = self._columns[:2]
        row = _find(contracts, size := int(self._counts[_SIZE]), contract)
        return bool(row == size or contracts[row] != contract or ts > times[row])

    def quotes(self) -> BookQuotes:
        size, (contracts, ts, bid, ask) = int(self._counts[_SIZE]), self._columns
        if len(self._ladder[0]) != size:
            self._ladder = np.abs(contracts[:size]), contracts[:size] > 0
        return BookQuotes(*self._ladder, bid[:size].copy(), ask[:size].copy(), ts[:size].copy())


def warm_up() -> None:
    """Load the kernels, or compile them, so that the event loop never has to."""
    book = Book(1)
    book.update(1.0, 0, 0.0, 0.0), book.update_run(pack([]), 0, 0, 0, 0.0), book.is_newest(1.0, 0)


@lean_kernel
def _update_run(
    ticks: PackedTicks,
    place: int,
    start: int,
    end: int,
    level: float,
    counts: Integers,
    contracts: Floats,
    times: Integers,
    bids: Floats,
    asks: Floats,
) -> tuple[int, bool, int]:
    is_changed, newest = False, 0
    while place < len(ticks):
        tick = ticks[place]
        if tick["kind"] or not (start <= tick["ts"] < end and tick["level"] in (0.0, level)):
            break
        outcome = _update(tick["contract"], tick["ts"], tick["bid"], tick["ask"], counts, contracts, times, bids, asks)
        if outcome == _NO_ROOM:
            break
        place, is_changed, newest = place + 1, is_changed or outcome == _CHANGED, max(newest, int(tick["ts"]))
    return place, is_changed, newest


@lean_kernel
def _update(
    contract: float,
    ts: int,
    bid: float,
    ask: float,
    counts: Integers,
    contracts: Floats,
    times: Integers,
    bids: Floats,
    asks: Floats,
) -> int:
    size = counts[_SIZE]
    row = _find(contracts, size, contract)
    if row == size or contracts[row] != contract:
        is_listed = (row < size and contracts[row] == -contract) or (row > 0 and contracts[row - 1] == -contract)
        if size == len(contracts) or not (is_listed or counts[_STRIKES] < counts[_MAX_STRIKES]):
            return _NO_ROOM
        for i in range(size, row, -1):
            contracts[i], times[i], bids[i], asks[i] = contracts[i - 1], times[i - 1], bids[i - 1], asks[i - 1]
        contracts[row], times[row], bids[row], asks[row] = contract, 0, 0.0, 0.0
        counts[_SIZE], counts[_STRIKES] = size + 1, counts[_STRIKES] + (0 if is_listed else 1)
        counts[_GREW_AT] = max(counts[_GREW_AT], ts)
    if ts < times[row]:
        return _UNCHANGED
    is_changed = bids[row] != bid or asks[row] != ask
    times[row], bids[row], asks[row] = ts, bid, ask
    return _CHANGED if is_changed else _UNCHANGED


@lean_kernel
def _find(contracts: Floats, size: int, contract: float) -> int:
    """Return the row that holds a contract, or at which it should be inserted.

    The binary search has no branch, so the processor cannot mispredict one.
    """
    row, span = 0, size
    while span > 1:
        half = span // 2
        row, span = row + half * (abs(contracts[row + half]) < abs(contract)), span - half
    if row < size and abs(contracts[row]) < abs(contract):
        row += 1
    return row + 1 if row < size and contract > 0 and contracts[row] == -contract else row
