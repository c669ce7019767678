"""Judge a rule on a measure: whether the measure is past its limit, and whether the fit is good enough to tell."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from despd_stream.config.rules import Condition, ConditionKind, Rule
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.measures.names import parse_measure
from despd_stream.tracking.level import DECIMALS

if TYPE_CHECKING:
    from despd_stream.estimator.result import Fit

# These doubts say that parts of a density are poorly known, which a measure's own standard error accounts for.
# Any other doubt says that the fit may be wrong in a way that no standard error shows.
_COVERED_BY_ERRORS = frozenset({"beyond_strikes", "uncertain", "wide_spreads"})
_DECISIVE_ERRORS = 2.0
# A measure is precise if its standard error is within these: an amount, or a share of its scale.
_PRECISE_PROBABILITY, _PRECISE_RATIO, _PRECISE_SHARE = 0.04, 0.05, 0.1
_PRECISE_SHARE_OF_RARE = 0.3
_PRECISE_DEVIATIONS = 0.2
# A window keeps at most one value for each of this many equal slices, which bounds its memory at any length.
WINDOW_SLICES = 256


class Reading(NamedTuple):
    """A measure on one keyframe. `precision` is the largest standard error with which it is taken at face value."""

    ts: int
    value: float
    error: float
    precision: float


class Judgement(NamedTuple):
    """A reading held against its limit. With an `event`, `began` is when the breach began."""

    limit: float
    reference: float | None
    event: Literal["breach", "reentry"] | None = None
    began: int = 0


def read_measure(fit: "Fit", condition: Condition, ts: int) -> Reading | None:
    """Return a rule's measure as read from a fit, or None if the fit has a fault that the standard error omits."""
    if not fit.doubts <= _COVERED_BY_ERRORS:
        return None
    name = condition.measure
    value, error = (round(float(each[name]), DECIMALS) for each in fit.measures_with_se([name]))
    if not (math.isfinite(value) and math.isfinite(error)):
        return None
    unit = parse_measure(name).unit
    if unit == "probability":
        scale = value if condition.within_minutes else condition.amount
        precision = min(_PRECISE_PROBABILITY, _PRECISE_SHARE_OF_RARE * min(scale, 1 - scale))
    elif unit == "price":
        precision = _PRECISE_DEVIATIONS * fit.sd
    else:
        precision = max(_PRECISE_SHARE * abs(value), _PRECISE_RATIO if unit == "ratio" else 0.0)
    return Reading(ts, value, error, precision)


@dataclass(slots=True)
class MeasureWatch:
    """The state of one rule on one maturity's measure. Breaches and reentries alternate."""

    measure: str
    kind: ConditionKind
    beyond_since: int | None = None
    """When the measure passed its limit, while it waits out the dwell time."""
    breached_at: int | None = None
    window: list[tuple[int, float]] = field(default_factory=list)
    """The times and values from which a change may yet be counted, the most extreme and oldest first."""

    def follows(self, rule: Rule | None) -> bool:
        """Tell whether the rule still watches the same measure with the same kind of condition.

        An edit of only the rule's limit or window therefore keeps this state.
        """
        condition = rule.condition if rule else None
        return condition is not None and (condition.measure, condition.kind) == (self.measure, self.kind)

    def judge(self, rule: Rule, condition: Condition, reading: Reading) -> Judgement | None:
        """Compare a reading with the rule's limit, update the breach state, and return the judgement.

        Return None if the reading is neither precise nor clearly on one side of the limit.
        """
        sign, reference, size = condition.sign, None, abs(condition.amount)
        limit = condition.amount
        if condition.within_minutes:
            reference = self._slide(reading, sign, round(condition.within_minutes * 60 * NS_PER_SECOND))
            size *= abs(reference) if condition.is_relative else 1.0
            limit = round(reference + sign * size, DECIMALS)
        threshold = limit - sign * rule.reentry_margin * size if self.breached_at is not None else limit
        excess = sign * (reading.value - threshold)
        if reading.error > reading.precision and abs(excess) < _DECISIVE_ERRORS * reading.error:
            return None

        if excess <= 0:
            began, self.breached_at, self.beyond_since = self.breached_at, None, None
            return Judgement(limit, reference) if began is None else Judgement(limit, reference, "reentry", began)
        if self.beyond_since is None:
            self.beyond_since = reading.ts
        if self.breached_at is not None or reading.ts - self.beyond_since < rule.dwell_ns:
            return Judgement(limit, reference)
        self.breached_at = reading.ts
        return Judgement(limit, reference, "breach", reading.ts)

    def _slide(self, reading: Reading, sign: int, length_ns: int) -> float:
        """Add a reading to the window, and return its lowest value for a rise or its highest for a fall.

        An imprecise reading enters at the end of its band that makes a change smallest, so that noise raises no alert.
        """
        ts, value = reading.ts, reading.value
        if reading.error > reading.precision:
            value = round(value + sign * _DECISIVE_ERRORS * reading.error, DECIMALS)
        window = [(then, old) for then, old in self.window if ts - then <= length_ns and sign * old < sign * value]
        slice_ns = length_ns // WINDOW_SLICES + 1
        if not window or window[-1][0] // slice_ns != ts // slice_ns:
            window.append((ts, value))
        self.window = window
        return window[0][1]
