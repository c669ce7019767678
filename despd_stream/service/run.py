"""Runs the `despd serve` process: its HTTP server, its reconnections to Kafka, and its shutdown on a signal."""

import asyncio
import gc
import logging
import os
import signal
import threading
from pathlib import Path

from aiokafka.errors import KafkaError

from despd_stream.config.loading import Settings
from despd_stream.config.rulebook import Rulebook
from despd_stream.errors import DespdError
from despd_stream.jit import NOTICE, compile_all
from despd_stream.market.products import ProductTable
from despd_stream.monitoring.metrics import Metrics
from despd_stream.monitoring.rule_monitor import monitor_rules
from despd_stream.notify.destinations import destinations
from despd_stream.service.context import Context
from despd_stream.service.health import Health
from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError, report_orphan
from despd_stream.service.session import GroupSession, open_session
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.redis.connection import connect
from despd_stream.store.redis.reader import RedisStore
from despd_stream.store.redis.writer import RedisWriter
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.server import serving

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
# Of the time allowed for stopping; the rest is for leaving the group and closing connections.
_DRAIN_SHARE = 0.7


def serve(settings: Settings, accept_data_loss: bool, config: Path | None = None) -> None:
    """Run until SIGTERM or SIGINT, following the rules in `config`."""
    # Only the leader sends alerts, and it must not be a failover that finds an address unusable.
    destinations(settings.webhook)
    _quieten_garbage_collection()
    try:
        asyncio.run(_serve(settings, accept_data_loss, config))
    except* DespdError as failures:
        raise DespdError(_first_cause(failures)) from None


async def _serve(settings: Settings, accept_data_loss: bool, config: Path | None) -> None:
    """Start the HTTP server and the service's tasks, wait for a signal, and stop them in good order."""
    asyncio.get_running_loop().set_exception_handler(report_orphan)
    cluster, products = Cluster(settings.kafka), ProductTable(settings.products)
    health, metrics = Health(), Metrics((rule.name for rule in settings.tracking.rules), products)
    metrics.up.labels("kafka").set_function(lambda: "kafka" not in health.problems)
    metrics.up.labels("redis").set_function(lambda: not {"redis", "redis view"} & health.problems.keys())
    rulebook = Rulebook(settings.tracking.rules)
    stop = _stop_on_signal(settings.service.shutdown_seconds)
    # Readers get connections of their own, so that however many there are they cannot hold up the writer.
    async with (
        connect(settings.redis, connections=4) as writing,
        connect(settings.redis, connections=settings.web.max_streams + 16) as reading,
        serving(
            RedisStore(reading, settings.redis),
            settings.web,
            products,
            health.routes(metrics.registry),
            rulebook=rulebook,
            tracking=settings.tracking,
        ) as url,
        asyncio.TaskGroup() as tasks,
    ):
        log.info("listening", extra={"url": url})
        # A session's pipeline waits for this thread before the instance joins its group.
        threading.Thread(target=compile_all, args=[_log_compilation], daemon=True).start()
        writer = RedisWriter(writing, settings.redis, settings.tracking.keep_days)
        context = Context(settings, products, cluster, writer, health, metrics, accept_data_loss, rulebook)
        service = _Service(context)
        running = [tasks.create_task(service.stay_connected()), tasks.create_task(service.watch_redis())]
        reviewer = RuleReviewer(RedisStore(reading, settings.redis), products, rulebook)
        running.append(tasks.create_task(monitor_rules(config, rulebook, reviewer, metrics)))
        await stop.wait()
        await service.finish()
        for task in running:
            task.cancel()
    log.info("stopped")


class _Service:
    """Keeps a Kafka session open and Redis watched, for as long as the process runs."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._session: GroupSession | None = None

    async def stay_connected(self) -> None:
        """Run one session after another, until cancelled."""
        while True:
            try:
                async with open_session(self._context) as self._session:
                    await self._session.run()
            except* (KafkaUnavailableError, KafkaError) as failures:
                self._context.health.fail("kafka", _first_cause(failures))
            self._session = None
            self._context.health.heartbeat()
            await asyncio.sleep(_RETRY_SECONDS)

    async def watch_redis(self) -> None:
        """Check once a second that Redis answers, and that it was written from the present results topic."""
        while True:
            try:
                await self._context.redis.places([])
                if self._session and self._session.results_topic_id:
                    await self._context.redis.note_topic(self._session.results_topic_id)
            except StoreUnavailableError as error:
                self._context.health.fail("redis", str(error))
            else:
                self._context.health.clear("redis")
            await asyncio.sleep(_RETRY_SECONDS)

    async def finish(self) -> None:
        """Drain and checkpoint the session, within the time that is allowed for stopping."""
        log.info("stopping")
        self._context.health.busy("service", "stopping")
        if self._session is None:
            return
        try:
            async with asyncio.timeout(self._context.settings.service.shutdown_seconds * _DRAIN_SHARE):
                await self._session.finish()
        except* (TimeoutError, KafkaUnavailableError, StoreUnavailableError) as failures:
            log.warning(
                "stopped with work unfinished; the next instance that takes these partitions will finish it",
                extra={"cause": _first_cause(failures)},
            )


def _log_compilation(share: float) -> None:
    if share in (0, 1):
        log.info("The estimator is compiled." if share else NOTICE)


def _first_cause(failure: BaseException) -> str:
    """Return the message of the first exception in a group."""
    while isinstance(failure, BaseExceptionGroup):
        failure = failure.exceptions[0]
    return str(failure) or type(failure).__name__


def _quieten_garbage_collection() -> None:
    """Make garbage collections rare. By default each fetch sets some off, and a few walk every imported library."""
    gc.freeze()
    gc.set_threshold(100_000)


def _stop_on_signal(seconds: float) -> asyncio.Event:
    """Return an event that SIGTERM or SIGINT sets. The process is ended within `seconds` of the signal."""
    stop = asyncio.Event()
    # Neither a compiling thread nor a client stuck on a dead broker can be cancelled. Nothing is lost by leaving them.
    last_resort = threading.Timer(seconds - 0.5, os._exit, [0])
    last_resort.daemon = True

    def begin_stopping() -> None:
        if not stop.is_set():
            stop.set()
            last_resort.start()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, begin_stopping)
    return stop
