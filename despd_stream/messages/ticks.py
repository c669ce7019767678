"""Input events in columns, as files are replayed."""

from dataclasses import dataclass
from datetime import date
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Maturity = tuple[str, date]

Tick = tuple[int, int, float, float, float, float]
"""One event's time, kind, contract, bid, ask and level, with 0 for what it lacks.

A contract is its strike, negated for a put. A plain tuple, because anything with names costs more than decoding does.
"""


class Kind(IntEnum):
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

    def rows(self) -> list[Tick]:
        columns = self.ts, self.kind, self.contracts(), self.bid, self.ask, np.fmax(self.level, 0.0)
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Ticks":
        columns = (self.maturity, self.ts, self.kind, self.strike, self.is_call, self.bid, self.ask, self.level)
        return Ticks(self.maturities, *(column[rows] for column in columns))  # type: ignore[arg-type]
