"""A result as it is read back from a topic."""

from typing import NamedTuple

from despd_stream.messages.results import Result


class Published(NamedTuple):
    result: Result
    data: bytes
    """Its JSON."""
    timestamp: int
    """When it was sent, in milliseconds of the wall clock."""
