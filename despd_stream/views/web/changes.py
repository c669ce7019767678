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

    async def read(self) -> set[str]:
        """Update `maturities`. Return the keys of those that may have changed, and of the store's other parts."""
        # The versions are read first, so that a result which arrives meanwhile is noticed next time.
        versions = await self._store.versions()
        if time.monotonic() >= self._next_full_read:
            changed = {*self.maturities, ALERTS, FIGURES, PITS}
            found = await self._store.maturities()
            self._next_full_read = time.monotonic() + _FULL_READ_SECONDS
        else:
            changed = {key for key in versions.keys() | self._versions if versions.get(key) != self._versions.get(key)}
            keys = [key for key in changed if ":" in key]
            found = await self._store.maturities(keys) if keys else []
        fresh = {maturity_key(each.root, each.expiry): each for each in found}
        self.maturities = {key: each for key, each in self.maturities.items() if key not in changed} | fresh
        self._versions = dict(versions)
        return changed | fresh.keys()

    def start_over(self) -> None:
        """Make the next `read` name everything, for a reader that failed while it was acting on the last."""
        self._next_full_read = 0.0
