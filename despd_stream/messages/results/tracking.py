"""The results of rules: anchors, alerts, PITs, the end of a maturity, and calibration."""

from typing import Literal

from pydantic import AwareDatetime, Field

from despd_stream.messages.results.base import BaseResult, MaturityResult, omitted_if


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
    revision: int = omitted_if(0, "An edit of the rule repeats `as_of` under a new id, with a higher revision.")
    withdrawn: bool = omitted_if(False, "The rule has been removed, or no longer covers this maturity.")


class PitResult(MaturityResult):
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


class AlertResult(MaturityResult):
    """The level has left an anchored corridor, or a probability has passed its limit; or either is back."""

    type: Literal["alert"] = "alert"
    rule: str
    anchor_as_of: AwareDatetime
    event: Literal["breach", "reentry"]
    side: Literal["lower", "upper"]
    level: float
    bound: float = Field(description="The corridor's end; or of a probability rule, `below`, else `above`.")
    also: list[str] = omitted_if([], "Other rules with the same corridor, for which this alert stands too.")
    probability: float | None = omitted_if(None, "Of settling above `above` and below `below`, for a probability rule.")
    exceeds: float | None = omitted_if(None, "The probability rule's limit.")
    above: float | None = omitted_if(None, "As in the probability rule.")
    below: float | None = omitted_if(None, "As in the probability rule.")


class ClosedResult(MaturityResult):
    """A maturity is finished: it has settled, or was dropped for want of a settlement."""

    type: Literal["closed"] = "closed"
    reason: Literal["settled", "unsettled"]
    settlement: float | None = None
    revision: int = Field(default=0, description="A corrected settlement repeats the id with a higher revision.")


class CalibrationResult(BaseResult):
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
