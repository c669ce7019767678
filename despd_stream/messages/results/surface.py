"""Results that span the maturities of one underlying."""

from datetime import date
from typing import Literal

from pydantic import Field

from despd_stream.messages.results.base import BaseResult


class IndexResult(BaseResult):
    """A figure across maturities."""

    type: Literal["index"] = "index"
    name: Literal["vix30"]
    value: float
    expiries: list[date] = Field(default_factory=list, description="The near and the next term.")


class TermStructureResult(BaseResult):
    """Percentiles at constant horizons for one underlying."""

    type: Literal["term_structure"] = "term_structure"
    underlying: str
    horizons: dict[str, dict[str, float]] = Field(description="Percentiles by horizon in days.")
    calendar_arbitrage: bool
    warnings: list[str]
