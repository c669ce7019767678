"""The result of one snapshot: a density, or the reason that there is none."""

from typing import Literal

from pydantic import Field

from despd_stream.messages.results.base import MaturityResult, Model, omitted_if


class FitSummary(Model):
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


class Band(Model):
    """Pointwise 95% confidence band of a density, at its nodes."""

    lower: list[float]
    upper: list[float]


class FittedQuotes(Model):
    """Puts below the forward and calls above it, as fitted: in cash, and less any premium for early exercise."""

    strike: list[float]
    bid: list[float] = Field(description="0 where there is none.")
    ask: list[float]


class DensityResult(MaturityResult):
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
    measures: dict[str, float] = Field(
        default_factory=dict, description="The measures that `pipeline.measures` names, keyed by the name as written."
    )
    measure_se: dict[str, float] = Field(default_factory=dict, description="Standard error of each measure.")
    bid_range: tuple[float, float] | None = Field(
        default=None,
        description="The lowest and highest strike with a bid out of the money. The rest is extrapolated.",
    )
    mean: float
    sd: float
    skewness: float
    kurtosis: float = Field(description="3 for a normal distribution.")
    vix_variance: float | None = Field(
        default=None, description="Annual variance by Cboe's VIX formula on the fitted prices, from 7 to 65 days."
    )
    status: Literal["ok", "degraded"]
    doubts: list[str] = omitted_if([], "The kinds of reason for which it is degraded, such as `frozen`.")
    warnings: list[str]
    unjudged: list[str] = omitted_if([], "Rules on a measure that the last keyframe could not decide.")
    fit: FitSummary
    quotes: FittedQuotes | None = Field(
        default=None,
        exclude_if=lambda quotes: quotes is None,
        description="Only in a maturity's first density of every `pipeline.quotes_seconds`.",
    )


class NoFitResult(MaturityResult):
    """A snapshot that gave no density."""

    type: Literal["no_fit"] = "no_fit"
    reason: str
