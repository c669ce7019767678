"""The life of `despd live`: its ticks go to a pipeline in this process, or to Kafka, until a signal comes."""

import asyncio
import gc
import signal
from collections.abc import Coroutine
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any

import typer

from despd_stream.config.loading import Settings
from despd_stream.sources.live.recording import recording
from despd_stream.sources.live.records import Record
from despd_stream.sources.live.supervisor import Outlet, Supervisor


def show(
    supervisor: Supervisor, settings: Settings, record: Path | None, out: Path | None, config: Path | None
) -> None:
    from despd_stream.standalone.live_pipeline import LivePipeline

    async def run() -> None:
        playback, life = LivePipeline(settings, out), _Life(supervisor, record)
        async with playback.running(supervisor, config) as outlet:
            await life.follow(outlet)
        playback.report()
        playback.console.print(life.account())

    _run(run())


def publish(
    supervisor: Supervisor, settings: Settings, record: Path | None, is_served: bool, is_columnar: bool
) -> None:
    from despd_stream.service.kafka.connection import Cluster
    from despd_stream.service.kafka.outlet import open_outlet

    async def run() -> None:
        life = _Life(supervisor, record)
        async with AsyncExitStack() as stack:
            outlet = await stack.enter_async_context(open_outlet(Cluster(settings.kafka), is_columnar))
            if is_served:
                from despd_stream.monitoring.feed_status import routes
                from despd_stream.views.web.listening import listening

                address = await stack.enter_async_context(
                    listening(routes(supervisor, kafka_problem=lambda: outlet.problem), settings.web)
                )
                typer.echo(f"Metrics: {address}/metrics")
            typer.echo(f"Publishing to {settings.kafka.quotes_topic} at {settings.kafka.servers} until Ctrl-C.")
            await life.follow(outlet.send)
        typer.echo(f"{life.account()} Kafka has acknowledged {supervisor.events:,} events.")

    _run(run())


def _run(main: Coroutine[Any, Any, None]) -> None:
    # Every batch makes many short-lived objects, which would set off searches through all that is imported.
    gc.freeze()
    with suppress(asyncio.CancelledError):
        asyncio.run(main)


class _Life:
    """A signal ends the feed in good order. Before the feed has begun there is nothing to finish, and it cancels."""

    def __init__(self, supervisor: Supervisor, record: Path | None) -> None:
        self._supervisor = supervisor
        self._record = record
        self._stop = asyncio.Event()
        self._starting = asyncio.current_task()
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(self._on_signal))

    async def follow(self, outlet: Outlet) -> None:
        self._starting = None
        if self._record is None:
            await self._supervisor.run(outlet, self._stop)
            return
        with recording(self._record) as write:

            async def record_and_send(records: list[Record]) -> None:
                write(records)
                await outlet(records)

            await self._supervisor.run(record_and_send, self._stop)

    def account(self) -> str:
        supervisor, intake = self._supervisor, self._supervisor.intake
        counts = (
            f"quotes {intake.quote_count:,}, merged {intake.backlog.merged:,}, "
            f"unreadable messages {intake.unreadable_count:,}, lost connections {supervisor.cuts:,}"
        )
        return f"{supervisor.name}: {counts}." + (f" Ticks are in {self._record}." if self._record else "")

    def _on_signal(self) -> None:
        self._stop.set()
        if starting := self._starting:
            self._starting = None
            starting.cancel()
