"""Runs `replay` and `demo`: recorded ticks go through the pipeline in this process."""

import asyncio
import signal
from collections.abc import Iterable
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import typer
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from despd_stream.config.loading import Settings
from despd_stream.errors import DespdError
from despd_stream.messages.results import Result
from despd_stream.messages.ticks import Ticks
from despd_stream.pipeline.replay import Replay
from despd_stream.standalone.playback import Playback
from despd_stream.views.tables.writing import is_standard_output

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
    asyncio.run(_Recorded(settings, out, total).run(batches, speed, dashboard, linger))


class _Recorded(Playback):
    def __init__(self, settings: Settings, out: Path | None, total: int) -> None:
        super().__init__(settings, out, _MOST_ALERTS_SHOWN)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        self._progress = Progress(
            *columns,
            console=self.console,
            transient=True,
            disable=not self.console.is_terminal,
            redirect_stdout=not is_standard_output(out),
        )
        self._bar = self._progress.add_task("Starting", total=total)

    async def run(self, batches: Iterable[Ticks], speed: float | None, dashboard: bool, linger: bool) -> None:
        _cancel_on_sigterm()
        async with AsyncExitStack() as stack:
            address = await stack.enter_async_context(self.dashboard()) if dashboard else None
            async with self.outputs():
                is_complete = await self._replay(batches, speed)
            self.report()
            if not is_complete:
                typer.echo("Stopped before the end of the input.", err=True)
                raise typer.Exit(_INTERRUPTED)
            if failure := self.summary.failure():
                raise DespdError(f"the replay gave no density: {failure}")
            if address and linger:
                self.console.print(f"The dashboard stays at {address} until Ctrl-C.")
                with suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()

    def results(self, results: list[Result]) -> None:
        super().results(results)
        if results and not self._progress.disable:
            self._progress.update(self._bar, completed=self.summary.ticks, description=f"{results[0].as_of:%F %T}")

    async def _replay(self, batches: Iterable[Ticks], speed: float | None) -> bool:
        settings = self.settings
        replay = Replay(
            settings.pipeline, self, fit_options=settings.fit, tracking=settings.tracking, products=self.products
        )
        try:
            with self._progress:
                await replay.run(batches, speed)
        except asyncio.CancelledError:
            return False
        return True


def _cancel_on_sigterm() -> None:
    """Make SIGTERM end the replay as tidily as Ctrl-C does."""
    task = asyncio.current_task()
    # Not possible on Windows, or off the main thread.
    with suppress(NotImplementedError, RuntimeError):
        if task:
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
