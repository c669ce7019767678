"""Which earlier densities are kept: the first of each minute, of each five minutes and of each hour, in three rings.

A density's slot follows from its time alone. So memory, Redis and the ledger keep the same ones with no list to agree
on, and a ring cannot grow. `apply.lua` has the same rule for Redis. Beside the rings, a store keeps the density that
was the newest when each alert came.
"""

from collections.abc import Mapping
from datetime import datetime

# Seconds between marks, and slots. No ring's length divides a day, so daily quotes move on through its slots.
RINGS = ((60, 31), (300, 97), (3600, 25))
SLOTS = tuple(f"{seconds}/{slot}" for seconds, length in RINGS for slot in range(length))


class Rings:
    """The time of the density in each of one maturity's slots."""

    def __init__(self, times: Mapping[str, datetime] | None = None) -> None:
        self._times = {slot: time.timestamp() for slot, time in (times or {}).items()}

    def take(self, as_of: datetime) -> list[str]:
        """Return the slots that a density of this time takes over, which for most densities is none."""
        time, taken = as_of.timestamp(), []
        for seconds, length in RINGS:
            mark = int(time // seconds)
            slot = f"{seconds}/{mark % length}"
            held = self._times.get(slot)
            if held is not None and held // seconds == mark and held < time:
                break  # Then it is not the first of any longer span either.
            if held is None or held // seconds <= mark:
                self._times[slot] = time
                taken.append(slot)
        return taken
