"""One maturity's newest quotes."""

import zlib
from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.jit import lean_kernel
from despd_stream.messages.ticks import PackedTicks, pack

_STORED = np.dtype([("contract", "<f8"), ("ts", "<i8"), ("bid", "<f8"), ("ask", "<f8")])


class BookFullError(Exception):
    """A quote would take the book past its limit of strikes."""


@dataclass(frozen=True, slots=True)
class Quotes:
    """A copy of a book, sorted by strike so that a fit does not depend on the order in which they first came."""

    strike: Floats
    is_call: Flags
    bid: Floats
    ask: Floats
    ts: Integers | None = None
    """When each was last confirmed."""

    def checksum(self) -> int:
        return zlib.crc32(self.ask.data, zlib.crc32(self.bid.data))


class _Sorted(NamedTuple):
    """The contracts by strike, a put before its call, and views of the book's columns in that order."""

    strike: Floats
    is_call: Flags
    bid: Floats
    ask: Floats
    ts: Integers


class Book:
    """Per contract (a strike, negated for a put) the newest timestamp wins.

    The columns are `array`s: as quick as lists to change one element at a time, and NumPy reads them in place.
    """

    def __init__(self, max_strikes: int, stored: bytes = b"") -> None:
        rows = np.frombuffer(stored, _STORED)
        self._max_strikes = max_strikes
        self._slots: dict[float, int] = {contract: slot for slot, contract in enumerate(rows["contract"].tolist())}
        self._strikes = set(map(abs, self._slots))
        self._ts = array("q", rows["ts"].tolist())
        self._bid = array("d", rows["bid"].tolist())
        self._ask = array("d", rows["ask"].tolist())
        self._sorted: _Sorted | None = None
        if len(self._slots) < len(rows):
            raise ValueError("the book holds a contract twice")

    def to_bytes(self) -> bytes:
        self._sort()
        rows = np.empty(len(self._slots), _STORED)
        rows["contract"], rows["ts"], rows["bid"], rows["ask"] = list(self._slots), self._ts, self._bid, self._ask
        return rows.tobytes()

    def update(self, contract: float, ts: int, bid: float, ask: float) -> bool:
        """Take a quote unless a newer one is held, and tell whether its prices are news."""
        try:
            slot = self._slots[contract]
        except KeyError:
            slot = self._add(contract)
        if ts < self._ts[slot]:
            return False
        self._ts[slot] = ts
        if self._bid[slot] == bid and self._ask[slot] == ask:
            return False
        self._bid[slot] = bid
        self._ask[slot] = ask
        return True

    def update_run(self, ticks: PackedTicks, start: int, end: int, level: float) -> tuple[int, bool, int]:
        """Do `update` for as many leading ticks as are quotes of known contracts from `start` to before `end`.

        The run also ends before a quote that carries another index level than `level`. Return its length, whether any
        of its prices were news, and its newest time.
        """
        return _update_run(ticks, start, end, level, *(self._sorted or self._sort()))

    def is_newest(self, contract: float, ts: int) -> bool:
        """Tell whether the contract has no quote of this time or later."""
        return contract not in self._slots or ts > self._ts[self._slots[contract]]

    def quotes(self) -> Quotes:
        strike, is_call, bid, ask, ts = self._sort()
        return Quotes(strike, is_call, bid.copy(), ask.copy(), ts.copy())

    def _sort(self) -> _Sorted:
        if self._sorted is None:
            contracts = np.fromiter(self._slots, float, len(self._slots))
            order = np.lexsort((contracts, np.abs(contracts)))
            bid, ask, ts = np.frombuffer(self._bid), np.frombuffer(self._ask), np.frombuffer(self._ts, np.int64)
            for column in (contracts, bid, ask, ts):
                column[:] = column[order]
            self._slots = {contract: slot for slot, contract in enumerate(contracts.tolist())}
            self._sorted = _Sorted(np.abs(contracts), contracts > 0, bid, ask, ts)
        return self._sorted

    def _add(self, contract: float) -> int:
        if abs(contract) not in self._strikes and len(self._strikes) >= self._max_strikes:
            raise BookFullError(f"the maturity already has {len(self._strikes):,} strikes, which is the limit")
        # An array cannot grow while there is a view of it.
        self._sorted = None
        self._strikes.add(abs(contract))
        self._slots[contract] = slot = len(self._slots)
        self._ts.append(0)
        self._bid.append(0.0)
        self._ask.append(0.0)
        return slot


def warm_up() -> None:
    """Load the kernel, or compile it, so that the event loop never has to."""
    Book(1).update_run(pack([]), 0, 0, 0.0)


@lean_kernel
def _update_run(
    ticks: PackedTicks,
    start: int,
    end: int,
    level: float,
    strike: Floats,
    is_call: Flags,
    bid: Floats,
    ask: Floats,
    ts: Integers,
) -> tuple[int, bool, int]:
    length, is_news, newest = 0, False, 0
    while length < len(ticks):
        tick = ticks[length]
        slot = _find(strike, is_call, tick["contract"])
        if tick["kind"] or not (slot >= 0 and start <= tick["ts"] < end and tick["level"] in (0.0, level)):
            break
        if tick["ts"] >= ts[slot]:
            is_news |= bid[slot] != tick["bid"] or ask[slot] != tick["ask"]
            ts[slot], bid[slot], ask[slot] = tick["ts"], tick["bid"], tick["ask"]
        length, newest = length + 1, max(newest, tick["ts"])
    return length, is_news, newest


@lean_kernel
def _find(strike: Floats, is_call: Flags, contract: float) -> int:
    """The contract's slot, or -1. This bisection has no branch for the processor to guess wrong."""
    last, span = 0, len(strike)
    while span > 1:
        half = span // 2
        last, span = last + half * (strike[last + half] <= abs(contract)), span - half
    for slot in range(max(last - 1, 0), min(last + 1, len(strike))):
        if strike[slot] == abs(contract) and is_call[slot] == (contract > 0):
            return slot
    return -1
