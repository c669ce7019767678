"""Review whether each rule is doing its work, since one that is not looks just like a quiet market.

The answer follows from the rules and the newest results, so a replay and any instance of the service give the same.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from despd_stream.config.rules import Rule
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import AlertResult, AnchorResult, DensityResult, NoFitResult
from despd_stream.tracking.corridor_set import is_anchor_due
from despd_stream.tracking.wording import describe_rule

State = Literal["watching", "waiting", "unmatched", "missed"]

_MOST_NAMED = 4


class Standing(NamedTuple):
    """A maturity at its newest snapshot, with the time of each rule's present anchor."""

    root: str
    expiry: date
    ts: int
    is_good: bool
    anchors: Mapping[str, int]
    unjudged: Sequence[str] = ()
    has_fit: bool = True
    is_filling: bool = False
    """Whether the book is still arriving. Rules wait for it, and miss nothing meanwhile."""

    @classmethod
    def of(cls, newest: DensityResult | NoFitResult, anchors: Iterable[AnchorResult]) -> "Standing":
        """Summarize a maturity for the review of rules, from its newest result and the newest anchor of each rule."""
        times = {anchor.rule: to_ns(anchor.as_of) for anchor in anchors if not anchor.withdrawn}
        is_good, unjudged = getattr(newest, "status", None) == "ok", getattr(newest, "unjudged", ())
        has_fit, is_filling = isinstance(newest, DensityResult), "filling" in getattr(newest, "doubts", ())
        return cls(newest.root, newest.expiry, to_ns(newest.as_of), is_good, times, unjudged, has_fit, is_filling)

    def serves(self, rule: Rule) -> bool:
        """Tell whether the fit is good enough for the rule: `ok` for an anchor, or able to decide its measure."""
        return self.is_good if rule.when == "corridor" else self.has_fit and rule.name not in self.unjudged


class RuleStatus(BaseModel, frozen=True):
    """How one rule is doing, as the API, the dashboard and the metrics show it."""

    name: str
    description: str
    state: State
    watching: int
    """The maturities on which it could raise an alert now."""
    missed: list[str]
    """The maturities on which it is due, but has no good fit to go by."""
    reason: str | None
    settings: Rule
    measure: str | None = None
    """The measure that the rule watches, unless it is a corridor."""
    limit: float | None = None
    """The limit on that measure, unless the rule watches its change."""
    warnings: list[str] = []
    """Sentences on keys that were probably meant otherwise."""


def is_due(rule: Rule, standing: Standing, products: ProductTable) -> bool:
    """Tell whether the rule has a use for this snapshot's fit: to anchor on it, or to judge it."""
    root, expiry, ts, _, anchors, *_ = standing
    if standing.is_filling or not rule.covers(root, expiry):
        return False
    if rule.when != "corridor":
        return rule.applies_at(products.venue(root), expiry, ts)
    return is_anchor_due(rule, products, root, expiry, ts, anchors.get(rule.name))


def is_standing(alert: AlertResult, rule: Rule, anchor: AnchorResult | None, now_ns: int) -> bool:
    """Tell whether a maturity's newest alert under a rule is a breach that still stands, given the rule's anchor."""
    if alert.event != "breach" or not rule.covers(alert.root, alert.expiry):
        return False
    if rule.when == "probability":
        return (alert.above, alert.below) == (rule.above, rule.below)
    if condition := rule.condition:
        side, is_change = "upper" if condition.sign > 0 else "lower", condition.within_minutes is not None
        return (alert.measure, alert.side, alert.reference is not None) == (condition.measure, side, is_change)
    if anchor is None or anchor.withdrawn or anchor.as_of != alert.anchor_as_of:
        return False
    return anchor.ends_at is None or now_ns <= to_ns(anchor.ends_at)


def review(rule: Rule, standings: Sequence[Standing], products: ProductTable) -> RuleStatus:
    """Tell on how many maturities a rule could raise an alert now, and why not if on none."""
    now = max((each.ts for each in standings), default=0)
    trading = [each for each in standings if now <= products.last_trading_ns(each.root, each.expiry)]
    due = [each for each in trading if is_due(rule, each, products)]
    missed = sorted(maturity_key(each.root, each.expiry) for each in due if not each.serves(rule))
    condition = rule.condition
    watching = len(due) - len(missed) if condition else sum(_has_corridor(rule, each, products) for each in trading)
    state: State
    if missed:
        purpose = "anchor on" if rule.when == "corridor" else "judge"
        state, reason = "missed", f"no good fit to {purpose} for {name_some(missed)}"
    elif watching:
        state, reason = "watching", None
    else:
        state, reason = why_idle(rule, trading, products)
    return RuleStatus(
        name=rule.name,
        description=describe_rule(rule),
        state=state,
        watching=watching,
        missed=missed,
        reason=reason,
        settings=rule,
        measure=condition.measure if condition else None,
        limit=condition.amount if condition and not condition.within_minutes else None,
        warnings=rule.warnings,
    )


def why_idle(rule: Rule, standings: Sequence[Standing], products: ProductTable) -> tuple[State, str]:
    """Return the state of a rule that watches no maturity, and the reason in words.

    The reason is the first of the rule's conditions that no maturity meets. The state is `waiting` if time alone will
    change that, and otherwise `unmatched`.
    """
    if not standings:
        return "waiting", "there are no quotes"
    of_roots = [each for each in standings if not rule.roots or each.root in rule.roots]
    if not of_roots:
        roots = name_some(each.root for each in standings)
        return "unmatched", f"it has roots = {name_some(rule.roots)}, but the quotes are of {roots}"
    covered = [each for each in of_roots if rule.covers(each.root, each.expiry)]
    if not covered:
        expiries = name_some(each.expiry for each in of_roots)
        keys = (f"{key} = {name_some(getattr(rule, key))}" for key in ("expiries", "weekdays") if getattr(rule, key))
        return "unmatched", f"it has {', '.join(keys)}, but the quotes expire on {expiries}"
    days = [(each.expiry - products.venue(each.root).trade_date(each.ts)).days for each in covered]
    wanted = rule.days()
    if rule.horizon and not any(_reaches_horizon(rule, each, products) for each in covered):
        return "unmatched", f"the horizon {rule.horizon} is past, or lies beyond every expiry"
    if any(each in wanted for each in days):
        return (
            "waiting",
            "it anchors only in regular trading hours"
            if rule.anchor == "session"
            else "it is waiting for the rest of the quotes",
        )
    if not wanted:
        return "unmatched", "min_days and max_days leave out the week before expiry"
    span = f"{wanted[0]} or more" if rule.max_days is None and rule.anchor != "week" else _span(wanted[0], wanted[-1])
    reason = f"it needs {span} days to expiry, and the quotes have {name_some(days)}"
    return "waiting" if max(days) >= wanted.stop else "unmatched", reason


def name_some(things: Iterable[Any]) -> str:
    """List the first few distinct things in order, and count the rest."""
    names = [str(thing) for thing in sorted(set(things))]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _has_corridor(rule: Rule, standing: Standing, products: ProductTable) -> bool:
    if rule.name not in standing.anchors:
        return False
    end = rule.ends_at(products.venue(standing.root), standing.anchors[rule.name])
    return end is None or standing.ts <= end


def _reaches_horizon(rule: Rule, standing: Standing, products: ProductTable) -> bool:
    end = rule.ends_at(products.venue(standing.root), standing.ts) or 0
    return standing.ts < end <= products.settlement_ns(standing.root, standing.expiry)


def _span(least: int, most: int) -> str:
    return str(least) if least == most else f"{least} to {most}"
