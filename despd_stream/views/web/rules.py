"""How the rules are doing, and which are breached, for the dashboard, the API and the metrics."""

import asyncio
import time
from datetime import date

from pydantic import BaseModel

from despd_stream.config.rulebook import Rulebook
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import AlertResult, AnchorResult, DensityResult, NoFitResult
from despd_stream.store.interface import Store
from despd_stream.tracking.review import RuleStatus, Standing, is_standing, review
from despd_stream.views.web.changes import ChangeReader

# A review reads every maturity that has changed, so the more there were, the longer it is kept.
_FRESH_SECONDS, _SECONDS_A_MATURITY = 1.0, 0.01


class RulesReport(BaseModel, frozen=True):
    """The state of every rule, as `/api/v1/rules` gives it."""

    rules: list[RuleStatus]
    refused: str | None
    """Why the edited configuration file was not taken."""


class RuleReviewer:
    """Compares the rules in force with what a store holds. With no rulebook, every rule in the store is in force."""

    def __init__(self, store: Store, products: ProductTable, rulebook: Rulebook | None) -> None:
        self._store, self._products, self._rulebook = store, products, rulebook
        self._changes = ChangeReader(store)
        self._standings: dict[str, Standing] = {}
        self._report = RulesReport(rules=[], refused=None)
        self._reviewed: object = None
        self._fresh_until = 0.0
        self._lock = asyncio.Lock()

    @property
    def maturities(self) -> int:
        """The number of maturities in the last review."""
        return len(self._standings)

    async def report(self) -> RulesReport:
        """Return the state of every rule. All who ask within a second, or longer on a busy store, share one review."""
        async with self._lock:
            if self._rulebook is None:
                return self._report
            rules, refused = self._rulebook.rules, self._rulebook.refused
            if time.monotonic() >= self._fresh_until or (rules, refused) != self._reviewed:
                count = await self._read_standings() if rules else 0
                statuses = [review(rule, list(self._standings.values()), self._products) for rule in rules]
                self._report, self._reviewed = RulesReport(rules=statuses, refused=refused), (rules, refused)
                self._fresh_until = time.monotonic() + max(_FRESH_SECONDS, count * _SECONDS_A_MATURITY)
        return self._report

    async def breaches(self) -> list[AlertResult]:
        """Return the alert of each standing breach, newest first, with one entry for each maturity and rule.

        The store knows of reentries and new anchors. Only the rulebook knows that a rule was removed or edited.
        """
        breaches = await self._store.breaches()
        alerts = [alert.model_copy(update={"rule": rule, "also": []}) for rule, alert in breaches]
        if self._rulebook is not None and alerts:
            rules, standing = {rule.name: rule for rule in self._rulebook.rules}, []
            for held in await self._store.maturities({maturity_key(each.root, each.expiry) for each in alerts}):
                anchors = {each.rule: each for each in await self._store.anchors(held.root, held.expiry)}
                now = to_ns(held.latest.as_of) if held.latest else 0
                standing += [
                    alert
                    for alert in alerts
                    if (alert.root, alert.expiry) == (held.root, held.expiry) and alert.rule in rules
                    if is_standing(alert, rules[alert.rule], anchors.get(alert.rule), now)
                ]
            alerts = standing
        return sorted(alerts, key=lambda each: (each.as_of, each.rule, each.id), reverse=True)

    def is_in_force(self, anchor: AnchorResult) -> bool:
        """Tell whether an anchor's rule still watches its maturity.

        The rulebook is asked too, because a removed rule's corridor is withdrawn only at the maturity's next tick.
        """
        is_watched = self._rulebook is None or anchor.rule in self.rules_covering(anchor.root, anchor.expiry)
        return is_watched and not anchor.withdrawn

    def rules_covering(self, root: str, expiry: date) -> list[str]:
        """Return the names of the rules whose filters admit a maturity."""
        return [rule.name for rule in self._rulebook.rules if rule.covers(root, expiry)] if self._rulebook else []

    def measures_watched(self, root: str, expiry: date) -> list[str]:
        """Return the names of the measures that rules watch on a maturity."""
        rules = self._rulebook.rules if self._rulebook else ()
        return sorted({rule.condition.measure for rule in rules if rule.condition and rule.covers(root, expiry)})

    async def _read_standings(self) -> int:
        """Read again the maturities that have changed, and return their number."""
        try:
            changed = await self._changes.read()
            maturities = [each for key, each in self._changes.maturities.items() if key in changed and not each.closed]
            newest: list[DensityResult | NoFitResult] = [each.no_fit for each in maturities if each.no_fit]
            newest += await self._store.densities([(each.root, each.expiry) for each in maturities if not each.no_fit])
            standings = {key: each for key, each in self._standings.items() if key not in changed}
            for result in newest:
                anchors = await self._store.anchors(result.root, result.expiry)
                standings[maturity_key(result.root, result.expiry)] = Standing.of(result, anchors)
        except BaseException:
            self._changes.start_over()
            raise
        self._standings = standings
        return len(maturities)
