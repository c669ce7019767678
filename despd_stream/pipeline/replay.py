"""Plays recorded ticks through the pipeline. Neither speed nor the number of jobs changes the results."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.errors import DespdError
from despd_stream.estimator.options import FitOptions
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import Result
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.pipeline.observer import Observer
from despd_stream.pipeline.pacing import Pacer
from despd_stream.pipeline.shares import Chunk, Played, Share, chunks
from despd_stream.tracking.aggregator import Aggregator

Job = Callable[[Chunk], Awaitable[Played]]
"""Sends a chunk to a share that runs elsewhere. The share must get its chunks in the order of the calls."""

_SNAPSHOTS_FOR_EACH_SHARE = 200
# Each job has this many chunks waiting, so that it is not idle while the results of an earlier chunk are merged.
_CHUNKS_AHEAD = 4


class WorkerLostError(DespdError):
    """A worker died or failed, and the state of its maturities went with it."""


class ReplayObserver(Observer):
    """An observer that also sees what `serve` would send to its topics."""

    def results(self, results: list[Result]) -> None:
        """Receive the replay's next results, which are in their final order."""

    def refused(self, refusal: Refusal) -> None:
        """Receive a refused tick, which `serve` would send to the dead letters."""


class Replay:
    """Deals ticks out to shares, and merges their results by interval and then by maturity.

    The figures that span maturities are worked out here, from the merged results.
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
        self._new_share = partial(Share, settings, fit_options, tracking, products)
        self._interval_ns = settings.interval_ns
        self._observer = observer
        self._aggregator = Aggregator(tracking, products)

    async def run(self, batches: Iterable[Ticks], speed: float | None = None) -> None:
        """Play batches that are in time order in this process, at `speed` times real time or else flat out."""
        pacer = Pacer(speed)
        async with self._new_share() as share:
            for chunk in chunks(batches, self._interval_ns, 1 if speed else _SNAPSHOTS_FOR_EACH_SHARE):
                if speed and len(chunk.ticks):
                    ts = int(chunk.ticks.ts[0])
                    # The interval before is shown now, and not after the pause.
                    self._merge([await share.play(chunk.without_ticks(ts // self._interval_ns))])
                    await pacer.wait(ts)
                self._merge([await share.play(chunk)])
        self._observer.results(self._aggregator.flush())

    async def run_on(self, jobs: Sequence[Job], batches: Iterable[Ticks]) -> None:
        """Play batches that are in time order flat out, with the maturities shared among the jobs."""
        dealer = _Dealer(len(jobs))
        under_way: deque[asyncio.Future[list[Played]]] = deque()
        try:
            for chunk in chunks(batches, self._interval_ns, _SNAPSHOTS_FOR_EACH_SHARE * len(jobs)):
                under_way.append(
                    asyncio.gather(*(job(part) for job, part in zip(jobs, dealer.deal(chunk), strict=True)))
                )
                while under_way and (len(under_way) > _CHUNKS_AHEAD or chunk.is_last):
                    self._merge(await under_way.popleft())
        finally:
            for abandoned in under_way:
                abandoned.cancel()
            await asyncio.gather(*under_way, return_exceptions=True)
        self._observer.results(self._aggregator.flush())

    def _merge(self, shares: list[Played]) -> None:
        for name, arguments in (call for share in shares for call in share.observed):
            getattr(self._observer, name)(*arguments)
        for _, refusal in sorted(each for share in shares for each in share.refusals):
            self._observer.refused(refusal)
        outputs = (output for share in shares for output in share.outputs)
        results: list[Result] = []
        for output in sorted(outputs, key=lambda output: (output.received, output.maturity[1], output.maturity[0])):
            for result in output.results:
                results += [result, *self._aggregator.add(result)]
        self._observer.results(results)


class _Dealer:
    """Gives maturities to the shares in turn, by expiry, so that each share has near and far ones on any day."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._share_of: dict[Maturity, int] = {}

    def deal(self, chunk: Chunk) -> list[Chunk]:
        """Split a chunk by maturity, and return one chunk for each worker's share of the maturities."""
        shares = self._shares(chunk.ticks.maturities)[chunk.ticks.maturity]
        return [replace(chunk, ticks=chunk.ticks[shares == share]) for share in range(self._count)]

    def _shares(self, maturities: Sequence[Maturity]) -> NDArray[np.intp]:
        for maturity in sorted(set(maturities) - self._share_of.keys()):
            self._share_of[maturity] = len(self._share_of) % self._count
        return np.array([self._share_of[maturity] for maturity in maturities])
