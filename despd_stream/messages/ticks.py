"""Holds input events as plain numbers.

Sources deliver `Ticks`, in columns for many maturities. Every reader of records delivers `PackedTicks` of one maturity,
which is the only form that a timeline takes. A `Tick` is one row of those.
"""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from enum import IntEnum
from itertools import starmap

import numpy as np
from numpy.typing import NDArray

Maturity = tuple[str, date]

Tick = tuple[int, int, float, float, float, float]
"""One event's time, kind, contract, bid, ask and level, with 0 for what it lacks.

A contract is its strike, negated for a put. A plain tuple, because anything with names costs more than decoding does.
"""

PackedTicks = NDArray[np.void]
"""Ticks as an array of records, whose `tolist` gives them back."""

PACKED = np.dtype([("ts", "i8"), ("kind", "i8"), ("contract", "f8"), ("bid", "f8"), ("ask", "f8"), ("level", "f8")])
_pack_one = struct.Struct("qqdddd").pack


def pack(ticks: Iterable[Tick]) -> PackedTicks:
    """Return ticks as an array of records."""
    return np.frombuffer(bytearray().join(starmap(_pack_one, ticks)), PACKED)


def join(parts: Sequence[PackedTicks]) -> PackedTicks:
    """Concatenate arrays of packed ticks.

    The bytes are joined directly, because NumPy's `concatenate` is slow to find the common type of structured arrays.
    """
    return (
        parts[0]
        if len(parts) == 1
        else np.frombuffer(bytearray().join(part.view(np.uint8).data for part in parts), PACKED)
    )


class Kind(IntEnum):
    """The type of an event."""

    QUOTE = 0
    UNDERLYING = 1
    SETTLEMENT = 2
    HEARTBEAT = 3


@dataclass(frozen=True)
class Ticks:
    """A batch of events in time order. The arrays have one element per event.

    `strike`, `is_call`, `bid` and `ask` mean something for quotes only. A bid of 0 is no bid, and an ask of 0 is no
    quote: it withdraws the contract's previous one. `level` is the index level beside a quote (NaN if there is none),
    or the price of an underlying or settlement event.
    """

    maturities: tuple[Maturity, ...]
    maturity: NDArray[np.int32]
    ts: NDArray[np.int64]
    kind: NDArray[np.uint8]
    strike: NDArray[np.float64]
    is_call: NDArray[np.bool_]
    bid: NDArray[np.float64]
    ask: NDArray[np.float64]
    level: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.ts)

    def contracts(self) -> NDArray[np.float64]:
        return np.where(self.is_call, self.strike, -self.strike)

    def packed(self) -> PackedTicks:
        packed = np.empty(len(self), PACKED)
        packed["ts"], packed["kind"], packed["contract"] = self.ts, self.kind, self.contracts()
        packed["bid"], packed["ask"], packed["level"] = self.bid, self.ask, np.fmax(self.level, 0.0)
        return packed

    def rows(self) -> list[Tick]:
        rows: list[Tick] = self.packed().tolist()
        return rows

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Ticks":
        columns = (self.maturity, self.ts, self.kind, self.strike, self.is_call, self.bid, self.ask, self.level)
        return Ticks(self.maturities, *(column[rows] for column in columns))  # type: ignore[arg-type]
