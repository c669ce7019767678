"""Results, as written to the results topic, to Redis and to `--out` files."""

from typing import Annotated

from pydantic import ConfigDict, Field, TypeAdapter

from despd_stream.messages.results.densities import Band, DensityResult, FitSummary, FittedQuotes, NoFitResult
from despd_stream.messages.results.surface import HorizonResult, IndexResult, PricedMove, TermStructureResult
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
    "HorizonResult",
    "IndexResult",
    "NoFitResult",
    "PitResult",
    "PricedMove",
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
    | HorizonResult
    | CalibrationResult
)

RESULT: TypeAdapter[Result] = TypeAdapter(
    Annotated[Result, Field(discriminator="type")], config=ConfigDict(defer_build=True)
)
