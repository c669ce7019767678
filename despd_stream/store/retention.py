"""Which earlier densities are kept: the first of each minute, of each five minutes and of each hour, in three rings.

A density's slot follows from its time alone. So memory, Redis and the ledger keep the same ones with no list to agree
on, and a ring cannot grow. `apply.lua` has the same rule for Redis. Beside the rings, a store keeps the density that
was the newest when each alert came.
"""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

# Seconds between marks, and slots. No ring's length divides a day, so daily quotes move on through its slots.
RINGS = ((60, 31), (300, 97), (3600, 25))
SLOTS = tuple(f"{seconds}/{slot}" for seconds, length in RINGS for slot in range(length))
# Long enough for a chain that is polled every few seconds.
_NEARLY = timedelta(seconds=10)


def time_that_answers(at: datetime, kept: Collection[datetime]) -> datetime | None:
    """Return the time of the kept density to serve for `at`, which is normally the last one at or before it.

    Live quotes seldom fall on a mark, so the density kept for 14:00 may be of 14:00:00.2, and the one before it of
    13:55. A whole minute with nothing kept just before it therefore gets a density from just after it.
    """
    earlier = max((time for time in kept if time <= at), default=None)
    if is_whole_minute(at) and (earlier is None or at - earlier > _NEARLY):
        return min((time for time in kept if timedelta(0) < time - at <= _NEARLY), default=earlier)
    return earlier


def is_whole_minute(at: datetime) -> bool:
    return at.second == at.microsecond == 0


class Rings:
    """The time of the density in each of one maturity's slots."""

    def __init__(self, times: Mapping[str, datetime] | None = None) -> None:
        self._times = {slot: time.timestamp() for slot, time in (times or {}).items()}

    def take(self, as_of: datetime) -> list[str]:
        """Assign a density of this time to the ring slots that should keep it, and return those slots.

        Most densities get no slot.
        """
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
