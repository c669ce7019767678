"""What `despd fit` finds for each maturity, and the same as messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pydantic_core import to_json

from despd_stream.config.loading import Settings
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.fitting import fit
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.result import Fit
from despd_stream.market.products import ProductTable
from despd_stream.sources.files.chains import Snapshot
from despd_stream.views.prices import levels

if TYPE_CHECKING:
    from despd_stream.messages.results import Result


@dataclass(frozen=True)
class Question:
    above: float | None
    below: float | None

    def __str__(self) -> str:
        return levels(self.above, self.below)

    def answer(self, result: Fit) -> float:
        return float(result.probability(self.above, self.below))


@dataclass(frozen=True)
class Outcome:
    snapshot: Snapshot
    when: str
    status: str
    fit: Fit | None = None
    remarks: Sequence[str] = ()

    @property
    def name(self) -> str:
        return "{} {}".format(*self.snapshot.maturity)

    @property
    def title(self) -> str:
        return f"{self.name} as of {self.when}: {self.status}"


def fit_snapshot(snapshot: Snapshot, options: FitOptions, products: ProductTable) -> Outcome:
    when = f"{products.venue(snapshot.maturity[0]).local(snapshot.ts):%Y-%m-%d %H:%M:%S %Z}"
    if snapshot.chain is None:
        return Outcome(snapshot, when, "expired")
    try:
        result = fit(snapshot.chain, options=options)
    except NoFitError as error:
        return Outcome(snapshot, when, "no fit", remarks=[str(error)])
    return Outcome(snapshot, when, result.status, result, result.warnings)


def messages(outcomes: Sequence[Outcome], settings: Settings, products: ProductTable) -> "list[Result]":
    """Return a `density` or a `no_fit` for each outcome, as a replay would publish it."""
    from despd_stream.pipeline import steps
    from despd_stream.pipeline.book import Quotes
    from despd_stream.pipeline.densities import DensityMaker

    maker = DensityMaker(fit, settings.fit, products, settings.pipeline)
    results: list[Result] = []
    for each in outcomes:
        chain, maturity = each.snapshot.chain, each.snapshot.maturity
        if chain is None:
            quotes = Quotes(np.empty(0), np.empty(0, np.bool_), np.empty(0), np.empty(0))
        else:
            quotes = Quotes(chain.strike, chain.is_call, chain.bid, chain.ask)
        snapshot = steps.Snapshot(each.snapshot.ts, quotes, shows_quotes=True)
        if chain is not None and each.fit is not None:
            results.append(maker.describe(maturity, snapshot, each.fit, chain.spot))
        else:
            results.append(maker.no_fit(maturity, snapshot, "; ".join(each.remarks) or "it has stopped trading"))
    return results


def as_json_list(outcomes: Sequence[Outcome], results: "Sequence[Result]", question: Question | None) -> str:
    """One result a line. Each density also answers the question, under the names that the API gives."""
    lines = []
    for each, result in zip(outcomes, results, strict=True):
        fields = result.model_dump(mode="json")
        if question and each.fit is not None:
            fields |= {"above": question.above, "below": question.below, "probability": question.answer(each.fit)}
        lines.append(to_json(fields).decode())
    return "[\n" + ",\n".join(lines) + "\n]"
