"""Tells the two passes through the hour that repeats when clocks go back, by the order of a table's rows."""

import numpy as np
from numpy.typing import NDArray

# Ticks may be a little out of order. A step back by more than this is the change of the clocks.
_STEP_BACK_NS = 60 * 10**9


class RepeatedHour:
    """Follows one repeated hour through the chunks of a table."""

    def __init__(self) -> None:
        self._latest: int | None = None
        self._has_turned = False

    def second_pass(
        self, ts: NDArray[np.int64], contracts: NDArray[np.intp], is_newest_first: bool
    ) -> NDArray[np.bool_] | None:
        """Return which of the rows in the hour belong to its second pass, or None if their order does not tell."""
        if is_newest_first:
            is_second = RepeatedHour().second_pass(ts[::-1], contracts[::-1], is_newest_first=False)
            return None if is_second is None else is_second[::-1]
        turns = np.diff(ts, prepend=ts[0] if self._latest is None else self._latest) < -_STEP_BACK_NS
        self._latest = int(ts[-1])
        if turns.sum() + self._has_turned == 1:
            # The table is in time order, and its clock steps back once.
            is_second = np.cumsum(turns) + self._has_turned > 0
            self._has_turned = True
            return is_second
        return _by_contract(ts, contracts)


def _by_contract(ts: NDArray[np.int64], contracts: NDArray[np.intp]) -> NDArray[np.bool_] | None:
    """Return a mask of the rows in the second pass through a repeated hour, or None if their order does not tell.

    A contract's second pass begins where its time steps back, or where its only time appears a second time.
    """
    is_second = np.zeros(len(ts), bool)
    order = contracts.argsort(kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(contracts[order])) + 1):
        steps = np.diff(ts[rows])
        turns = steps == 0 if len(rows) == 2 and not steps[0] else steps < -_STEP_BACK_NS
        # Every time twice in a row is a table that was sorted by its local clock.
        if turns.sum() > 1 or (len(rows) > 2 and len(rows) % 2 == 0 and not steps[::2].any()):
            return None
        is_second[rows[1:]] = np.cumsum(turns) > 0
    return is_second
