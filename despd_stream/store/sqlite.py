"""The two stores that rest on SQLite: that of `despd live`'s state, and that of results files for `despd view`."""

import math
import sqlite3
from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import Any

import msgspec
import zstandard
from pydantic import BaseModel

from despd_stream.errors import DespdError
from despd_stream.market.calendar import from_ns, to_ns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import RESULT, DensityResult, Result
from despd_stream.store.interface import StoredCorridor
from despd_stream.store.memory import KeptDensity, MaturityTables, MemoryStore
from despd_stream.store.state_file import DamagedStateError, RowKey, Rows

SHARED_SCOPE = "results"
"""The scope of the rows that belong to no maturity. That of a maturity's rows is its key."""

_MOST_TIMES_LISTED = 1000


class SqliteStore(MemoryStore):
    """A store that starts from the rows of a state file, and tells which rows must be written to bring it up to date.

    Readers are answered from memory, so the dashboard never waits for the disk.
    """

    def __init__(self, rows: Rows, keep_days: float = math.inf) -> None:
        super().__init__(keep_days)
        try:
            for (scope, kind, name), data in rows.items():
                if scope == SHARED_SCOPE or ":" in scope:
                    tables = (
                        self._shared if scope == SHARED_SCOPE else self._maturities.setdefault(scope, MaturityTables())
                    )
                    vars(tables)[kind][name] = _decode(kind, name, data)
        except (ValueError, KeyError):
            raise DamagedStateError(f"the stored {kind} of {scope} cannot be read") from None
        self._saved = {scope: self._copy(scope) for scope in (SHARED_SCOPE, *self._maturities)}

    def unsaved(self, keys: Iterable[str] | None = None) -> dict[RowKey, bytes | None]:
        """Return the rows that have changed since they were last returned, with None for each that has gone.

        `keys` limits this to some maturities, and to the rows that belong to none.
        """
        rows: dict[RowKey, bytes | None] = {}
        for scope in {SHARED_SCOPE, *({*self._saved, *self._maturities} if keys is None else keys)}:
            saved, present = self._saved.pop(scope, {}), self._copy(scope)
            for kind in saved.keys() | present.keys():
                old, new = saved.get(kind, {}), present.get(kind, {})
                if old != new:
                    rows |= {RowKey(scope, kind, name): None for name in old.keys() - new.keys()}
                    rows |= {
                        RowKey(scope, kind, name): _encode(new[name]) for name in new if old.get(name) is not new[name]
                    }
            if present:
                self._saved[scope] = present
        return rows

    def _copy(self, scope: str) -> dict[str, dict[str, Any]]:
        tables = self._shared if scope == SHARED_SCOPE else self._maturities.get(scope)
        return {kind: table.copy() for kind, table in vars(tables).items()} if tables else {}


class _Dated(msgspec.Struct):
    """The one field of a kept density that is needed before someone asks for the density."""

    as_of: datetime


def _encode(value: BaseModel | KeptDensity | bytes | float) -> bytes:
    if isinstance(value, KeptDensity):
        return value.json
    if isinstance(value, BaseModel):
        return value.model_dump_json().encode()
    return value if isinstance(value, bytes) else repr(value).encode()


def _decode(kind: str, name: str, data: bytes) -> object:
    match kind, name:
        case "history", _:
            return data
        case "kept" | "alert_densities", _:
            return KeptDensity(msgspec.json.decode(data, type=_Dated).as_of, data)
        case "corridors", _:
            return StoredCorridor.model_validate_json(data)
        case "newest", "updated_at" | "alerted_at":
            return float(data)
    return RESULT.validate_json(data)


class ArchiveStore(MemoryStore):
    """A store that keeps every density that it is given, in a temporary database, and forgets no maturity."""

    def __init__(self) -> None:
        super().__init__(keep_days=math.inf)
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE densities (key TEXT, ts INT, data BLOB, UNIQUE (key, ts))")
        self._compress = zstandard.ZstdCompressor(level=1).compress

    def close(self) -> None:
        self._database.close()

    def _store(self, result: Result) -> bool:
        if isinstance(result, DensityResult):
            data = self._compress(result.model_dump_json().encode())
            row = maturity_key(result.root, result.expiry), to_ns(result.as_of), data
            try:
                self._database.execute("INSERT OR REPLACE INTO densities VALUES (?, ?, ?)", row)
            except sqlite3.OperationalError as error:
                raise DespdError(
                    f"cannot hold the densities in the temporary folder, which TMPDIR names: {error}"
                ) from None
        return super()._store(result)

    def _keep_in_rings(self, key: str, density: DensityResult) -> None:
        """Do nothing, since the archive's database already holds every density."""

    async def kept_times(self, root: str, expiry: date) -> list[datetime]:
        """List an even sample of the times, and those of the alerts. `kept_density` finds the others too."""
        found = self._database.execute(
            "SELECT ts FROM densities WHERE key = ? ORDER BY ts", [maturity_key(root, expiry)]
        ).fetchall()
        sample = found[:: len(found) // _MOST_TIMES_LISTED + 1]
        return sorted({*(from_ns(ts, UTC) for (ts,) in sample), *await super().kept_times(root, expiry)})

    async def kept_density(self, root: str, expiry: date, at: datetime) -> DensityResult | None:
        query = "SELECT data FROM densities WHERE key = ? AND ts <= ? ORDER BY ts DESC"
        row = self._database.execute(query, [maturity_key(root, expiry), to_ns(at)]).fetchone()
        return DensityResult.model_validate_json(zstandard.decompress(row[0])) if row else None
