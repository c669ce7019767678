"""Holds the newest quote of every listed contract, so that a whole book can be sent at any moment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import Contract
from despd_stream.messages.ticks import Maturity

ROW = np.dtype([("ts", "i8"), ("slot", "i8"), ("bid", "f8"), ("ask", "f8")])
"""A quote of the contract in a slot. With a negative slot it is a level of an index, held as both prices."""
Rows = NDArray[np.void]
Slots = NDArray[np.int64]

_NO_LISTING = -1
_ENTRY = np.dtype(
    [
        *(("listing", "i4"), ("strike", "f8"), ("is_call", "?"), ("ts", "i8"), ("bid", "f8"), ("ask", "f8")),
        # On this connection: whether the stream has brought a quote, and whether the stream or a snapshot has.
        *(("is_streamed", "?"), ("is_current", "?")),
    ],
    align=True,
)


@dataclass(eq=False)
class ListedMaturity:
    """One maturity that the vendor lists. It is *followed* from its first book until it stops trading."""

    number: int
    maturity: Maturity
    index_slot: int
    last_trading: int
    settlement: int
    is_followed: bool = False
    settled_at: float | None = None


class QuoteCache:
    """The newest quotes, in one array with a row for each contract. The number of that row is the contract's *slot*."""

    def __init__(self, products: ProductTable) -> None:
        self.listings: list[ListedMaturity] = []
        self._products = products
        self._entries = np.zeros(1024, _ENTRY)
        self._slots: dict[Contract, int] = {}
        self._free_slots: list[int] = []
        self._by_maturity: dict[Maturity, ListedMaturity] = {}
        self._index_slots: dict[str, int] = {}

    @property
    def entries(self) -> NDArray[np.void]:
        return self._entries[: len(self._slots) + len(self._free_slots)]

    def listing(self, maturity: Maturity) -> ListedMaturity:
        """Return the record of a maturity, and create it if the maturity is new."""
        if maturity not in self._by_maturity:
            products, index = self._products, self.index_slot(maturity[0])
            times = products.last_trading_ns(*maturity), products.settlement_ns(*maturity)
            self._by_maturity[maturity] = ListedMaturity(len(self.listings), maturity, index, *times)
            self.listings.append(self._by_maturity[maturity])
        return self._by_maturity[maturity]

    def index_slot(self, root: str) -> int:
        """Return the negative slot that stands for the index of a root."""
        return self._index_slots.setdefault(self._products.get(root).underlying, -1 - len(self._index_slots))

    def slot(self, contract: Contract) -> int:
        """Return a contract's slot, and give it one if the contract is new."""
        if contract not in self._slots:
            number = self.listing(contract[:2]).number
            slot = self._free_slots.pop() if self._free_slots else len(self._slots)
            if slot == len(self._entries):
                self._entries = np.concatenate([self._entries, np.zeros_like(self._entries)])
            self._entries[slot] = number, contract.strike, contract.is_call, 0, 0.0, 0.0, False, False
            self._slots[contract] = slot
        return self._slots[contract]

    def drop(self, dropped: set[ListedMaturity]) -> None:
        """Forget these maturities, and free their contracts' slots for new ones."""
        kept = [listing for listing in self.listings if listing not in dropped]
        # The last element gives a slot that was already free the same number again.
        new_numbers = np.full(len(self.listings) + 1, _NO_LISTING)
        for number, listing in enumerate(kept):
            new_numbers[listing.number], listing.number = number, number
        self.listings, self._by_maturity = kept, {listing.maturity: listing for listing in kept}
        self.entries["listing"] = new_numbers[self.entries["listing"]]
        self.withdraw(self.entries["listing"] == _NO_LISTING)
        for contract in [contract for contract in self._slots if contract[:2] not in self._by_maturity]:
            self._free_slots.append(self._slots.pop(contract))

    def update(self, quotes: Rows, is_streamed: bool) -> None:
        """Store quotes that came from the vendor's stream, or else from a snapshot."""
        entries, slots = self.entries, quotes["slot"]
        for field in ("ts", "bid", "ask"):
            entries[field][slots] = quotes[field]
        entries["is_current"][slots] = True
        entries["is_streamed"][slots] = is_streamed

    def doubt(self) -> None:
        """Mark every stored quote as possibly out of date, because changes may have been missed."""
        self.entries["is_current"] = self.entries["is_streamed"] = False

    def expect_snapshot(self) -> None:
        """Let a snapshot replace the streamed quotes, because the stream has left out some changes."""
        self.entries["is_streamed"] = False

    def withdraw(self, which: NDArray[np.bool_]) -> None:
        self.entries["bid"][which] = self.entries["ask"][which] = 0.0

    def slots_of(self, listing: ListedMaturity) -> Slots:
        return np.flatnonzero(self.entries["listing"] == listing.number)

    def count_quotes(self) -> NDArray[np.intp]:
        """Return the number of contracts with a quote in each maturity, by the maturity's `number`."""
        numbers = self.entries["listing"][self.entries["ask"] > 0]
        return np.bincount(numbers[numbers != _NO_LISTING], minlength=len(self.listings))

    def are_followed(self, slots: Slots) -> NDArray[np.bool_]:
        is_followed = np.array([*(listing.is_followed for listing in self.listings), False])
        followed: NDArray[np.bool_] = is_followed[self.entries["listing"][slots]]
        return followed

    def rows(self, slots: Slots, ts: int) -> Rows:
        """Return these contracts' quotes as of one instant, which makes them one snapshot."""
        rows = np.empty(len(slots), ROW)
        rows["ts"], rows["slot"] = ts, slots
        rows["bid"], rows["ask"] = self.entries["bid"][slots], self.entries["ask"][slots]
        return rows
