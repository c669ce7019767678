"""The pipeline in one process, as a terminal shows it: alerts, the results file, the dashboard, and the summary."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console

from despd_stream import jit
from despd_stream.config.loading import Settings
from despd_stream.config.rulebook import Rulebook
from despd_stream.errors import DespdError
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import AlertResult, Result
from despd_stream.pipeline.replay import ReplayObserver
from despd_stream.standalone.summary import RunSummary
from despd_stream.tracking.wording import describe_alert
from despd_stream.views.tables.thinning import thinned
from despd_stream.views.tables.writing import (
    check_ending,
    finish_table,
    is_standard_output,
    open_results,
    unfinished_table,
)

if TYPE_CHECKING:
    from starlette.routing import BaseRoute

    from despd_stream.notify.delivery import Outcome
    from despd_stream.notify.notifier import Notifier
    from despd_stream.store.memory import MemoryStore


class Playback(ReplayObserver):
    """All that surrounds the pipeline, whether its ticks are recorded or live.

    With `is_live`, an earlier file at `out` is set aside, and the new one stays readable if the process is killed.
    """

    def __init__(
        self,
        settings: Settings,
        out: Path | None,
        most_alerts: int | None = None,
        is_live: bool = False,
        products: ProductTable | None = None,
    ) -> None:
        self.settings = settings
        self.products = products or ProductTable(settings.products)
        self.rulebook = Rulebook(settings.tracking.rules)
        self.summary = RunSummary(self.rulebook, self.products)
        self.listeners: list[Callable[[list[Result]], None]] = []
        self.webhook: Notifier | None = None
        self.notice: str | None = None
        """What the command is waiting for, as a sentence for the dashboard."""
        self.is_finished = False
        """Tells the dashboard that no more results will come, so that it does not call the last ones stale."""
        self.console = Console(
            markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=is_standard_output(out)
        )
        self._out = out
        self._is_live = is_live
        self._most_alerts = most_alerts
        self._alerts_seen = 0
        self._failures: set[tuple[str, str]] = set()
        self._began = time.monotonic()

    @asynccontextmanager
    async def dashboard(
        self,
        routes: "Sequence[BaseRoute]" = (),
        feed: Callable[[], str | None] | None = None,
        store: "MemoryStore | None" = None,
    ) -> AsyncIterator[str]:
        """Serve the dashboard for the length of the block, and give its address.

        `feed` says why live quotes are not coming. A caller that gives a `store` adds the results to it itself.
        """
        from despd_stream.store.memory import MemoryStore
        from despd_stream.views.web.server import serving

        if store is None:
            store = MemoryStore(self.settings.tracking.keep_days)
            self.listeners.append(store.add)
        async with serving(
            store,
            self.settings.web,
            self.products,
            routes,
            feed,
            self.rulebook,
            notice=lambda: self.notice,
            finished=lambda: self.is_finished,
            tracking=self.settings.tracking,
        ) as address:
            self.console.print(f"Dashboard: {address}")
            yield address

    @asynccontextmanager
    async def outputs(
        self,
        on_outcome: "Callable[[Outcome], None] | None" = None,
        on_finished: Callable[[str, AlertResult], None] | None = None,
    ) -> AsyncIterator[None]:
        """Keep the results file and the alert destinations open during the block. The callbacks go to `Notifier`."""
        async with AsyncExitStack() as stack:
            if self._out:
                if self._is_live and not is_standard_output(self._out):
                    self._set_earlier_results_aside(self._out)
                write = stack.enter_context(open_results(self._out, is_durable=self._is_live))
                seconds = self.settings.output.density_seconds
                self.listeners.append(stack.enter_context(thinned(write, seconds)) if seconds else write)
            if self.settings.webhook.is_set:
                from despd_stream.notify.notifier import Notifier

                self.webhook = await stack.enter_async_context(Notifier(self.settings.webhook, on_outcome, on_finished))
            yield

    async def compile(self, show: Callable[[float], None] | None = None) -> None:
        """Compile the kernels if they need it, on a thread, so that the dashboard answers and shows the progress.

        `show` gets the share that is done. Ctrl-C does not wait for the thread.
        """
        if jit.is_compiled():
            return

        def note(share: float) -> None:
            self.notice = f"{jit.NOTICE} {share:.0%} is done."
            if show:
                show(share)

        typer.echo(jit.NOTICE, err=True)
        compiling = threading.Thread(target=jit.compile_all, args=[note], daemon=True)
        compiling.start()
        while compiling.is_alive():  # noqa: ASYNC110 - a thread has no event that can be awaited
            await asyncio.sleep(0.05)
        self.notice = None

    def ticks(self, count: int) -> None:
        if not self.summary.ticks:
            self._began = time.monotonic()  # Loading or compiling the estimator is over.
        self.summary.ticks += count

    def ignored(self, reason: str, count: int) -> None:
        self.summary.ignored[reason] += count

    def fit_retried(self, key: str, reason: str) -> None:
        self.console.print(f"{key}: {reason}; trying again.")

    def failed(self, key: str, stage: str, error: BaseException) -> None:
        if (key, stage) not in self._failures:
            self._failures.add((key, stage))
            self.console.print(
                f"{key}: its {stage} step failed with {error!r}. The other maturities are not affected.", style="red"
            )

    def refused(self, refusal: Refusal) -> None:
        self.summary.add_refusal(refusal)

    def results(self, results: list[Result]) -> None:
        self.record_results(results)
        for result in results:
            if isinstance(result, AlertResult):
                self.announce(result)

    def record_results(self, results: list[Result]) -> None:
        """Pass results to the listeners, such as the results file, and to the summary."""
        for listener in self.listeners:
            listener(results)
        for result in results:
            self.summary.add(result)

    def report(self) -> None:
        self.console.print(*self.summary.lines(time.monotonic() - self._began), sep="\n")
        if self.webhook and self.webhook.outcomes:
            outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in self.webhook.outcomes.items())
            self.console.print(f"Webhook: {outcomes}.")
        if self._out and not is_standard_output(self._out):
            self.console.print(f"Results are in {self._out}.")

    def _set_earlier_results_aside(self, out: Path) -> None:
        from despd_stream.sources.live.recording import set_aside

        check_ending(out)
        if unfinished_table(out).exists():
            set_aside(out)
            try:
                finish_table(out)
            except DespdError as error:
                self.console.print(f"Warning: {error}. That file was renamed to {set_aside(unfinished_table(out))}.")
        if earlier := set_aside(out):
            self.console.print(f"The earlier {out} was renamed to {earlier}.")

    def announce(self, alert: AlertResult) -> None:
        """Print an alert, and queue it for its destinations."""
        if self.webhook:
            self.webhook.send(alert)
        self._alerts_seen += 1
        if self._most_alerts is None or self._alerts_seen <= self._most_alerts:
            self.console.print(describe_alert(alert), style="red" if alert.event == "breach" else "green")
        elif self._alerts_seen == self._most_alerts + 1:
            self.console.print("Further alerts are counted but not printed. Use --out to write them all to a file.")
