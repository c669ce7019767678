"""How results travel on the results topic: their keys, and the form in which they are read back."""

from typing import NamedTuple

from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import CalibrationResult, HorizonResult, IndexResult, Result, TermStructureResult


def result_key(result: Result) -> str:
    """Return a result's key on the results topic, which names what it is about."""
    match result:
        case IndexResult(name=name) | TermStructureResult(underlying=name) | CalibrationResult(rule=name):
            return f"{result.type}:{name}"
        case HorizonResult():
            return f"horizon:{result.underlying}:{result.horizon}"
        case _:
            return maturity_key(result.root, result.expiry)


class Published(NamedTuple):
    """A result that was read back from a topic."""

    result: Result
    data: bytes
    """Its JSON."""
    timestamp: int
    """When it was sent, in milliseconds of the wall clock."""
