"""The `[tracking]` section of the configuration."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from despd_stream.config.rules import STRICT, Rule, Symbol

__all__ = ["DEFAULT_RULES", "Rule", "TrackingSettings"]

DEFAULT_RULES = tuple(Rule(name=name, merge=True) for name in ("first", "session", "week"))


class TrackingSettings(BaseModel):
    """The rules that raise alerts, and the settings of the figures that span maturities."""

    model_config = STRICT

    rules: tuple[Rule, ...] = Field(
        default=DEFAULT_RULES,
        max_length=16,
        description="Replaces the default rules first, session and week.",
    )
    running_pit_seconds: float = Field(default=15.0, gt=0, le=1e8, description="Least time between running PITs.")
    print_tolerance: float = Field(
        default=0.005, gt=0, lt=1, description="An index print that jumps by more than this share must be confirmed."
    )
    futures_underlyings: tuple[Symbol, ...] = Field(
        default=("VIX",), description="Underlyings whose options follow futures: their forward is watched."
    )
    overdue_hours: float = Field(
        default=24.0, ge=0, le=1e5, description="A missing settlement is reported this long after it was due."
    )
    keep_days: float = Field(
        default=7.0, gt=0, le=1e4, description="A settlement or correction is taken until this long after it was due."
    )
    interval_seconds: float = Field(
        default=1.0, gt=0, le=1e8, description="Least time between updates of vix30 and calibration."
    )
    surface_seconds: float = Field(
        default=5.0,
        gt=0,
        le=1e8,
        description="Least time between updates of the term structure and horizons; else interval_seconds, if set.",
    )
    stale_seconds: float = Field(
        default=300.0, gt=0, le=1e8, description="A density this far behind the others is left out of those figures."
    )
    horizon_days: tuple[Annotated[int, Field(gt=0, le=36_500)], ...] = Field(
        default=(7, 30, 60, 90, 180, 365), max_length=32, description="Constant horizons of the term structure."
    )
    vix_roots: tuple[Symbol, ...] = Field(
        default=("SPX", "SPXW"), description="Roots behind vix30; where two share an expiry, the earlier one here."
    )

    @property
    def warnings(self) -> list[str]:
        """The warnings about values in any rule that are valid but probably not what the user meant."""
        return [f"Rule {rule.name}: {warning}" for rule in self.rules for warning in rule.warnings]

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        """Use `interval_seconds`, if it is given, as the default of `surface_seconds`.

        `interval_seconds` set the pace of the term structure before `surface_seconds` existed.
        """
        if isinstance(given, dict) and "interval_seconds" in given:
            return {"surface_seconds": given["interval_seconds"]} | given
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [rule.name for rule in self.rules]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two rules are named {name}; give each a name of its own")
        if self.overdue_hours > 24 * self.keep_days:
            raise ValueError("overdue_hours is longer than keep_days, so a missing settlement would never be reported")
        return self
