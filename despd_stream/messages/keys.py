"""The keys of results."""

from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import CalibrationResult, HorizonResult, IndexResult, Result, TermStructureResult


def result_key(result: Result) -> str:
    """What a result is about: its key on the results topic."""
    match result:
        case IndexResult(name=name) | TermStructureResult(underlying=name) | CalibrationResult(rule=name):
            return f"{result.type}:{name}"
        case HorizonResult():
            return f"horizon:{result.underlying}:{result.horizon}"
        case _:
            return maturity_key(result.root, result.expiry)
