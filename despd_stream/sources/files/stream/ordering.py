"""Puts any number of records in time order in bounded memory: an external merge sort."""

from collections.abc import Iterator
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile, gettempdir

import numpy as np
from numpy.typing import NDArray

from despd_stream.errors import FileError
from despd_stream.sources.files.records import OPAQUE, RECORD, Records

_BYTES_IN_MEMORY = 64 << 20
_MARK_EVERY = 256
_MARKS_PER_BATCH = 256
_END_OF_TIME = np.iinfo(np.int64).max


@dataclass(frozen=True)
class _Run:
    """Sorted records in the store, with the time of every _MARK_EVERY-th."""

    start: int
    size: int
    marks: NDArray[np.int64]


class TimeOrder:
    """Stores records, on disk if they are many, and yields them in time order. Ties keep the order of adding."""

    def __init__(self) -> None:
        self._store = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115 - closed by close()
        self._runs: list[_Run] = []
        self.size = 0

    def close(self) -> None:
        self._store.close()

    def add(self, records: Records) -> None:
        if not len(records):
            return
        run = _by_time(records.view(OPAQUE))
        try:
            self._store.seek(self.size * RECORD.itemsize)
            self._store.write(run.view(np.uint8).data)
            self._store.flush()
        except OSError as error:
            raise FileError(
                f"cannot sort the quotes in {gettempdir()}: {error.strerror}; set TMPDIR to a folder with more room"
            ) from None
        self._runs.append(_Run(self.size, len(run), run["ts"][::_MARK_EVERY].copy()))
        self.size += len(run)

    def batches(self) -> Iterator[Records]:
        """Yield all records in time order. Those with the same time come in the same batch."""
        if not self._runs:
            return
        marks = np.sort(np.concatenate([run.marks for run in self._runs]))
        taken = [0] * len(self._runs)
        waiting_since = np.array([run.marks[0] for run in self._runs])
        for until in np.unique([*marks[_MARKS_PER_BATCH::_MARKS_PER_BATCH], _END_OF_TIME - 1]):
            parts = []
            for index in np.flatnonzero(waiting_since <= until):
                part, waiting_since[index] = self._read(self._runs[index], taken[index], until)
                taken[index] += len(part)
                parts.append(part.view(OPAQUE))
            if parts:
                yield _by_time(np.concatenate(parts))

    def _read(self, run: _Run, first: int, until: int) -> tuple[Records, int]:
        """Return a run's records from `first` up to a time, and the time of the one after them."""
        last = min(run.size, int(np.searchsorted(run.marks, until, "right")) * _MARK_EVERY + 1)
        self._store.seek((run.start + first) * RECORD.itemsize)
        records = np.frombuffer(self._store.read((last - first) * RECORD.itemsize), RECORD)
        count = np.searchsorted(records["ts"], until, "right")
        return records[:count], records["ts"][count] if count < len(records) else _END_OF_TIME


def _by_time(opaque: Records) -> Records:
    ts = opaque.view(RECORD)["ts"].copy()
    is_sorted = (ts[1:] >= ts[:-1]).all()
    return (opaque if is_sorted else opaque.take(ts.argsort(kind="stable"))).view(RECORD)
