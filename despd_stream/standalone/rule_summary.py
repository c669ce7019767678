"""The summary's lines on rules that may be miswritten, matched nothing, or had no good fit when they needed one."""

from collections import Counter, defaultdict
from datetime import date

from despd_stream.config.rulebook import Rulebook
from despd_stream.config.rules import Rule
from despd_stream.config.tracking import DEFAULT_RULES
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import AnchorResult, ClosedResult, DensityResult, NoFitResult, Result
from despd_stream.tracking.review import Standing, is_due, name_some, why_idle
from despd_stream.tracking.wording import count_of


class RuleSummary:
    """Follows a run's results, to tell at its end which rules could not do their work."""

    def __init__(self, rulebook: Rulebook, products: ProductTable) -> None:
        self._rulebook, self._products = rulebook, products
        self._standings: dict[tuple[str, date], Standing] = {}
        self._anchors: dict[tuple[str, date], dict[str, AnchorResult]] = defaultdict(dict)
        self._working: set[str] = set()
        self._missed: dict[str, Counter[str]] = defaultdict(Counter)
        self._too_sparse: set[str] = set()

    def add(self, result: Result) -> None:
        """Note an anchor, or check a snapshot against each rule that is due."""
        if isinstance(result, AnchorResult):
            self._working.add(result.rule)
            self._anchors[result.root, result.expiry][result.rule] = result
        elif isinstance(result, ClosedResult):
            # Anchors hold whole curves, which would pile up in a run of months.
            self._anchors.pop((result.root, result.expiry), None)
        elif isinstance(result, DensityResult | NoFitResult):
            maturity = result.root, result.expiry
            previous = self._standings.get(maturity)
            standing = self._standings[maturity] = Standing.of(result, self._anchors[maturity].values())
            for rule in self._rulebook.rules:
                if not standing.serves(rule):
                    if is_due(rule, standing, self._products):
                        self._missed[rule.name][f"{result.root} {result.expiry}"] += 1
                elif rule.when != "corridor" and is_due(rule, standing, self._products):
                    window = (rule.within_minutes or 0) * 60 * NS_PER_SECOND
                    has_reference = not window or (previous and standing.ts - previous.ts <= window)
                    (self._working if has_reference else self._too_sparse).add(rule.name)

    def lines(self) -> list[str]:
        """Return the warnings of all rules, and a line for each rule that missed some or all of its work."""
        rules = self._rulebook.rules
        warnings = [f"Warning: rule {rule.name}: {warning}" for rule in rules for warning in rule.warnings]
        return warnings + [line for rule in rules if self._standings and (line := self._line(rule))]

    def _line(self, rule: Rule) -> str | None:
        is_corridor = rule.when == "corridor"
        done = "anchored" if is_corridor else "judged"
        if rule.name in self._too_sparse - self._working:
            return f"Rule {rule.name} judged nothing: no two snapshots came within its {rule.within_minutes:g} minutes."
        if missed := self._missed.get(rule.name):
            snapshots = f"{count_of(missed.total(), 'snapshot')} of {name_some(missed)}"
            if rule.name not in self._working:
                return f"Rule {rule.name} {done} nothing: it missed {snapshots}, because there was no good fit."
            cause = (
                "there was no good fit to anchor on"
                if is_corridor
                else "the fit was doubtful, or its measure too uncertain"
            )
            return f"Rule {rule.name} missed {snapshots}: {cause}."
        # Most short files have no use for `week`, and nobody asked for it.
        if rule.name in self._working or self._rulebook.rules == DEFAULT_RULES:
            return None
        _, reason = why_idle(rule, list(self._standings.values()), self._products)
        return f"Rule {rule.name} {done} nothing: {reason}."
