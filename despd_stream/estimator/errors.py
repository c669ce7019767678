"""Why a chain can give no density."""

from despd_stream.errors import DespdError


class NoFitError(DespdError, ValueError):
    """The quotes do not determine a density. The message says what is missing."""
