"""Follows a store cheaply, by reading only the maturities that have changed since the last look."""

import time

from despd_stream.messages.events import maturity_key
from despd_stream.store.interface import LatestResults, Store

ALERTS, ANCHORS, FIGURES, PITS = "alerts", "anchors", "figures", "final_pits"
# Data that an earlier release wrote has no versions, so everything is read again now and then.
_FULL_READ_SECONDS = 10.0


class ChangeReader:
    """Keeps a copy of every maturity's newest results, and tells its one reader what has changed."""

    def __init__(self, store: Store) -> None:
        self.maturities: dict[str, LatestResults] = {}
        """By maturity key, as of the last `read`."""
        self._store = store
        self._versions: dict[str, str] = {}
        self._next_full_read = 0.0
        self._is_lost = False

    async def read(self) -> set[str]:
        """Update `maturities`. Return the keys of those that may have changed, and of the store's other parts."""
        # The versions are read first, so that a result which arrives meanwhile is noticed next time.
        versions = await self._store.versions()
        changed = {key for key in versions.keys() | self._versions if versions.get(key) != self._versions.get(key)}
        if time.monotonic() >= self._next_full_read:
            maturities = _by_key(await self._store.maturities())
            keys = maturities.keys() | self.maturities
            changed |= {key for key in keys if self._is_lost or maturities.get(key) != self.maturities.get(key)}
            changed |= {ALERTS, FIGURES, PITS}
            self._next_full_read, self._is_lost = time.monotonic() + _FULL_READ_SECONDS, False
        else:
            wanted = [key for key in changed if ":" in key]
            maturities = {key: each for key, each in self.maturities.items() if key not in changed}
            maturities |= _by_key(await self._store.maturities(wanted) if wanted else [])
        self.maturities, self._versions = maturities, dict(versions)
        return changed

    def start_over(self) -> None:
        """Make the next `read` report everything as changed.

        A caller uses this if it failed while acting on the previous `read`.
        """
        self._next_full_read, self._is_lost = 0.0, True


def _by_key(maturities: list[LatestResults]) -> dict[str, LatestResults]:
    return {maturity_key(each.root, each.expiry): each for each in maturities}
