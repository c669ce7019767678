"""A FileError stops the reading. A ValueError from a cell only makes its row a bad one."""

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
