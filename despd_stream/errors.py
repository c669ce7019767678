"""The root of every failure that a user can act on."""


class DespdError(Exception):
    """An expected failure. Its message names the cause, and the command line prints it without a traceback."""


class FileError(DespdError):
    """A file cannot be read, or not without a guess. The message names the file, the cause and the remedy."""
