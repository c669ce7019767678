"""The summary's lines on rules that matched nothing, or had no good fit when they needed one."""

from collections import Counter, defaultdict
from datetime import date

from despd_stream.config.rulebook import Rulebook
from despd_stream.config.rules import Rule
from despd_stream.config.tracking import DEFAULT_RULES
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import AnchorResult, DensityResult, NoFitResult, Result
from despd_stream.tracking.review import Standing, is_due, name_some, why_idle


class RuleSummary:
    def __init__(self, rulebook: Rulebook, products: ProductTable) -> None:
        self._rulebook, self._products = rulebook, products
        self._standings: dict[tuple[str, date], Standing] = {}
        self._anchors: dict[tuple[str, date], dict[str, int]] = defaultdict(dict)
        self._working: set[str] = set()
        self._missed: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, result: Result) -> None:
        if isinstance(result, AnchorResult):
            self._working.add(result.rule)
            anchors = self._anchors[result.root, result.expiry]
            anchors[result.rule] = to_ns(result.as_of)
            if result.withdrawn:
                del anchors[result.rule]
        elif isinstance(result, DensityResult | NoFitResult):
            maturity, is_good = (result.root, result.expiry), getattr(result, "status", None) == "ok"
            standing = self._standings[maturity] = Standing(
                *maturity, to_ns(result.as_of), is_good, self._anchors[maturity]
            )
            for rule in self._rulebook.rules:
                if not is_good and is_due(rule, standing, self._products):
                    self._missed[rule.name][f"{result.root} {result.expiry}"] += 1
                elif is_good and rule.when == "probability" and is_due(rule, standing, self._products):
                    self._working.add(rule.name)

    def lines(self) -> list[str]:
        return [line for rule in self._rulebook.rules if self._standings and (line := self._line(rule))]

    def _line(self, rule: Rule) -> str | None:
        do, done = ("anchor on", "anchored") if rule.when == "corridor" else ("judge", "judged")
        if missed := self._missed.get(rule.name):
            count = missed.total()
            snapshots = f"{count:,} snapshot{'s' * (count > 1)} of {name_some(missed)}"
            if rule.name not in self._working:
                return f"Rule {rule.name} {done} nothing: it missed {snapshots}, for want of a good fit."
            return f"Rule {rule.name} missed {snapshots}: there was no good fit to {do}."
        # Most short files have no use for `week`, and nobody asked for it.
        if rule.name in self._working or self._rulebook.rules == DEFAULT_RULES:
            return None
        _, reason = why_idle(rule, list(self._standings.values()), self._products)
        return f"Rule {rule.name} {done} nothing: {reason}."
