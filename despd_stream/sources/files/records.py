"""The fixed-size record in which events wait to be put in time order."""

from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import NDArray

from despd_stream.messages.ticks import Maturity, Ticks

_TICK_FIELDS = [
    ("maturity", np.int32),
    ("ts", np.int64),
    ("kind", np.uint8),
    ("strike", np.float64),
    ("is_call", np.bool_),
    ("bid", np.float64),
    ("ask", np.float64),
    ("level", np.float64),
]
_ROW_FIELDS = [
    ("snapshot", np.bool_),  # Known to be part of a snapshot, which quotes a contract once.
    ("whole_chain", np.bool_),  # That snapshot lists every contract of its maturity.
    ("delay", np.int32),  # Seconds from `ts` to a download that was stamped with an earlier close.
    ("file", np.int32),
    ("line", np.uint32),  # 0 for a tick, which may follow another of its contract at the same time.
]
RECORD = np.dtype([*_TICK_FIELDS, *_ROW_FIELDS])
OPAQUE = np.dtype((np.void, RECORD.itemsize))
"""A record without its fields, which NumPy copies several times faster."""
NO_ROW = (0,) * len(_ROW_FIELDS)
"""Ends the record of an event that is not a row of a table of quotes."""
Records = NDArray[np.void]
UNWANTED = -1


class MaturityNumbers(dict[Maturity, int]):
    """Numbers maturities in the order in which they are first looked up. One that is not wanted is UNWANTED."""

    def __init__(self, is_wanted: Callable[[Maturity], bool] = lambda maturity: True) -> None:
        super().__init__()
        self._is_wanted = is_wanted
        self.unwanted: set[Maturity] = set()

    def __missing__(self, maturity: Maturity) -> int:
        if maturity in self.unwanted or not self._is_wanted(maturity):
            self.unwanted.add(maturity)
            return UNWANTED
        return self.setdefault(maturity, len(self))

    def renumber(self, records: Records, listed: Collection[Maturity]) -> Records:
        """Change each record's maturity from an index into `listed` to this table's number, and return the records.

        Only the maturities that occur in the records are given numbers.
        """
        counts = np.bincount(records["maturity"], minlength=len(listed))
        numbers = [self[maturity] if count else UNWANTED for maturity, count in zip(listed, counts, strict=True)]
        records["maturity"] = np.array(numbers, np.int32)[records["maturity"]]
        return records


def to_ticks(records: Records, maturities: tuple[Maturity, ...]) -> Ticks:
    return Ticks(maturities, **{name: np.ascontiguousarray(records[name]) for name, _ in _TICK_FIELDS})
