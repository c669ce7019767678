"""The records of a live feed as a file that `despd replay` reads."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO

from isal import igzip

from despd_stream.errors import DespdError
from despd_stream.sources.live.records import Record

_ENDINGS = (".jsonl", ".jsonl.gz")
_FLUSH_SECONDS = 1.0


def ending_of(path: Path) -> str:
    for ending in _ENDINGS:
        if path.name.lower().endswith(ending):
            return ending
    raise DespdError(f"--record must end in {' or '.join(_ENDINGS)}, which {path} does not")


@contextmanager
def recording(path: Path) -> Iterator[Callable[[list[Record]], None]]:
    """Yield a function that writes records. An earlier recording is renamed, so that a restart loses nothing."""
    flushed = 0.0

    def write(records: list[Record]) -> None:
        nonlocal flushed
        with _explained(path):
            file.write(b"".join([record.as_json() + b"\n" for record in records]))
            if time.monotonic() - flushed >= _FLUSH_SECONDS:
                file.flush()
                flushed = time.monotonic()

    ending = ending_of(path)
    with _explained(path):
        if path.is_file() and path.stat().st_size:
            names = (path.with_name(f"{path.name[: -len(ending)]}.{number}{ending}") for number in count(1))
            path.rename(next(name for name in names if not name.exists()))
        file: IO[bytes] = igzip.open(path, "wb", 1) if ending.endswith(".gz") else path.open("wb")  # type: ignore[no-untyped-call]
    try:
        yield write
    finally:
        with _explained(path):
            file.close()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DespdError(f"cannot write {path}: {error.strerror}") from None
