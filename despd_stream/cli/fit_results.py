"""What `despd fit` is asked, and what it finds for each maturity or horizon, as densities and as messages."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pydantic_core import to_json

from despd_stream.config.loading import Settings
from despd_stream.errors import DespdError
from despd_stream.estimator.density import Density
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.fitting import fit
from despd_stream.estimator.result import Fit
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.measures.names import parse_measure
from despd_stream.messages.ticks import Kind, Ticks
from despd_stream.sources.files.chains import ChainSnapshot, last_snapshots, parse_until
from despd_stream.sources.files.dates import parse_flag
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes
from despd_stream.views.prices import levels

if TYPE_CHECKING:
    from despd_stream.messages.results import Result

_HOUR_NS = 3600 * NS_PER_SECOND
_WITHOUT_MEMORY = (
    "Note: the file holds a stream of quotes, but only one snapshot of it was fitted, so a frozen feed would go "
    "unnoticed. `despd replay FILE --out densities.csv` also uses the earlier quotes. It notices a frozen feed, and "
    "its densities are steadier near expiry."
)


class ChanceQuestion(NamedTuple):
    """Asks for the chance of settling above a level, below one, or between the two."""

    above: float | None
    below: float | None

    def __str__(self) -> str:
        return levels(self.above, self.below)

    def answer(self, density: Density) -> float:
        return float(density.probability(self.above, self.below))


class Request(NamedTuple):
    """What the flags ask for."""

    questions: Sequence[ChanceQuestion]
    measures: Sequence[str]
    horizons: Sequence[str]
    moves: bool

    @staticmethod
    def of(above: list[float], below: list[float], measures: list[str], horizons: list[str], moves: bool) -> "Request":
        """Validate the command's flags and return them as a request.

        Exactly one `--above` and one `--below` ask for the probability between the two levels. In any other
        combination, each level asks for its own probability.
        """
        questions = [*(ChanceQuestion(each, None) for each in above), *(ChanceQuestion(None, each) for each in below)]
        if len(above) == len(below) == 1:
            if above > below:
                raise DespdError(
                    f"no level is both above {above[0]:.10g} and below {below[0]:.10g}; for the two tails, write "
                    f"--measure 'above({above[0]:.10g})' --measure 'below({below[0]:.10g})'"
                )
            questions = [ChanceQuestion(above[0], below[0])]
        if moves and (questions or measures) and not horizons:
            raise DespdError("--moves prints no densities; add --horizon to say which date the other flags ask about")
        names = [parse_measure(name).name for name in dict.fromkeys(measures)]
        return Request(questions, names, list(dict.fromkeys(horizons)), moves)

    @property
    def needs_surface(self) -> bool:
        return bool(self.horizons or self.moves)


class FittedSnapshot(NamedTuple):
    """A maturity's snapshot with its fit, if it has one. `when` is its time as text."""

    snapshot: ChainSnapshot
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


def read_snapshots(
    files: Sequence[Path], options: ReadOptions, products: ProductTable, at: str | None, say: Callable[[str], None]
) -> list[ChainSnapshot]:
    """Return the snapshots that `--at` and `--expiry` choose, and say what was assumed in reading them."""
    quotes_by_hour: Counter[int] = Counter()

    def counted(batches: Iterable[Ticks]) -> Iterator[Ticks]:
        for batch in batches:
            hours, counts = np.unique(batch.ts[batch.kind == Kind.QUOTE] // _HOUR_NS, return_counts=True)
            quotes_by_hour.update(dict(zip(hours.tolist(), counts.tolist(), strict=True)))
            yield batch

    until = parse_until(at, options.date_order, options.zone) if at else None
    with open_quotes(files, options, products) as source:
        for line in source.report.lines():
            say(line)
        snapshots = last_snapshots(counted(source.batches()), products, until)
    if not snapshots:
        raise DespdError(
            f"there are no quotes at or before {at}" if at else "the input has events, but no quotes to fit"
        )
    hour = max(each.ts for each in snapshots) // _HOUR_NS
    if quotes_by_hour[hour - 1] + quotes_by_hour[hour] > 1.5 * sum(len(each.chain or ()) for each in snapshots) > 0:
        say(_WITHOUT_MEMORY)
    if options.expiry:
        wanted = parse_flag("--expiry", options.expiry, options.date_order)[0]
        listed = ", ".join(dict.fromkeys(str(snapshot.maturity[1]) for snapshot in snapshots))
        snapshots = [
            each for each in snapshots if each.maturity[1] == products.venue(each.maturity[0]).actual_expiry(wanted)
        ]
        if not snapshots:
            raise DespdError(f"no quotes for the expiry {wanted} on that trade date; its expiries are {listed}")
    return snapshots


class ExpiryAnswers:
    """The fit of each maturity. `measures` are the published ones, followed by those that were asked for."""

    table_type = "density"

    def __init__(
        self, snapshots: Sequence[ChainSnapshot], request: Request, settings: Settings, products: ProductTable
    ) -> None:
        self.request, self.settings, self.products = request, settings, products
        self.measures = tuple(dict.fromkeys((*settings.pipeline.measures, *request.measures)))
        self.fitted = [self._fit(snapshot) for snapshot in snapshots]
        self.fits = [(each.title, each.fit) for each in self.fitted if each.fit is not None]

    @cached_property
    def messages(self) -> "list[tuple[Result, Density | None]]":
        """Return a `density` or `no_fit` message for each maturity, paired with its density, if it has one.

        The messages are those that a replay would publish.
        """
        from despd_stream.pipeline import steps
        from despd_stream.pipeline.book import BookQuotes
        from despd_stream.pipeline.densities import DensityMaker

        pipeline = self.settings.pipeline.model_copy(update={"measures": self.measures})
        maker = DensityMaker(fit, self.settings.fit, self.products, pipeline)
        results: list[Result] = []
        for each in self.fitted:
            chain, maturity = each.snapshot.chain, each.snapshot.maturity
            if chain is None:
                quotes = BookQuotes(np.empty(0), np.empty(0, np.bool_), np.empty(0), np.empty(0), np.empty(0, np.int64))
            else:
                quotes = BookQuotes(chain.strike, chain.is_call, chain.bid, chain.ask, np.zeros(len(chain), np.int64))
            snapshot = steps.BookSnapshot(each.snapshot.ts, quotes, shows_quotes=True)
            if chain is not None and each.fit is not None:
                results.append(maker.describe(maturity, snapshot, each.fit, chain.spot))
            else:
                results.append(maker.no_fit(maturity, snapshot, "; ".join(each.remarks) or "it has stopped trading"))
        return [(result, each.fit) for result, each in zip(results, self.fitted, strict=True)]

    def plot(self, path: Path) -> None:
        from despd_stream.views.plot import draw_fits, write_plot

        pages = [[each] for each in self.fits] if path.suffix.lower() == ".pdf" else [self.fits]
        write_plot(path, map(draw_fits, pages))

    def _fit(self, snapshot: ChainSnapshot) -> FittedSnapshot:
        when = f"{self.products.venue(snapshot.maturity[0]).local(snapshot.ts):%Y-%m-%d %H:%M:%S %Z}"
        if snapshot.chain is None:
            return FittedSnapshot(snapshot, when, "expired")
        try:
            result = fit(snapshot.chain, options=self.settings.fit)
        except NoFitError as error:
            return FittedSnapshot(snapshot, when, "no fit", remarks=[str(error)])
        return FittedSnapshot(snapshot, when, result.status, result, result.warnings)


class HorizonAnswers:
    """The surface of the fitted maturities, and its density at each horizon that was asked for."""

    def __init__(self, expiries: ExpiryAnswers) -> None:
        from despd_stream.surface.building import surface_of_fits

        self.request, self.measures, self._settings = expiries.request, expiries.measures, expiries.settings
        fits = {each.snapshot.maturity: each.fit for each in expiries.fitted if each.snapshot.chain is not None}
        self.surface = surface_of_fits(fits, expiries.products, self._settings.tracking)
        self.densities = [self.surface.at(horizon) for horizon in self.request.horizons]
        self.table_type = "horizon" if self.densities else "move"

    @cached_property
    def messages(self) -> "list[tuple[Result, Density | None]]":
        """Return a `horizon` message for each horizon, paired with its density.

        A `term_structure` message follows if moves were asked for.
        """
        percentiles = self._settings.pipeline.percentiles
        horizons = [self.surface.result(each.horizon, self.measures, percentiles) for each in self.densities]
        structure = [(self.surface.term_structure({}), None)] if self.request.moves else []
        return [*zip(horizons, self.densities, strict=True), *structure]

    def plot(self, path: Path) -> None:
        from despd_stream.views.plot import draw_surface, write_plot

        write_plot(path, [draw_surface(self.surface, self.densities)])


def as_json_list(answers: ExpiryAnswers | HorizonAnswers) -> str:
    """Return the messages as a JSON list, one a line, in which each density also answers the questions.

    All answers are in `probabilities`. The last is repeated in the message itself, under the names that the API gives.
    """
    lines = []
    for message, density in answers.messages:
        fields = message.model_dump(mode="json")
        if answers.request.questions and density is not None:
            found = [each._asdict() | {"probability": each.answer(density)} for each in answers.request.questions]
            fields |= found[-1] | {"probabilities": found}
        lines.append(to_json(fields).decode())
    return "[\n" + ",\n".join(lines) + "\n]"
