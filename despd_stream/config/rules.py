"""One `[[tracking.rules]]` table: what a rule may say, and when it is due to anchor."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, field_validator, model_validator

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.venue import Venue

Symbol = Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, min_length=1)]
Sides = Literal["both", "lower", "upper"]
STRICT = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

_WEEK_DAYS = range(6, 9)
_KEYS_OF = {
    "corridor": ("anchor", "every_minutes", "lower", "upper", "sides", "merge"),
    "probability": ("above", "below", "exceeds"),
}


class Rule(BaseModel):
    """Which maturities are watched, and what raises an alert: leaving a corridor, or a probability over a limit."""

    model_config = STRICT

    name: str = Field(description="Names the rule in results and metrics.")
    when: Literal["corridor", "probability"] = Field(default="corridor", description="What is watched.")
    anchor: Literal["first", "session", "week", "every"] = Field(default="first", description="When to anchor.")
    every_minutes: float | None = Field(default=None, gt=0, le=1e6, description='Time between anchors of "every".')
    roots: tuple[Symbol, ...] = Field(default=(), description="Only these roots; all if empty.")
    expiries: tuple[date, ...] = Field(default=(), description="Only these expiries; all if empty.")
    min_days: int = Field(default=0, ge=0, description="Anchor or judge with at least this many days to expiry.")
    max_days: int | None = Field(default=None, ge=0, description="Anchor or judge with at most this many.")
    lower: float = Field(default=5.0, gt=0, lt=100, description="Percentile of the corridor's lower bound.")
    upper: float = Field(default=95.0, gt=0, lt=100, description="Percentile of the corridor's upper bound.")
    sides: Sides = Field(default="both", description="The bounds that raise alerts.")
    merge: bool = Field(default=False, description="Rules with this and the same corridor share one alert.")
    above: float | None = Field(default=None, gt=0, description="Watch the probability of settling above this.")
    below: float | None = Field(default=None, gt=0, description="Watch the probability of settling below this.")
    exceeds: float | None = Field(default=None, description="Breached while the probability is over this.")
    reentry_margin: float = Field(
        default=0.05, ge=0, lt=0.5, description="How far back a breach ends, as a share of the width or of `exceeds`."
    )
    dwell_seconds: float = Field(default=0.0, ge=0, le=1e8, description="How long a breach must last to alert.")

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        """Supply the defaults that depend on other keys."""
        if not isinstance(given, dict):
            return given
        if given.get("when") == "probability":
            return {"reentry_margin": 0.0} | given
        name = str(given.get("name")).lower()
        return {"anchor": name} | given if name in ("session", "week") else given

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_.-]{1,40}", name):
            raise ValueError(f"{name[:50]!r} should be 1 to 40 letters, digits, dots, dashes or underscores, no spaces")
        return name

    @model_validator(mode="after")
    def _check(self) -> Self:
        other = "probability" if self.when == "corridor" else "corridor"
        for key in _KEYS_OF[other]:
            if getattr(self, key) != Rule.model_fields[key].default:
                raise ValueError(f'rule {self.name}: {key} goes only with when = "{other}"')
        if self.max_days is not None and self.max_days < self.min_days:
            raise ValueError(f"rule {self.name}: max_days is below min_days")
        if fault := self._corridor_fault() if self.when == "corridor" else self._probability_fault():
            raise ValueError(f"rule {self.name}: {fault}")
        return self

    @property
    def dwell_ns(self) -> int:
        return round(self.dwell_seconds * NS_PER_SECOND)

    def covers(self, root: str, expiry: date) -> bool:
        return (not self.roots or root in self.roots) and (not self.expiries or expiry in self.expiries)

    def days(self) -> range:
        """The days to expiry at which it anchors, or is judged."""
        allowed = _WEEK_DAYS if self.anchor == "week" else range(10**6)
        stop = allowed.stop if self.max_days is None else min(allowed.stop, self.max_days + 1)
        return range(max(allowed.start, self.min_days), stop)

    def applies_at(self, venue: Venue, expiry: date, ts: int) -> bool:
        return (expiry - venue.trade_date(ts)).days in self.days()

    def is_due(self, venue: Venue, expiry: date, ts: int, anchored_at: int | None) -> bool:
        """Tell whether a good fit at `ts` would anchor, given the time of the present anchor."""
        if self.when != "corridor" or (anchored_at is not None and self.anchor in ("first", "week")):
            return False
        is_time = True
        if self.anchor == "session":
            # No upper limit: a daily file may be stamped after the close.
            opening, _ = venue.hours_of(ts)
            is_time = ts >= opening and (anchored_at is None or anchored_at < opening)
        elif self.every_minutes and anchored_at is not None:
            is_time = ts - anchored_at >= round(self.every_minutes * 60 * NS_PER_SECOND)
        return is_time and self.applies_at(venue, expiry, ts)

    def _corridor_fault(self) -> str | None:
        if self.upper < 1:
            return "percentiles run from 0 to 100, so write 95 for 0.95"
        if self.lower >= self.upper:
            return f"lower must be below upper, and they are {self.lower:g} and {self.upper:g}"
        changed = [side for side in ("lower", "upper") if getattr(self, side) != Rule.model_fields[side].default]
        if self.sides != "both" and changed and self.sides not in changed:
            return f'{changed[0]} is set, but sides = "{self.sides}" watches the other bound'
        if (self.anchor == "every") != (self.every_minutes is not None):
            return 'anchor = "every" and every_minutes go together'
        return None

    def _probability_fault(self) -> str | None:
        if self.above is None and self.below is None:
            return "give the level as above, below or both"
        if self.above and self.below and self.above >= self.below:
            return "with both, the range runs from above up to below; for the two tails, write two rules"
        if self.exceeds is None or not 0 < self.exceeds < 1:
            return "exceeds should be a probability between 0 and 1, such as 0.3 for 30%"
        return None
