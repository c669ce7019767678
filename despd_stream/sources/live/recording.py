"""The records of a live feed as a file that `despd replay` reads."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from isal import igzip

from despd_stream.errors import DespdError
from despd_stream.sources.live.records import Record

_ENDINGS = (".jsonl", ".jsonl.gz")
_FLUSH_SECONDS = 1.0
# These name a file that the shell has opened. Others under /dev, as in /dev/shm, are ordinary files.
_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/")


def check_recording_name(path: Path) -> None:
    if not path.name.lower().endswith(_ENDINGS):
        raise DespdError(f"--record must end in {' or '.join(_ENDINGS)}, which {path} does not")


def set_aside(path: Path) -> Path | None:
    """Rename a file that holds anything, as from `ticks.jsonl.gz` to `ticks.1.jsonl.gz`, and return its new path.

    Of a symbolic link, the file that it leads to is renamed, so that the link leads to the new file.
    """
    if str(path).startswith(_DESCRIPTORS) or not (path.is_file() and path.stat().st_size):
        return None
    path = path.resolve() if path.is_symlink() else path
    ending = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    names = (path.with_name(f"{path.name.removesuffix(ending)}.{number}{ending}") for number in count(1))
    try:
        return path.rename(next(name for name in names if not name.exists()))
    except OSError as error:
        raise DespdError(
            f"cannot rename the earlier {path} to make room for the new recording: {error.strerror}"
        ) from None


class Recording:
    """An open recording. An earlier file of its name is set aside, so that a restart loses nothing."""

    def __init__(self, path: Path) -> None:
        check_recording_name(path)
        set_aside(path)
        self._path = path
        self._flushed_at = 0.0
        with self._explained():
            is_compressed = path.suffix.lower() == ".gz"
            self._file: IO[bytes] = igzip.open(path, "wb", 1) if is_compressed else path.open("wb")  # type: ignore[no-untyped-call]

    def write(self, records: list[Record]) -> None:
        with self._explained():
            self._file.write(b"".join([record.as_json() + b"\n" for record in records]))
        if time.monotonic() - self._flushed_at >= _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        """Hand all that was written to the system, after which it survives the death of this process."""
        with self._explained():
            self._file.flush()
        self._flushed_at = time.monotonic()

    def sync(self) -> None:
        """Return once all that was written would survive a power cut."""
        self.flush()
        with suppress(OSError):  # A pipe cannot be synchronised.
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._explained():
            self._file.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DespdError(f"cannot write {self._path}: {error.strerror}") from None
