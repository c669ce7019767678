"""The results of rules: anchors, alerts, PITs, the end of a maturity, and calibration."""

from typing import Literal

from pydantic import AwareDatetime, Field

from despd_stream.messages.results.base import BaseResult, MaturityResult, omitted_if

RISK_AVERSIONS = (-10.0, -5.0, -2.0, 0.0, 2.0, 5.0, 10.0, 20.0)
"""The relative risk aversions for which a final PIT carries `log_likelihood_ratios`."""

Conclusion = Literal["too_few", "consistent", "too_wide", "too_narrow", "too_low", "too_high", "misshapen"]


class AnchorResult(MaturityResult):
    """A rule has fixed its corridor; `as_of` is the `anchor_as_of` of its later alerts and PITs."""

    type: Literal["anchor"] = "anchor"
    rule: str
    lower: float
    upper: float
    lower_percentile: float
    upper_percentile: float
    x: list[float]
    pdf: list[float]
    sides: Literal["both", "lower", "upper"] = omitted_if("both", "The bounds that raise alerts.")
    revision: int = omitted_if(0, "An edit of the rule, or a split, repeats `as_of` with a higher revision.")
    withdrawn: bool = omitted_if(False, "The rule has been removed, or no longer covers this maturity.")
    touch: float | None = omitted_if(None, "The chance that the level reaches a watched bound before the horizon.")
    horizon: str | None = omitted_if(None, "As in the rule. Without one, the horizon is the settlement.")
    ends_at: AwareDatetime | None = omitted_if(None, "When a corridor with a `horizon` ends.")
    warnings: list[str] = omitted_if([], "What a reader should know about this corridor.")


class PitResult(MaturityResult):
    """Where a level lies in an anchored density. It is final at the settlement, or at the end of a `horizon`."""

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
    horizon: str | None = omitted_if(None, "As in the rule.")
    touch: float | None = omitted_if(None, "In a final PIT: the anchor's chance of a touch.")
    touched: bool | None = omitted_if(None, "In a final PIT: whether any level since the anchor was outside.")
    log_likelihood_ratios: list[float] = omitted_if(
        [],
        "In a final PIT: the logarithm of the real-world density at `level` over the risk-neutral one, for power "
        "utility with risk aversions of -10, -5, -2, 0, 2, 5, 10 and 20.",
    )
    warnings: list[str] = omitted_if([], "Why the settlement is doubtful. Calibration leaves such a PIT out.")


class AlertResult(MaturityResult):
    """The level has left an anchored corridor, or a measure has passed its limit; or either is back."""

    type: Literal["alert"] = "alert"
    rule: str
    anchor_as_of: AwareDatetime
    event: Literal["breach", "reentry"]
    side: Literal["lower", "upper"]
    level: float
    bound: float = Field(
        description="The corridor's end, or a measure's `limit`. Of a probability rule: `below`, else `above`."
    )
    also: list[str] = omitted_if([], "Other rules with the same corridor, for which this alert stands too.")
    probability: float | None = omitted_if(None, "Of settling above `above` and below `below`, for a probability rule.")
    exceeds: float | None = omitted_if(None, "The probability rule's limit.")
    above: float | None = omitted_if(None, "As in the probability rule.")
    below: float | None = omitted_if(None, "As in the probability rule.")
    source: Literal["index", "forward", "settlement", "measure"] | None = omitted_if(
        None, "What crossed the bound. Releases before 0.3.0 did not say."
    )
    measure: str | None = omitted_if(None, "The name of the measure that the rule watches.")
    value: float | None = omitted_if(None, "The measure's value.")
    value_se: float | None = omitted_if(None, "The standard error of `value`.")
    limit: float | None = omitted_if(None, "The limit on `value` at this moment.")
    reference: float | None = omitted_if(None, "The value in the window from which a rise or a fall is counted.")
    within_minutes: float | None = omitted_if(None, "The length of that window.")


class ClosedResult(MaturityResult):
    """A maturity is finished: it has settled, or was dropped for want of a settlement."""

    type: Literal["closed"] = "closed"
    reason: Literal["settled", "unsettled"]
    settlement: float | None = None
    revision: int = Field(default=0, description="A corrected settlement repeats the id with a higher revision.")
    warnings: list[str] = omitted_if([], "Why the settlement is doubtful.")


class CalibrationResult(BaseResult):
    """The backtest of one rule's final PITs. A statistic is null while there are too few for it."""

    type: Literal["calibration"] = "calibration"
    rule: str
    count: int = Field(description="The number of forecasts.")
    coverage: float | None = Field(description="Share of outcomes inside the corridor.")
    expected_coverage: float | None
    ks_statistic: float | None
    ks_p_value: float | None
    berkowitz_statistic: float | None
    berkowitz_p_value: float | None
    warnings: list[str]
    settlements: int | None = omitted_if(None, "The number of distinct outcomes that judged the forecasts.")
    misses_below: int | None = omitted_if(None, "Forecasts whose outcome was below the corridor.")
    misses_above: int | None = omitted_if(None, "Forecasts whose outcome was above the corridor.")
    touches: int | None = omitted_if(None, "Forecasts whose corridor the level left at any time.")
    expected_touches: float | None = omitted_if(None, "The sum of their chances of a touch.")
    independent: int | None = omitted_if(None, "The forecasts that do not overlap. All tests use only these.")
    coverage_p_value: float | None = omitted_if(None, "Of the binomial test of the number of misses.")
    risk_aversion: float | None = omitted_if(None, "The relative risk aversion that makes the outcomes most likely.")
    risk_aversion_low: float | None = omitted_if(None, "The lower end of its 95% interval; absent if under -10.")
    risk_aversion_high: float | None = omitted_if(None, "The upper end of its 95% interval; absent if over 20.")
    conclusion: Conclusion | None = omitted_if(None, "The verdict in one word.")
    verdict: str | None = omitted_if(None, "What can be concluded, in plain sentences.")
