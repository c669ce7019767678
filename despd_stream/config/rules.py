"""One `[[tracking.rules]]` table: what a rule may say, and when it is due to anchor."""

import re
import unicodedata
from datetime import date
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, field_validator, model_validator

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.venue import Venue
from despd_stream.measures.horizons import parse_horizon
from despd_stream.measures.names import parse_measure


def _printable(text: str) -> str:
    """Refuse text that could control a terminal, since summaries and logs repeat it."""
    if not text.isprintable():
        raise ValueError(f"{text[:50]!r} holds a control character")
    return text


Text = Annotated[str, StringConstraints(strip_whitespace=True), AfterValidator(_printable)]
Symbol = Annotated[
    str, StringConstraints(strip_whitespace=True, to_upper=True, min_length=1), AfterValidator(_printable)
]
Sides = Literal["both", "lower", "upper"]
Weekday = Literal["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
ConditionKind = Literal["over", "under", "rises", "falls"]
STRICT = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

_WEEKDAYS = get_args(Weekday)
_WEEKDAY_NAME = re.compile(r"(mon|fri|sun)(day)?|tue(sday)?|wed(nesday)?|thu(rsday)?|sat(urday)?", re.IGNORECASE)
_DAYS_OF_WEEK_ANCHOR = range(6, 9)
_LONGEST_NAME = 40
# Persian and the scripts of India need the two joiners to spell ordinary words.
_NAME_MARKS = "_.-\N{ZERO WIDTH NON-JOINER}\N{ZERO WIDTH JOINER}"
_LONGEST_WINDOW_MINUTES = 31 * 1440
_SHORTEST_HORIZON_NS = 60 * NS_PER_SECOND
# A price under the first was probably meant as a share of the forward, and a fraction over the second as a percentage.
_SMALLEST_LIKELY_PRICE, _LARGEST_LIKELY_FRACTION = 2.0, 3.0
_KEYS_OF = {
    "corridor": ("anchor", "every_minutes", "lower", "upper", "sides", "merge", "horizon"),
    "probability": ("above", "below", "exceeds"),
    "measure": ("measure", "over", "under", "rises", "falls", "within_minutes"),
}


class Condition(NamedTuple):
    """What a rule asks of a measure: to be over or under `amount`, or to rise or fall by it within a window."""

    measure: str
    kind: ConditionKind
    amount: float
    is_relative: bool = False
    """Whether `amount` is a share of the value from which the change is counted."""
    within_minutes: float | None = None

    @property
    def sign(self) -> int:
        """1 if high values breach the rule, and -1 if low ones do."""
        return 1 if self.kind in ("over", "rises") else -1


class Rule(BaseModel):
    """Which maturities are watched, and what raises an alert: leaving a corridor, or a measure passing a limit."""

    model_config = STRICT

    name: str = Field(description="Names the rule in results and metrics.")
    when: Literal["corridor", "probability", "measure"] = Field(default="corridor", description="What is watched.")
    anchor: Literal["first", "session", "week", "every"] = Field(default="first", description="When to anchor.")
    every_minutes: float | None = Field(default=None, gt=0, le=1e6, description='Time between anchors of "every".')
    horizon: Text | None = Field(default=None, description="How far ahead a corridor looks; else to the settlement.")
    roots: tuple[Symbol, ...] = Field(default=(), description="Only these roots; all if empty.")
    expiries: tuple[date, ...] = Field(default=(), description="Only these expiries; all if empty.")
    weekdays: tuple[Weekday, ...] = Field(default=(), description="Only expiries on these weekdays; all if empty.")
    min_days: int = Field(default=0, ge=0, description="Anchor or judge with at least this many days to expiry.")
    max_days: int | None = Field(default=None, ge=0, description="Anchor or judge with at most this many.")
    lower: float = Field(default=5.0, gt=0, lt=100, description="Percentile of the corridor's lower bound.")
    upper: float = Field(default=95.0, gt=0, lt=100, description="Percentile of the corridor's upper bound.")
    sides: Sides = Field(default="both", description="The bounds that raise alerts.")
    merge: bool = Field(default=False, description="Rules with this and the same corridor share one alert.")
    above: float | None = Field(default=None, gt=0, description="Watch the probability of settling above this.")
    below: float | None = Field(default=None, gt=0, description="Watch the probability of settling below this.")
    exceeds: float | None = Field(default=None, description="Breached while the probability is over this.")
    measure: Text | None = Field(default=None, description="The measure to watch, such as atm_vol or below(-2%).")
    over: float | None = Field(default=None, description="Breached while the measure is over this.")
    under: float | None = Field(default=None, description="Breached while the measure is under this.")
    rises: float | str | None = Field(default=None, description='Breached by such a rise: an amount, or as "25%".')
    falls: float | str | None = Field(default=None, description='Breached by such a fall: an amount, or as "25%".')
    within_minutes: float | None = Field(
        default=None, gt=0, le=_LONGEST_WINDOW_MINUTES, description="The window in which a rise or fall is counted."
    )
    reentry_margin: float = Field(
        default=0.05, ge=0, lt=0.5, description="How far back a breach ends, as a share of the width or of the limit."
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
        if any(given.get(key) is not None for key in _KEYS_OF["measure"]):
            return {"when": "measure"} | given
        name = str(given.get("name")).lower()
        return {"anchor": name} | given if name in ("session", "week") else given

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        """Return the rule's name in Unicode form NFC, or raise ValueError if it is not a valid name.

        Letters and digits of any script are allowed. Normalizing makes names that look equal compare as equal.
        """
        name = unicodedata.normalize("NFC", name)
        is_plain = all(each in _NAME_MARKS or unicodedata.category(each)[0] in "LMN" for each in name)
        if not (is_plain and 0 < len(name) <= _LONGEST_NAME):
            raise ValueError(
                f"{name[:50]!r} should be 1 to {_LONGEST_NAME} letters, digits, dots, dashes or underscores, no spaces"
            )
        return name

    @field_validator("weekdays", mode="before")
    @classmethod
    def _shorten_weekdays(cls, days: Any) -> Any:
        if not isinstance(days, list | tuple):
            return days
        return [day[:3].title() if _WEEKDAY_NAME.fullmatch(str(day)) else day for day in days]

    @field_validator("horizon", mode="before")
    @classmethod
    def _spell_horizon(cls, horizon: Any) -> Any:
        """Turn a date or a number, which TOML reads without quotes, into text, so that its forms can be checked."""
        return str(horizon) if isinstance(horizon, date | int | float) else horizon

    @field_validator("over", "under", mode="before")
    @classmethod
    def _refuse_percentage(cls, limit: Any) -> Any:
        if isinstance(limit, str) and "%" in limit:
            raise ValueError("should be a number in the measure's own unit, such as 0.2 for 20%")
        return limit

    @field_validator("rises", "falls", mode="plain", json_schema_input_type=float | str | None)
    @classmethod
    def _check_change(cls, change: Any) -> float | str | None:
        if change is None:
            return None
        found = re.fullmatch(r" *\+?([0-9]{0,12}\.?[0-9]+(?:e-[0-9]+)?) *(%?) *", str(change))
        if not found or not float(found[1]):
            raise ValueError('should be an amount above zero, such as 0.03, or a share of the measure, such as "25%"')
        return f"{found[1]}%" if found[2] else float(found[1])

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            self._check_keys()
            if self.when == "corridor":
                self._check_corridor()
            elif self.when == "probability":
                self._check_probability()
            else:
                self._check_measure()
        except ValueError as error:
            raise ValueError(f"rule {self.name}: {error}") from None
        return self

    @property
    def dwell_ns(self) -> int:
        return round(self.dwell_seconds * NS_PER_SECOND)

    @property
    def condition(self) -> Condition | None:
        """What the rule asks of its measure, or None for a corridor. A probability rule is a limit on a measure too."""
        if self.exceeds is not None:
            levels = ",".join(repr(level).removesuffix(".0") for level in (self.above, self.below) if level)
            kind = "between" if self.above and self.below else "above" if self.above else "below"
            return Condition(f"{kind}({levels})", "over", self.exceeds)
        for key in get_args(ConditionKind):
            if self.measure and (given := getattr(self, key)) is not None:
                is_relative = isinstance(given, str)
                amount = float(given[:-1]) / 100 if is_relative else given
                return Condition(self.measure, key, amount, is_relative, self.within_minutes)
        return None

    @property
    def warnings(self) -> list[str]:
        """The warnings about this rule's values that are valid but probably not what the user meant."""
        condition = self.condition
        if condition is None:
            if self.lower >= 1 or self.sides == "upper":
                return []
            return [
                f"lower = {self.lower:g} is the percentile with {self.lower:g}% of outcomes below it. "
                f"If you meant {100 * self.lower:g}%, write lower = {100 * self.lower:g}."
            ]
        measure = parse_measure(condition.measure)
        warnings = []
        for level in measure.levels:
            if not level.is_relative and level.value < _SMALLEST_LIKELY_PRICE:
                kind = "above" if measure.kind == "between" else measure.kind
                move = level.value - 1 if level.value > 0.5 else level.value if kind == "above" else -level.value
                warnings.append(
                    f"The level {level.value:g} is read as a price. For a move from the forward, watch a measure, "
                    f'as in measure = "{kind}({100 * move:+.4g}%)".'
                )
        is_fraction = measure.unit in ("share", "volatility") and not condition.is_relative
        if is_fraction and condition.amount >= (_LARGEST_LIKELY_FRACTION if measure.unit == "volatility" else 1):
            warnings.append(
                f"{condition.measure} is a fraction, so {condition.kind} = {condition.amount:g} means "
                f"{condition.amount:.0%}. If you meant {condition.amount:g}%, write {condition.amount / 100:g}."
            )
        if measure.unit == "price" and measure.kind != "sd" and not condition.within_minutes and condition.amount < 1:
            warnings.append(
                f"{condition.measure} is a price, so {condition.kind} = {condition.amount:g} is read as a price too. "
                'For a chance, watch a measure such as "below(-2%)".'
            )
        return warnings

    def covers(self, root: str, expiry: date) -> bool:
        """Tell whether `roots`, `expiries` and `weekdays` admit this maturity."""
        return (
            (not self.roots or root in self.roots)
            and (not self.expiries or expiry in self.expiries)
            and (not self.weekdays or _WEEKDAYS[expiry.weekday()] in self.weekdays)
        )

    def days(self) -> range:
        """Return the days to expiry at which the rule anchors, or is judged."""
        allowed = _DAYS_OF_WEEK_ANCHOR if self.anchor == "week" else range(10**6)
        stop = allowed.stop if self.max_days is None else min(allowed.stop, self.max_days + 1)
        return range(max(allowed.start, self.min_days), stop)

    def applies_at(self, venue: Venue, expiry: date, ts: int) -> bool:
        """Tell whether the days to expiry at `ts` are among those of the rule."""
        return (expiry - venue.trade_date(ts)).days in self.days()

    def ends_at(self, venue: Venue, anchored_at: int) -> int | None:
        """Return when a corridor that is anchored at this time ends, or None if it lasts until the settlement."""
        return parse_horizon(self.horizon).end_ns(anchored_at, venue) if self.horizon else None

    def is_due(self, venue: Venue, expiry: date, ts: int, anchored_at: int | None) -> bool:
        """Tell whether the rule's schedule asks for an anchor at `ts`, given the time of its last anchor."""
        if self.when != "corridor":
            return False
        if anchored_at is not None:
            if self.anchor == "week" or (self.anchor == "first" and not self.horizon):
                return False
            pause = round((self.every_minutes or 0) * 60 * NS_PER_SECOND)
            if ts < max(anchored_at + pause, self.ends_at(venue, anchored_at) or 0):
                return False
        if self.anchor == "session":
            # There is no upper limit, because a daily file may be stamped after the close.
            opening, _ = venue.hours_of(ts)
            if ts < opening or (anchored_at is not None and anchored_at >= opening):
                return False
        return self.applies_at(venue, expiry, ts)

    def _check_keys(self) -> None:
        for kind, keys in _KEYS_OF.items():
            for key in keys:
                if kind != self.when and getattr(self, key) != Rule.model_fields[key].default:
                    hint = "; a rule on a measure takes over, under, rises or falls" if self.when == "measure" else ""
                    if key == "horizon" and hint:
                        hint = "; a rule on a measure watches each expiry, so choose them with min_days and max_days"
                    raise ValueError(f'{key} goes only with when = "{kind}"{hint}')
        if self.max_days is not None and self.max_days < self.min_days:
            raise ValueError("max_days is below min_days, so no expiry could match")

    def _check_corridor(self) -> None:
        if self.upper < 1:
            raise ValueError("percentiles run from 0 to 100, so write 95 for 0.95")
        if self.lower >= self.upper:
            raise ValueError(f"lower must be below upper, and they are {self.lower:g} and {self.upper:g}")
        changed = [side for side in ("lower", "upper") if getattr(self, side) != Rule.model_fields[side].default]
        if self.sides != "both" and changed and self.sides not in changed:
            raise ValueError(
                f'{changed[0]} is set, but sides = "{self.sides}" watches the other bound; remove one of the two keys'
            )
        if (self.anchor == "every") != (self.every_minutes is not None):
            raise ValueError('anchor = "every" and every_minutes go together; give both or neither')
        length = None if self.horizon is None else parse_horizon(self.horizon).length_ns
        if length is not None and length < _SHORTEST_HORIZON_NS:
            raise ValueError(f"the horizon must be at least a minute, and it is {self.horizon}")
        if length and self.every_minutes and self.every_minutes * 60 * NS_PER_SECOND < length:
            raise ValueError("a rule has one corridor at a time, so every_minutes cannot be shorter than the horizon")

    def _check_probability(self) -> None:
        if self.above is None and self.below is None:
            raise ValueError("give the level to watch in the key above, the key below or both")
        if self.above and self.below and self.above >= self.below:
            raise ValueError(
                "above must be less than below, as the range between them is watched; for the two tails, write two "
                "rules"
            )
        if self.exceeds is None or not 0 < self.exceeds < 1:
            raise ValueError("exceeds should be a probability between 0 and 1, such as 0.3 for 30%")

    def _check_measure(self) -> None:
        if self.measure is None:
            raise ValueError('name the measure to watch, as in measure = "atm_vol"')
        measure, condition = parse_measure(self.measure), self.condition
        if condition is None or sum(getattr(self, key) is not None for key in get_args(ConditionKind)) > 1:
            raise ValueError("give exactly one of over, under, rises and falls; for two limits, write two rules")
        if (condition.kind in ("rises", "falls")) != (self.within_minutes is not None):
            raise ValueError("rises and falls need within_minutes, and over and under cannot have it")
        least, greatest = measure.bounds
        if condition.is_relative:
            if least < 0:
                raise ValueError(f"{self.measure} can be negative, so give its change as an amount, not as a share")
            if condition.kind == "falls" and condition.amount >= 1:
                raise ValueError(f"{self.measure} cannot fall by 100% or more")
        elif not (condition.amount < greatest - least if self.within_minutes else least < condition.amount < greatest):
            span = f"between {least:g} and {greatest:g}" if greatest < float("inf") else f"above {least:g}"
            hint = "" if measure.unit in ("price", "ratio") else "; it is a fraction, so write 0.2 for 20%"
            if greatest <= 0:
                hint = "; it is a negative fraction, so write under = -0.2 for a loss of over 20%"
            raise ValueError(
                f"{self.measure} always lies {span}, so {condition.kind} = {condition.amount:g} is out of reach{hint}"
            )
