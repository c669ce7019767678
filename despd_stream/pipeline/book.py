"""One maturity's newest quotes."""

import zlib
from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from despd_stream.estimator.arrays import Floats

_STORED = np.dtype([("contract", "<f8"), ("ts", "<i8"), ("bid", "<f8"), ("ask", "<f8")])


class BookFullError(Exception):
    """A quote would take the book past its limit of strikes."""


@dataclass(frozen=True, slots=True)
class Quotes:
    """A copy of a book, sorted by strike so that a fit does not depend on the order in which they first came."""

    contract: Floats
    bid: Floats
    ask: Floats

    def checksum(self) -> int:
        return zlib.crc32(self.ask.data, zlib.crc32(self.bid.data))


class _Orders(NamedTuple):
    """The contracts with their slots, in the order for searching and in the order for fitting."""

    by_contract: tuple[Floats, NDArray[np.intp]]
    by_strike: tuple[Floats, NDArray[np.intp]]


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
        self._orders: _Orders | None = None
        if len(self._slots) < len(rows):
            raise ValueError("the book holds a contract twice")

    def to_bytes(self) -> bytes:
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

    def update_all(self, contract: Floats, ts: NDArray[np.int64], bid: Floats, ask: Floats) -> bool | None:
        """Do `update` for quotes in time order; or nothing, and return None, if any is late or of a new contract."""
        contracts, order = self._sort().by_contract
        if not len(contracts):
            return None
        places = np.minimum(contracts.searchsorted(contract), len(contracts) - 1)
        slots = order[places]
        held_ts, held_bid, held_ask = (
            np.frombuffer(self._ts, np.int64),
            np.frombuffer(self._bid),
            np.frombuffer(self._ask),
        )
        if (contracts[places] != contract).any() or (ts < held_ts[slots]).any():
            return None
        is_news = bool((held_bid[slots] != bid).any() or (held_ask[slots] != ask).any())
        held_ts[slots], held_bid[slots], held_ask[slots] = ts, bid, ask
        return is_news

    def is_newest(self, contract: float, ts: int) -> bool:
        """Tell whether the contract has no quote of this time or later."""
        return contract not in self._slots or ts > self._ts[self._slots[contract]]

    def quotes(self) -> Quotes:
        contracts, order = self._sort().by_strike
        return Quotes(contracts, np.frombuffer(self._bid)[order], np.frombuffer(self._ask)[order])

    def _sort(self) -> _Orders:
        if self._orders is None:
            contracts = np.fromiter(self._slots, float, len(self._slots))
            orders = contracts.argsort(), np.lexsort((contracts, np.abs(contracts)))
            self._orders = _Orders(*((contracts[order], order) for order in orders))
        return self._orders

    def _add(self, contract: float) -> int:
        if abs(contract) not in self._strikes and len(self._strikes) >= self._max_strikes:
            raise BookFullError(f"the maturity already has {len(self._strikes):,} strikes, which is the limit")
        self._strikes.add(abs(contract))
        self._slots[contract] = slot = len(self._slots)
        self._ts.append(0)
        self._bid.append(0.0)
        self._ask.append(0.0)
        self._orders = None
        return slot
