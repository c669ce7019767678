"""The root of every failure that a user can act on."""


class DespdError(Exception):
    """An expected failure. Its message names the cause, and the command line prints it without a traceback."""
