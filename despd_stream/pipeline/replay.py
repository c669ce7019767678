"""Recorded ticks through the pipeline, with results in an order that neither speed nor workers can change."""

from collections.abc import Iterable, Iterator

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import Result
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.pipeline.engine import Output, Pipeline
from despd_stream.pipeline.observer import Observer
from despd_stream.pipeline.pacing import Pacer, by_interval, split
from despd_stream.pipeline.timeline import PLAUSIBLE_LEAP_NS
from despd_stream.tracking.aggregator import Aggregator

_PARTITION = 0
_MOST_SNAPSHOTS_AHEAD = 200
_HOUR_NS = 3600 * NS_PER_SECOND


class ReplayObserver(Observer):
    """Also sees what `serve` would send to its topics."""

    def results(self, results: list[Result]) -> None:
        """The next results, in their final order."""

    def refused(self, refusal: Refusal) -> None:
        """A tick that `serve` would send to the dead letters."""


class Replay:
    """Flat out, the ticks of many intervals go in before any is fitted, so that each stage has a run of work.

    The pipeline's clock counts the intervals, and results are put in order by it, and then by maturity.
    """

    def __init__(
        self,
        settings: PipelineSettings,
        observer: ReplayObserver,
        *,
        fit_options: FitOptions,
        tracking: TrackingSettings,
        products: ProductTable,
    ) -> None:
        self._interval_ns = settings.interval_ns
        self._observer = observer
        self._aggregator = Aggregator(tracking, products)
        self._outputs: list[Output] = []
        self._intervals = self._unreported = 0
        self._open: set[Maturity] = set()
        self._pipeline = Pipeline(
            settings,
            self._collect,
            fit_options=fit_options,
            tracking=tracking,
            products=products,
            live=False,
            observer=observer,
            clock=lambda: self._intervals,
        )

    async def run(self, batches: Iterable[Ticks], speed: float | None = None) -> None:
        """Play batches that are in time order, at `speed` times real time or else flat out."""
        pacer, previous = Pacer(speed), 0
        async with self._pipeline:
            for batch in batches:
                for ticks in by_interval([batch], self._interval_ns):
                    ts = int(ticks.ts[0])
                    if ts // self._interval_ns != previous // self._interval_ns:
                        self._close_interval()
                        if speed or self._unreported >= _MOST_SNAPSHOTS_AHEAD:
                            await self._report()
                            await pacer.wait(ts)
                    if ts // _HOUR_NS != previous // _HOUR_NS and ts - previous <= PLAUSIBLE_LEAP_NS:
                        self._pipeline.pass_time(ts)
                    previous = ts
                    for maturity, own in _by_maturity(ticks):
                        self._open.add(maturity)
                        self._refuse(self._pipeline.submit_columns(_PARTITION, maturity, own))
                # The next batch may be long in coming, as from a pipe.
                await self._report()
            self._refuse(self._pipeline.end_input())
            self._close_interval()
            await self._report()
        self._observer.results(self._aggregator.flush())

    async def _collect(self, output: Output) -> None:
        self._outputs.append(output)

    def _close_interval(self) -> None:
        self._unreported += len(self._open)
        while self._open:
            self._pipeline.close_snapshot(_PARTITION, self._open.pop())
        self._intervals += 1

    async def _report(self) -> None:
        """Give the observer the results of all closed intervals."""
        await self._pipeline.drain()
        closed = [output for output in self._outputs if output.received < self._intervals]
        self._outputs = [output for output in self._outputs if output.received >= self._intervals]
        self._unreported = 0
        results: list[Result] = []
        for output in sorted(closed, key=lambda output: (output.received, output.maturity[1], output.maturity[0])):
            for result in output.results:
                results += [result, *self._aggregator.add(result)]
        self._observer.results(results)

    def _refuse(self, refusals: list[Refusal]) -> None:
        for refusal in refusals:
            self._observer.refused(refusal)


def _by_maturity(ticks: Ticks) -> Iterator[tuple[Maturity, Ticks]]:
    ticks = ticks[ticks.maturity.argsort(kind="stable")]
    for own in split(ticks, ticks.maturity):
        yield ticks.maturities[own.maturity[0]], own
