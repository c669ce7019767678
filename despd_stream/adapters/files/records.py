"""The fixed-size record in which events wait to be put in time order."""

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
# `whole_chain` marks the quotes of a snapshot that lists every contract of its maturity.
RECORD = np.dtype([*_TICK_FIELDS, ("whole_chain", np.bool_)])
Records = NDArray[np.void]


class MaturityNumbers(dict[Maturity, int]):
    """Numbers maturities in the order in which they are first looked up."""

    def __missing__(self, maturity: Maturity) -> int:
        return self.setdefault(maturity, len(self))


def to_ticks(records: Records, maturities: tuple[Maturity, ...]) -> Ticks:
    return Ticks(maturities, **{name: np.ascontiguousarray(records[name]) for name, _ in _TICK_FIELDS})
