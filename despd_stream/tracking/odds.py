"""Whether one maturity's probability is over a rule's limit."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from despd_stream.config.rules import Rule


class Turn(NamedTuple):
    event: Literal["breach", "reentry"]
    began: int
    """When the breach began."""


@dataclass(slots=True)
class Odds:
    """Breaches and reentries alternate, for as long as the rule asks about the same levels."""

    above: float | None
    below: float | None
    over_since: int | None = None
    breached_at: int | None = None

    def answers(self, rule: Rule | None) -> bool:
        return rule is not None and (rule.above, rule.below) == (self.above, self.below)

    def observe(self, rule: Rule, ts: int, probability: float) -> Turn | None:
        limit = rule.exceeds or 0.0
        if self.breached_at is not None:
            if probability > limit * (1 - rule.reentry_margin):
                return None
            began, self.breached_at, self.over_since = self.breached_at, None, None
            return Turn("reentry", began)
        if probability <= limit:
            self.over_since = None
            return None
        if self.over_since is None:
            self.over_since = ts
        if ts - self.over_since < rule.dwell_ns:
            return None
        self.breached_at = ts
        return Turn("breach", ts)
