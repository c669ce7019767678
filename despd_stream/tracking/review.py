"""Whether each rule is doing its work, since one that is not looks just like a quiet market.

The answer follows from the rules and the newest results, so a replay and any instance of the service give the same.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from despd_stream.config.rules import Rule
from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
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


class RuleStatus(BaseModel, frozen=True):
    name: str
    description: str
    state: State
    watching: int
    """The maturities on which it could raise an alert now."""
    missed: list[str]
    """The maturities on which it is due, but has no good fit to go by."""
    reason: str | None
    settings: Rule


def is_due(rule: Rule, standing: Standing, products: ProductTable) -> bool:
    """Tell whether the rule has a use for this snapshot's fit: to anchor on it, or to judge it."""
    root, expiry, ts, _, anchors, *_ = standing
    if not rule.covers(root, expiry):
        return False
    if rule.when == "probability":
        return rule.applies_at(products.venue(root), expiry, ts)
    return rule.is_due(products.venue(root), expiry, ts, anchors.get(rule.name))


def review(rule: Rule, standings: Sequence[Standing], products: ProductTable) -> RuleStatus:
    now = max((each.ts for each in standings), default=0)
    trading = [each for each in standings if now <= products.last_trading_ns(each.root, each.expiry)]
    due = [each for each in trading if is_due(rule, each, products)]
    missed = sorted(maturity_key(each.root, each.expiry) for each in due if not each.is_good)
    watching = sum(rule.name in each.anchors for each in trading) if rule.when == "corridor" else len(due) - len(missed)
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
    )


def why_idle(rule: Rule, standings: Sequence[Standing], products: ProductTable) -> tuple[State, str]:
    """Name the first of the rule's conditions that leaves no maturity, and tell whether time alone will mend that."""
    if not standings:
        return "waiting", "there are no quotes"
    of_roots = [each for each in standings if not rule.roots or each.root in rule.roots]
    if not of_roots:
        roots = name_some(each.root for each in standings)
        return "unmatched", f"roots = {name_some(rule.roots)}, and the quotes are of {roots}"
    covered = [each for each in of_roots if rule.covers(each.root, each.expiry)]
    if not covered:
        expiries = name_some(each.expiry for each in of_roots)
        return "unmatched", f"expiries = {name_some(rule.expiries)}, and the quotes expire on {expiries}"
    days = [(each.expiry - products.venue(each.root).trade_date(each.ts)).days for each in covered]
    wanted = rule.days()
    if any(each in wanted for each in days):
        return "waiting", "it anchors in regular hours" if rule.anchor == "session" else "it awaits a closed snapshot"
    if not wanted:
        return "unmatched", "min_days and max_days leave out the week before expiry"
    span = f"{wanted[0]} or more" if rule.max_days is None and rule.anchor != "week" else _span(wanted[0], wanted[-1])
    reason = f"it needs {span} days to expiry, and the quotes have {name_some(days)}"
    return "waiting" if max(days) >= wanted.stop else "unmatched", reason


def name_some(things: Iterable[Any]) -> str:
    names = [str(thing) for thing in sorted(set(things))]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _span(least: int, most: int) -> str:
    return str(least) if least == most else f"{least} to {most}"
