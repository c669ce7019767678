"""A replay in the terminal: progress, alerts as they happen, the results file, the dashboard, and the summary."""

import asyncio
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from despd_stream.cli.summary import Summary, describe_alert
from despd_stream.errors import DespdError
from despd_stream.estimator.compiled import is_compiled
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import AlertResult, Result
from despd_stream.messages.ticks import Ticks
from despd_stream.pipeline.replay import Replay, ReplayObserver
from despd_stream.service.configuration import Settings

if TYPE_CHECKING:
    from despd_stream.service.notifications.webhook import Webhook

_MOST_ALERTS_SHOWN = 50
_INTERRUPTED = 130


def play(
    batches: Iterable[Ticks],
    total: int,
    settings: Settings,
    speed: float | None = None,
    out: Path | None = None,
    dashboard: bool = False,
    linger: bool = False,
) -> None:
    """Play `total` ticks. With `linger`, the dashboard stays up afterwards until Ctrl-C."""
    asyncio.run(_Playback(settings, total).run(batches, speed, out, dashboard, linger))


class _Playback(ReplayObserver):
    def __init__(self, settings: Settings, total: int) -> None:
        self._settings = settings
        self._products = ProductTable(settings.products)
        self._summary = Summary()
        self._listeners: list[Callable[[list[Result]], None]] = []
        self._alerts_seen = 0
        self._began = time.monotonic()
        self._webhook: Webhook | None = None
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        self._progress = Progress(
            *columns, console=self._console, transient=True, disable=not self._console.is_terminal
        )
        self._bar = self._progress.add_task("Starting", total=total)

    async def run(
        self, batches: Iterable[Ticks], speed: float | None, out: Path | None, dashboard: bool, linger: bool
    ) -> None:
        _cancel_on_sigterm()
        async with AsyncExitStack() as outer:
            address = await self._open_dashboard(outer) if dashboard else None
            async with AsyncExitStack() as inner:
                if out:
                    self._listeners.append(inner.enter_context(_results_file(out)))
                await self._open_webhook(inner)
                is_complete = await self._replay(batches, speed)
            self._report(out)
            if not is_complete:
                typer.echo("Stopped before the end of the input.", err=True)
                raise typer.Exit(_INTERRUPTED)
            if failure := self._summary.failure():
                raise DespdError(f"the replay had nothing to fit: {failure}")
            if address and linger:
                self._console.print(f"The dashboard stays at {address} until Ctrl-C.")
                with suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()

    def ticks(self, count: int) -> None:
        if not self._summary.ticks:
            self._began = time.monotonic()  # Loading or compiling the estimator is over.
        self._summary.ticks += count

    def ignored(self, reason: str, count: int) -> None:
        self._summary.ignored[reason] += count

    def fit_retried(self, key: str, reason: str) -> None:
        self._console.print(f"{key}: {reason}; trying again.")

    def refused(self, refusal: Refusal) -> None:
        self._summary.add_refusal(refusal)

    def results(self, results: list[Result]) -> None:
        for listener in self._listeners:
            listener(results)
        for result in results:
            self._summary.add(result)
            if isinstance(result, AlertResult):
                self._announce(result)
        if results and not self._progress.disable:
            self._progress.update(self._bar, completed=self._summary.ticks, description=f"{results[0].as_of:%F %T}")

    async def _replay(self, batches: Iterable[Ticks], speed: float | None) -> bool:
        settings = self._settings
        if not is_compiled():
            typer.echo("Compiling the estimator. This takes about a minute, and happens only once.", err=True)
        replay = Replay(
            settings.pipeline, self, fit_options=settings.fit, tracking=settings.tracking, products=self._products
        )
        try:
            with self._progress:
                await replay.run(batches, speed)
        except asyncio.CancelledError:
            return False
        return True

    async def _open_dashboard(self, stack: AsyncExitStack) -> str:
        from despd_stream.views.web.memory import MemoryView
        from despd_stream.views.web.server import serving

        view = MemoryView()
        self._listeners.append(view.add)
        address = await stack.enter_async_context(serving(view, self._settings.web, self._products))
        self._console.print(f"Dashboard: {address}")
        return address

    async def _open_webhook(self, stack: AsyncExitStack) -> None:
        if self._settings.webhook.url:
            from despd_stream.service.notifications.webhook import Webhook

            self._webhook = await stack.enter_async_context(Webhook(self._settings.webhook))

    def _announce(self, alert: AlertResult) -> None:
        if self._webhook:
            self._webhook.send(alert)
        self._alerts_seen += 1
        if self._alerts_seen <= _MOST_ALERTS_SHOWN:
            self._console.print(describe_alert(alert), style="red" if alert.event == "breach" else "green")
        elif self._alerts_seen == _MOST_ALERTS_SHOWN + 1:
            self._console.print("Further alerts are only counted here; --out gets them all.")

    def _report(self, out: Path | None) -> None:
        self._console.print(*self._summary.lines(time.monotonic() - self._began), sep="\n")
        if self._webhook and self._webhook.outcomes:
            outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in self._webhook.outcomes.items())
            self._console.print(f"Webhook: {outcomes}.")
        if out:
            self._console.print(f"Results are in {out}.")


@contextmanager
def _results_file(path: Path) -> Iterator[Callable[[list[Result]], None]]:
    def write(results: list[Result]) -> None:
        with _explained(path):
            file.writelines([result.model_dump_json() + "\n" for result in results])
            file.flush()  # Someone may be following a paced replay.

    with _explained(path):
        file = path.open("w", encoding="utf-8", newline="\n")
    try:
        yield write
    finally:
        with _explained(path):
            file.close()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DespdError(f"cannot write {path}: {error.strerror}") from None


def _cancel_on_sigterm() -> None:
    """Make SIGTERM end the replay as tidily as Ctrl-C does."""
    task = asyncio.current_task()
    # Not possible on Windows, or off the main thread.
    with suppress(NotImplementedError, RuntimeError):
        if task:
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
