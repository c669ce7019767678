"""Runs `despd live` until a signal comes. Its ticks go to a pipeline in this process, or to Kafka."""

import asyncio
import gc
from collections.abc import Collection, Coroutine
from contextlib import AsyncExitStack, closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import typer

from despd_stream.config.loading import Settings
from despd_stream.sources.live.recording import Recording
from despd_stream.sources.live.records import Record
from despd_stream.sources.live.supervisor import Outlet, Supervisor
from despd_stream.standalone.signals import on_stop_signals


def show(
    supervisor: Supervisor,
    roots: Collection[str],
    settings: Settings,
    folder: Path | None,
    record: Path | None,
    out: Path | None,
    config: Path | None,
) -> None:
    """Fit the ticks here and serve the dashboard. The state is kept in `folder`, if one is given."""
    from despd_stream.standalone.live_pipeline import LivePipeline
    from despd_stream.standalone.state import open_state

    async def run() -> None:
        feed = _StoppableFeed(supervisor)
        with open_state(folder, settings, partial(typer.echo, err=True)) if folder else nullcontext() as state:
            # The source may enter a product in its table, such as a polled root's hour of expiry.
            playback = LivePipeline(settings, out, state, products=supervisor.intake.products)
            async with playback.running(supervisor, roots, record, config) as outlet:
                await feed.follow(outlet)
        playback.report()
        playback.console.print(_account(supervisor, record))

    _run(run())


def publish(
    supervisor: Supervisor, settings: Settings, record: Path | None, is_served: bool, is_columnar: bool
) -> None:
    """Send the ticks to Kafka for `despd serve`. With `is_served`, also serve the feed's metrics and health checks."""
    from despd_stream.service.kafka.connection import Cluster
    from despd_stream.service.kafka.outlet import open_outlet

    async def run() -> None:
        feed = _StoppableFeed(supervisor)
        async with AsyncExitStack() as stack:
            outlet = await stack.enter_async_context(open_outlet(Cluster(settings.kafka), is_columnar))
            if is_served:
                from despd_stream.monitoring.feed_status import routes
                from despd_stream.views.web.listening import listening

                address = await stack.enter_async_context(
                    listening(routes(supervisor, kafka_problem=lambda: outlet.problem), settings.web)
                )
                typer.echo(f"Metrics: {address}/metrics")
            recording = stack.enter_context(closing(Recording(record))) if record else None

            async def record_and_send(records: list[Record]) -> None:
                if recording:
                    recording.write(records)
                await outlet.send(records)

            typer.echo(f"Publishing to {settings.kafka.quotes_topic} at {settings.kafka.servers} until Ctrl-C.")
            await feed.follow(record_and_send)
        typer.echo(f"{_account(supervisor, record)} Kafka has acknowledged {supervisor.events:,} events.")

    _run(run())


def _run(main: Coroutine[Any, Any, None]) -> None:
    # Every batch makes many short-lived objects, which would set off searches through all that is imported.
    gc.freeze()
    with suppress(asyncio.CancelledError):
        asyncio.run(main)


def _account(supervisor: Supervisor, record: Path | None) -> str:
    intake = supervisor.intake
    counts = (
        f"{intake.quote_count:,} quotes came, of which {intake.backlog.merged:,} were replaced by newer ones before "
        f"they were used; unreadable messages: {intake.unreadable_count:,}; lost connections: {supervisor.cuts:,}"
    )
    return f"{supervisor.name}: {counts}." + (f" Ticks are in {record}." if record else "")


class _StoppableFeed:
    """A feed that a signal ends in good order. A signal before the feed has begun cancels the task that made this."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._stop = asyncio.Event()
        self._starting = asyncio.current_task()
        loop = asyncio.get_running_loop()
        on_stop_signals(lambda: loop.is_closed() or loop.call_soon_threadsafe(self._on_signal))

    async def follow(self, outlet: Outlet) -> None:
        self._starting = None
        await self._supervisor.run(outlet, self._stop)

    def _on_signal(self) -> None:
        self._stop.set()
        if starting := self._starting:
            self._starting = None
            starting.cancel()
