"""Runs `replay` and `demo`: recorded ticks go through the pipeline, with no servers."""

import asyncio
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, AsyncExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

import typer
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from despd_stream import jit
from despd_stream.config.loading import Settings
from despd_stream.errors import DespdError
from despd_stream.messages.results import Result
from despd_stream.messages.ticks import Ticks
from despd_stream.pipeline.replay import Job, Replay, WorkerLostError
from despd_stream.standalone.playback import Playback
from despd_stream.views.tables.writing import is_standard_output

_MOST_ALERTS_SHOWN = 50
_INTERRUPTED = 130
_MOST_PLAIN_TICKS, _MOST_PLAIN_SNAPSHOTS = 10_000, 30

StartJobs = Callable[[], AbstractContextManager[list[Job]]]


def play(
    batches: Iterable[Ticks],
    total: int,
    settings: Settings,
    speed: float | None = None,
    out: Path | None = None,
    dashboard: bool = False,
    linger: bool = False,
    start_jobs: StartJobs | None = None,
) -> None:
    """Play `total` ticks, in this process or on the workers that `start_jobs` starts.

    With `linger`, the dashboard stays up afterwards until Ctrl-C.
    """
    asyncio.run(_ReplayPlayback(settings, out, total, start_jobs).run(batches, speed, dashboard, linger))


class _ReplayPlayback(Playback):
    """Adds to the shared playback what only recorded ticks have: a progress bar, and an end."""

    def __init__(self, settings: Settings, out: Path | None, total: int, start_jobs: StartJobs | None) -> None:
        super().__init__(settings, out, _MOST_ALERTS_SHOWN)
        self._total = total
        self._start_jobs = start_jobs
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
        _cancel_on_signals()
        async with AsyncExitStack() as stack:
            address = await stack.enter_async_context(self.dashboard()) if dashboard else None
            # The workers start first, so that a cluster that cannot be reached leaves an earlier --out as it was.
            with self._start_jobs() if self._start_jobs else nullcontext([]) as jobs, _marked_if_failed(self._out):
                async with self.outputs():
                    is_complete = await self._replay(batches, speed, jobs)
            self.is_finished = True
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

    async def _replay(self, batches: Iterable[Ticks], speed: float | None, jobs: list[Job]) -> bool:
        settings = self.settings
        replay = Replay(
            settings.pipeline, self, fit_options=settings.fit, tracking=settings.tracking, products=self.products
        )
        try:
            with self._progress, jit.postponed():
                if self._total <= _MOST_PLAIN_TICKS:
                    batches = list(batches)
                if jobs or not (isinstance(batches, list) and _is_small(batches, settings.pipeline.interval_ns)):
                    await self._compile()
                await (replay.run_on(jobs, batches) if jobs else replay.run(batches, speed))
        except asyncio.CancelledError:
            return False
        return True

    async def _compile(self) -> None:
        if not jit.is_compiled():
            bar = self._progress.add_task("Compiling", total=1.0)
            await self.compile(lambda share: self._progress.update(bar, completed=share))
            self._progress.remove_task(bar)


def _is_small(batches: list[Ticks], interval_ns: int) -> bool:
    """Tell whether fitting every snapshot as plain Python would be quicker than compiling."""
    if sum(map(len, batches)) > _MOST_PLAIN_TICKS:
        return False
    snapshots = {each for ticks in batches for each in zip(ticks.ts // interval_ns, ticks.maturity, strict=True)}
    return len(snapshots) <= _MOST_PLAIN_SNAPSHOTS


@contextmanager
def _marked_if_failed(out: Path | None) -> Iterator[None]:
    """Rename the results file if a worker is lost, so that nobody takes it for a whole replay."""
    try:
        yield
    except WorkerLostError as error:
        if not out or is_standard_output(out) or out.is_symlink() or not out.is_file():
            raise
        partial = out.replace(out.with_name(f"partial-{out.name}"))
        raise WorkerLostError(f"{error}. The results up to then are in {partial}") from None


def _cancel_on_signals() -> None:
    """Make SIGTERM and SIGHUP end the replay as tidily as Ctrl-C does, unless they are ignored, as under `nohup`."""
    task = asyncio.current_task()
    # Not possible on Windows, or off the main thread.
    with suppress(NotImplementedError, RuntimeError):
        if task:
            for name in ("SIGTERM", "SIGHUP"):
                if signal.getsignal(number := getattr(signal, name)) is not signal.SIG_IGN:
                    asyncio.get_running_loop().add_signal_handler(number, task.cancel)
