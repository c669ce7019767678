"""The pipeline in one process, as a terminal shows it: alerts, the results file, the dashboard, and the summary."""

import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console

from despd_stream.config.loading import Settings
from despd_stream.config.rulebook import Rulebook
from despd_stream.jit import is_compiled
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import AlertResult, Result
from despd_stream.pipeline.replay import ReplayObserver
from despd_stream.standalone.summary import Summary
from despd_stream.tracking.wording import describe_alert
from despd_stream.views.tables.writing import is_standard_output, open_results

if TYPE_CHECKING:
    from starlette.routing import BaseRoute

    from despd_stream.notify.delivery import Outcome
    from despd_stream.notify.notifier import Notifier
    from despd_stream.store.memory import MemoryStore


class Playback(ReplayObserver):
    """All that surrounds the engine, whether its ticks are recorded or live."""

    def __init__(self, settings: Settings, out: Path | None, most_alerts: int | None = None) -> None:
        self.settings = settings
        self.products = ProductTable(settings.products)
        self.rulebook = Rulebook(settings.tracking.rules)
        self.summary = Summary(self.rulebook, self.products)
        self.listeners: list[Callable[[list[Result]], None]] = []
        self.webhook: Notifier | None = None
        self.view: MemoryStore | None = None
        self.console = Console(
            markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=is_standard_output(out)
        )
        self._out = out
        self._most_alerts = most_alerts
        self._alerts_seen = 0
        self._began = time.monotonic()

    @asynccontextmanager
    async def dashboard(
        self, routes: "Sequence[BaseRoute]" = (), feed: Callable[[], str | None] | None = None
    ) -> AsyncIterator[str]:
        """Serve for the length of the block, and give the address. `feed` says why live quotes are not coming."""
        from despd_stream.store.memory import MemoryStore
        from despd_stream.views.web.server import serving

        view = self.view = MemoryStore()
        self.listeners.append(view.add)
        async with serving(view, self.settings.web, self.products, routes, feed, self.rulebook) as address:
            self.console.print(f"Dashboard: {address}")
            yield address

    @asynccontextmanager
    async def outputs(self, on_delivery: "Callable[[Outcome], None] | None" = None) -> AsyncIterator[None]:
        """Keep the results file and the webhook open."""
        async with AsyncExitStack() as stack:
            if self._out:
                self.listeners.append(stack.enter_context(open_results(self._out)))
            if self.settings.webhook.is_set:
                from despd_stream.notify.notifier import Notifier

                self.webhook = await stack.enter_async_context(Notifier(self.settings.webhook, on_delivery))
            if not is_compiled():
                typer.echo("Compiling the estimator. This takes about a minute, and happens only once.", err=True)
            yield

    def ticks(self, count: int) -> None:
        if not self.summary.ticks:
            self._began = time.monotonic()  # Loading or compiling the estimator is over.
        self.summary.ticks += count

    def ignored(self, reason: str, count: int) -> None:
        self.summary.ignored[reason] += count

    def fit_retried(self, key: str, reason: str) -> None:
        self.console.print(f"{key}: {reason}; trying again.")

    def refused(self, refusal: Refusal) -> None:
        self.summary.add_refusal(refusal)

    def results(self, results: list[Result]) -> None:
        for listener in self.listeners:
            listener(results)
        for result in results:
            self.summary.add(result)
            if isinstance(result, AlertResult):
                self._announce(result)

    def report(self) -> None:
        self.console.print(*self.summary.lines(time.monotonic() - self._began), sep="\n")
        if self.webhook and self.webhook.outcomes:
            outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in self.webhook.outcomes.items())
            self.console.print(f"Webhook: {outcomes}.")
        if self._out and not is_standard_output(self._out):
            self.console.print(f"Results are in {self._out}.")

    def _announce(self, alert: AlertResult) -> None:
        if self.webhook:
            self.webhook.send(alert)
        self._alerts_seen += 1
        if self._most_alerts is None or self._alerts_seen <= self._most_alerts:
            self.console.print(describe_alert(alert), style="red" if alert.event == "breach" else "green")
        elif self._alerts_seen == self._most_alerts + 1:
            self.console.print("Further alerts are only counted here; --out gets them all.")
