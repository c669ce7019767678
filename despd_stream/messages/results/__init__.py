"""Results, as written to the results topic, to Redis and to `--out` files."""

from typing import Annotated

from pydantic import ConfigDict, Field, TypeAdapter

from despd_stream.messages.results.densities import Band, DensityResult, FitSummary, FittedQuotes, NoFitResult
from despd_stream.messages.results.surface import IndexResult, TermStructureResult
from despd_stream.messages.results.tracking import AlertResult, AnchorResult, CalibrationResult, ClosedResult, PitResult

__all__ = [
    "RESULT",
    "AlertResult",
    "AnchorResult",
    "Band",
    "CalibrationResult",
    "ClosedResult",
    "DensityResult",
    "FitSummary",
    "FittedQuotes",
    "IndexResult",
    "NoFitResult",
    "PitResult",
    "Result",
    "TermStructureResult",
]

Result = (
    DensityResult
    | NoFitResult
    | AnchorResult
    | PitResult
    | AlertResult
    | ClosedResult
    | IndexResult
    | TermStructureResult
    | CalibrationResult
)

RESULT: TypeAdapter[Result] = TypeAdapter(
    Annotated[Result, Field(discriminator="type")], config=ConfigDict(defer_build=True)
)
