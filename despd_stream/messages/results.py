"""Results, as written to the results topic, to Redis and to `--out` files."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, TypeAdapter


class _Model(BaseModel):
    # Unknown fields are ignored, so that a reader keeps working when a later release adds some.
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, populate_by_name=True, serialize_by_alias=True, defer_build=True
    )


def _unless(default: object, description: str) -> Any:
    """A field that is left out of the JSON while it has its default."""
    return Field(default=default, description=description, exclude_if=lambda value: value == default)


class _Result(_Model):
    v: Literal[1] = Field(default=1, description="Format version.")
    id: str = Field(description="Stable: a repeat of a result has the same id.")
    as_of: AwareDatetime


class _MaturityResult(_Result):
    root: str
    expiry: date


class FitSummary(_Model):
    """How a density was reached."""

    converged: bool
    warm: bool
    iterations: int
    lambda_: float = Field(alias="lambda")
    ed: float = Field(description="Effective dimension.")
    seconds: float
    inside: float = Field(description="Share of out-of-the-money quotes with a bid that are repriced inside bid/ask.")
    quotes: dict[str, int] = Field(description="Quotes used, and those dropped or down-weighted, by reason.")
    memory: float = Field(default=0.0, description="Share of the density that rests on earlier quotes, from 0 to 1.")


class Band(_Model):
    """Pointwise 95% confidence band of a density, at its nodes."""

    lower: list[float]
    upper: list[float]


class FittedQuotes(_Model):
    """Puts below the forward and calls above it, as fitted: in cash, and less any premium for early exercise."""

    strike: list[float]
    bid: list[float] = Field(description="0 where there is none.")
    ask: list[float]


class DensityResult(_MaturityResult):
    """One maturity's risk-neutral density; `as_of` is the time of its newest quote."""

    type: Literal["density"] = "density"
    x: list[float]
    pdf: list[float] = Field(description="Linear between the nodes `x`, with mass 1.")
    band: Band | None = None
    forward: float
    discount: float
    years: float = Field(description="Time to settlement, in years of 365 days.")
    underlying: float | None = Field(default=None, description="The index level, where the feed gives it.")
    percentiles: dict[str, float]
    percentile_se: dict[str, float] = Field(description="Standard error of each percentile.")
    mean: float
    sd: float
    skewness: float
    kurtosis: float = Field(description="3 for a normal distribution.")
    vix_variance: float | None = Field(
        default=None, description="Annual variance by Cboe's VIX formula on the fitted prices, from 7 to 65 days."
    )
    status: Literal["ok", "degraded"]
    warnings: list[str]
    fit: FitSummary
    quotes: FittedQuotes | None = Field(
        default=None,
        exclude_if=lambda quotes: quotes is None,
        description="Only in a maturity's first density of every `pipeline.quotes_seconds`.",
    )


class NoFitResult(_MaturityResult):
    """A snapshot that gave no density."""

    type: Literal["no_fit"] = "no_fit"
    reason: str


class AnchorResult(_MaturityResult):
    """A rule has fixed its corridor; `as_of` is the `anchor_as_of` of its later alerts and PITs."""

    type: Literal["anchor"] = "anchor"
    rule: str
    lower: float
    upper: float
    lower_percentile: float
    upper_percentile: float
    x: list[float]
    pdf: list[float]
    sides: Literal["both", "lower", "upper"] = _unless("both", "The bounds that raise alerts.")
    revision: int = _unless(0, "An edit of the rule repeats `as_of` under a new id, with a higher revision.")
    withdrawn: bool = _unless(False, "The rule has been removed, or no longer covers this maturity.")


class PitResult(_MaturityResult):
    """Where a level lies in an anchored density; final once the level is the settlement."""

    type: Literal["pit"] = "pit"
    rule: str
    anchor_as_of: AwareDatetime
    level: float
    z: float
    normal: float = Field(description="The standard normal quantile of `z`.")
    final: bool
    lower_percentile: float = 5.0
    upper_percentile: float = 95.0
    revision: int = Field(default=0, description="A corrected settlement repeats the id with a higher revision.")


class AlertResult(_MaturityResult):
    """The level has left an anchored corridor, or a probability has passed its limit; or either is back."""

    type: Literal["alert"] = "alert"
    rule: str
    anchor_as_of: AwareDatetime
    event: Literal["breach", "reentry"]
    side: Literal["lower", "upper"]
    level: float
    bound: float = Field(description="The corridor's end; or of a probability rule, `below`, else `above`.")
    also: list[str] = _unless([], "Other rules with the same corridor, for which this alert stands too.")
    probability: float | None = _unless(None, "Of settling above `above` and below `below`, for a probability rule.")
    exceeds: float | None = _unless(None, "The probability rule's limit.")
    above: float | None = _unless(None, "As in the probability rule.")
    below: float | None = _unless(None, "As in the probability rule.")


class ClosedResult(_MaturityResult):
    """A maturity is finished: it has settled, or was dropped for want of a settlement."""

    type: Literal["closed"] = "closed"
    reason: Literal["settled", "unsettled"]
    settlement: float | None = None
    revision: int = Field(default=0, description="A corrected settlement repeats the id with a higher revision.")


class IndexResult(_Result):
    """A figure across maturities."""

    type: Literal["index"] = "index"
    name: Literal["vix30"]
    value: float
    expiries: list[date] = Field(default_factory=list, description="The near and the next term.")


class TermStructureResult(_Result):
    """Percentiles at constant horizons for one underlying."""

    type: Literal["term_structure"] = "term_structure"
    underlying: str
    horizons: dict[str, dict[str, float]] = Field(description="Percentiles by horizon in days.")
    calendar_arbitrage: bool
    warnings: list[str]


class CalibrationResult(_Result):
    """Tests of one rule's final PITs; a statistic is null while there are too few for it."""

    type: Literal["calibration"] = "calibration"
    rule: str
    count: int
    coverage: float | None = Field(description="Share of settlements inside the corridor.")
    expected_coverage: float | None
    ks_statistic: float | None
    ks_p_value: float | None
    berkowitz_statistic: float | None
    berkowitz_p_value: float | None
    warnings: list[str]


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
