"""The `[tracking]` section of the configuration."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

_Name = Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, min_length=1)]
_CONFIG = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
_WEEK_DAYS = range(6, 9)


class Rule(BaseModel):
    """Which maturities get a corridor, when it is fixed, and when leaving it raises an alert."""

    model_config = _CONFIG

    name: str = Field(pattern=r"^[A-Za-z0-9_.-]{1,40}$", description="Names the rule in results and metrics.")
    anchor: Literal["first", "session", "week", "every"] = Field(default="first", description="When to anchor.")
    every_minutes: float | None = Field(default=None, gt=0, le=1e6, description='Time between anchors of "every".')
    roots: tuple[_Name, ...] = Field(default=(), description="Only these roots; all if empty.")
    expiries: tuple[date, ...] = Field(default=(), description="Only these expiries; all if empty.")
    min_days: int = Field(default=0, ge=0, description="Anchor only with at least this many days to expiry.")
    max_days: int | None = Field(default=None, ge=0, description="Anchor only with at most this many days to expiry.")
    lower: float = Field(default=5.0, gt=0, lt=100, description="Percentile of the corridor's lower bound.")
    upper: float = Field(default=95.0, gt=0, lt=100, description="Percentile of the corridor's upper bound.")
    reentry_margin: float = Field(
        default=0.05, ge=0, lt=0.5, description="How far back inside a breach ends, as a share of the width."
    )
    dwell_seconds: float = Field(default=0.0, ge=0, le=1e8, description="How long a level must stay outside to alert.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError(f"rule {self.name}: lower must be below upper")
        if self.upper < 1:
            raise ValueError(f"rule {self.name}: percentiles run from 0 to 100, so write 95 for 0.95")
        if (self.anchor == "every") != (self.every_minutes is not None):
            raise ValueError(f'rule {self.name}: anchor = "every" and every_minutes go together')
        if self.max_days is not None and self.max_days < self.min_days:
            raise ValueError(f"rule {self.name}: max_days is below min_days")
        return self

    def covers(self, root: str, expiry: date) -> bool:
        return (not self.roots or root in self.roots) and (not self.expiries or expiry in self.expiries)

    def anchors_at(self, days_to_expiry: int) -> bool:
        if self.anchor == "week" and days_to_expiry not in _WEEK_DAYS:
            return False
        return self.min_days <= days_to_expiry and (self.max_days is None or days_to_expiry <= self.max_days)


class TrackingSettings(BaseModel):
    """Rules, and the figures across maturities."""

    model_config = _CONFIG

    rules: tuple[Rule, ...] = Field(
        default=(
            Rule(name="first"),
            Rule(name="session", anchor="session"),
            Rule(name="week", anchor="week"),
        ),
        max_length=16,
        description="Replaces the default rules first, session and week.",
    )
    running_pit_seconds: float = Field(default=15.0, gt=0, le=1e8, description="Least time between running PITs.")
    print_tolerance: float = Field(
        default=0.005, gt=0, lt=1, description="An index print that jumps by more than this share must be confirmed."
    )
    futures_underlyings: tuple[_Name, ...] = Field(
        default=("VIX",), description="Underlyings whose options follow futures: their forward is watched."
    )
    overdue_hours: float = Field(
        default=24.0, ge=0, le=1e5, description="A missing settlement is reported this long after it was due."
    )
    keep_days: float = Field(
        default=7.0, gt=0, le=1e4, description="A settlement or correction is taken until this long after it was due."
    )
    interval_seconds: float = Field(
        default=1.0, gt=0, le=1e8, description="Least time between updates of vix30 and the term structure."
    )
    stale_seconds: float = Field(
        default=300.0, gt=0, le=1e8, description="A density this far behind the others is left out of those figures."
    )
    horizon_days: tuple[Annotated[int, Field(gt=0)], ...] = Field(
        default=(7, 30, 60, 90, 180, 365), description="Constant horizons of the term structure."
    )
    vix_roots: tuple[_Name, ...] = Field(
        default=("SPX", "SPXW"), description="Roots behind vix30; where two share an expiry, the earlier one here."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [rule.name for rule in self.rules]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two rules are named {name}")
        if self.overdue_hours > 24 * self.keep_days:
            raise ValueError("overdue_hours lies beyond keep_days")
        return self
