"""Results that span the maturities of one underlying."""

from datetime import date
from typing import Literal

from pydantic import AwareDatetime, Field

from despd_stream.messages.results.base import BaseResult, Model


class IndexResult(BaseResult):
    """The 30-day volatility index, by Cboe's VIX formula on fitted prices."""

    type: Literal["index"] = "index"
    name: Literal["vix30"]
    value: float
    expiries: list[date] = Field(default_factory=list, description="The near and the next term.")


class PricedMove(Model):
    """The move that is priced for the span from one expiry to the next. The first span starts at `as_of`."""

    start: date
    end: date
    move: float = Field(description="One standard deviation over the span, as a share of the forward.")
    ratio: float = Field(description="The move over that of as many ordinary days; 1 is ordinary.")
    days: float = Field(default=1.0, description="The length of the span in ordinary days, by the trading clock.")
    excess: float = Field(default=0.0, description="The move that is left when those ordinary days are taken out.")


class TermStructureResult(BaseResult):
    """Percentiles at constant horizons for one underlying, and the moves that are priced between its expiries."""

    type: Literal["term_structure"] = "term_structure"
    underlying: str
    horizons: dict[str, dict[str, float]] = Field(description="Percentiles by horizon in days.")
    calendar_arbitrage: bool
    warnings: list[str]
    moves: list[PricedMove] = Field(default_factory=list)


class HorizonResult(BaseResult):
    """The density of an underlying at a horizon that need not be a listed expiry, read from its surface."""

    type: Literal["horizon"] = "horizon"
    underlying: str
    horizon: str = Field(description="As it was asked for, such as 30d or 2026-10-09.")
    ends: AwareDatetime | None = Field(default=None, description="The moment that the horizon stands for.")
    years: float = Field(description="Time to that moment, in years of 365 days.")
    x: list[float]
    pdf: list[float] = Field(description="Linear between the nodes `x`, with mass 1.")
    forward: float
    discount: float
    percentiles: dict[str, float]
    measures: dict[str, float]
    status: Literal["ok", "degraded"]
    warnings: list[str]
    rests_on: list[str] = Field(default_factory=list, description="The maturities behind it, as root and expiry.")
