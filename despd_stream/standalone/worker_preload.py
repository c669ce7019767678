"""Imported only by the process from which a replay's workers are forked, so that each starts with its code loaded."""

from contextlib import suppress

from despd_stream import jit
from despd_stream.standalone import jobs  # noqa: F401

# A failure here would end that process. A worker meets it again, and reports it properly.
with suppress(Exception):
    if jit.is_compiled():
        jit.warm_up_all()
