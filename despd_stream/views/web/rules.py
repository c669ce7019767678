"""How the rules are doing, for the dashboard, the API and the metrics."""

import asyncio
import time

from pydantic import BaseModel

from despd_stream.config.rulebook import Rulebook
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.store.interface import Store
from despd_stream.tracking.review import RuleStatus, Standing, review

# A review reads every maturity's anchors, so all who ask within this time share one.
_FRESH_SECONDS = 1.0


class RulesReport(BaseModel, frozen=True):
    rules: list[RuleStatus]
    refused: str | None
    """Why the edited configuration file was not taken."""


class RuleReviewer:
    def __init__(self, view: Store, products: ProductTable, rulebook: Rulebook | None) -> None:
        self._view, self._products, self._rulebook = view, products, rulebook or Rulebook(())
        self._report = RulesReport(rules=[], refused=None)
        self.maturities = 0
        """How many the last review read."""
        self._fresh_until = 0.0
        self._turn = asyncio.Lock()

    async def report(self) -> RulesReport:
        async with self._turn:
            if time.monotonic() >= self._fresh_until:
                standings = await self._standings() if self._rulebook.rules else []
                self.maturities = len(standings)
                statuses = [review(rule, standings, self._products) for rule in self._rulebook.rules]
                self._report = RulesReport(rules=statuses, refused=self._rulebook.refused)
                self._fresh_until = time.monotonic() + _FRESH_SECONDS
        return self._report

    async def _standings(self) -> list[Standing]:
        standings = []
        for held in await self._view.maturities():
            if (newest := held.no_fit or held.latest) and not held.closed:
                anchors = await self._view.anchors(held.root, held.expiry)
                times = {anchor.rule: to_ns(anchor.as_of) for anchor in anchors if not anchor.withdrawn}
                is_good = getattr(newest, "status", None) == "ok"
                standings.append(Standing(held.root, held.expiry, to_ns(newest.as_of), is_good, times))
        return standings
