"""The errors of the readers. A FileError stops the reading, while a ValueError from a cell only rejects its row."""

from collections.abc import Iterator
from contextlib import contextmanager

from despd_stream.errors import FileError


class WrongKindError(FileError):
    """A file holds something other than quotes. Inside a folder or an archive, such a file is passed over."""


class CutShortError(FileError):
    """A file is empty, or ends in the middle of its content."""


@contextmanager
def about(column: str) -> Iterator[None]:
    """Start the message of a ValueError, which is the reason for a bad row, with the column's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{column} {error}") from None
