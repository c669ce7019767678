"""Results that come with repeats and out of order, put right in a temporary database so that memory stays flat."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

from despd_stream.errors import DespdError
from despd_stream.market.calendar import to_ns
from despd_stream.messages.results import RESULT, Result
from despd_stream.views.tables.period import Period

_BATCH_RESULTS = 500
_PUT = """
INSERT INTO results VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
SET revision = excluded.revision, ts = excluded.ts, data = excluded.data WHERE excluded.revision >= revision
"""


class Spool:
    """Keeps the results of a period, and of a type if one is given. Of an id, the last of the highest revision."""

    def __init__(self, period: Period, type: str | None) -> None:
        self.period, self._type = period, type
        self._offered: list[datetime] = []
        """The first and the last time among all results."""
        self._has_any = False
        self._database = sqlite3.connect("")
        with _explained():
            self._database.execute("CREATE TABLE results (id TEXT UNIQUE, revision INT, ts INT, data BLOB)")
            self._database.execute("CREATE INDEX by_time ON results (ts)")

    def __len__(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM results").fetchone()[0])

    def add(self, results: Sequence[tuple[Result, bytes]]) -> None:
        """Take results, each with its JSON."""
        if times := self._offered + [result.as_of for result, _ in results]:
            self._offered = [min(times), max(times)]
        inside = [(result, data) for result, data in results if result.as_of in self.period]
        self._has_any |= bool(inside)
        rows = [
            (result.id, getattr(result, "revision", 0), to_ns(result.as_of) // 1000, data)
            for result, data in inside
            if self._type in (None, result.type)
        ]
        with _explained():
            self._database.executemany(_PUT, rows)

    def check_found(self, source: str) -> None:
        """Raise DespdError if the time range held no result of any type.

        A day with no alert is a valid finding, but a day with no result at all more likely means a wrong range.
        """
        if not self._has_any:
            seen = "; those read run from {:%FT%T%z} to {:%FT%T%z}".format(*self._offered) if self._offered else ""
            raise DespdError(f"{source} has no result in that time range{seen}")

    def batches(self) -> Iterator[list[Result]]:
        with _explained():
            rows = self._database.execute("SELECT data FROM results ORDER BY ts, rowid")
            while batch := rows.fetchmany(_BATCH_RESULTS):
                yield [RESULT.validate_json(data) for (data,) in batch]

    def close(self) -> None:
        self._database.close()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise DespdError(f"cannot sort the results in the temporary folder, which TMPDIR names: {error}") from None
