"""Why a whole file cannot be read. A single bad row is a line in the report instead."""

from despd_stream.errors import DespdError


class FileError(DespdError):
    """A file cannot be read, or not without a guess. The message names the file, the cause and the remedy."""


class WrongKindError(FileError):
    """A file holds something other than quotes. Inside a folder or an archive, such a file is passed over."""
