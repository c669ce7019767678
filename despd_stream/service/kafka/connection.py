"""Reaching the brokers: client options, deadlines, and closing clients that may hang."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.conn import create_conn
from aiokafka.errors import KafkaError

from despd_stream.errors import DespdError
from despd_stream.service.kafka.settings import KafkaSettings
from despd_stream.service.tls import load_tls

_CLOSE_SECONDS = 1.0

_closing: set[asyncio.Task[None]] = set()


class KafkaUnavailableError(DespdError):
    """Kafka cannot be reached, refuses a request, or does not answer in time."""


class Cluster:
    """What every client of one cluster shares."""

    def __init__(self, settings: KafkaSettings) -> None:
        if settings.servers is None:
            raise DespdError("no Kafka broker is named: give --kafka HOST:PORT or set DESPD_KAFKA")
        self.settings = settings
        self._servers = [address.strip() for address in settings.servers.split(",")]
        uses_tls = settings.security_protocol.endswith("SSL")
        self._options = {
            "client_id": "despd",
            "request_timeout_ms": int(settings.timeout_seconds * 1000),
            "security_protocol": settings.security_protocol,
            "ssl_context": load_tls(settings.ca_file, settings.cert_file, settings.key_file) if uses_tls else None,
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": settings.username,
            "sasl_plain_password": settings.password and settings.password.get_secret_value(),
        }

    @property
    def client_options(self) -> dict[str, Any]:
        return {"bootstrap_servers": self._servers, **self._options}

    @asynccontextmanager
    async def deadline(self, doing: str) -> AsyncIterator[None]:
        """Bound a request, since aiokafka retries most of them for ever in an outage."""
        seconds = self.settings.timeout_seconds
        try:
            async with asyncio.timeout(seconds):
                yield
        except TimeoutError:
            raise KafkaUnavailableError(f"Kafka did not answer within {seconds:g} s while {doing}") from None
        except KafkaError as error:
            raise KafkaUnavailableError(f"Kafka failed while {doing}: {error}") from error

    async def check_reachable(self) -> None:
        """Raise with the cause, be it a closed port, a certificate or a password; aiokafka's clients only log it."""
        causes = []
        for address in self._servers:
            host, _, port = address.rpartition(":")
            try:
                connection = await create_conn(host.strip("[]"), int(port), **self._options)
            except (OSError, KafkaError) as error:
                causes.append(f"{address} over {self.settings.security_protocol} ({str(error) or 'no answer'})")
            else:
                connection.close()
                return
        raise KafkaUnavailableError(f"cannot connect to Kafka at {', '.join(causes)}")

    @asynccontextmanager
    async def consumer(self, **options: Any) -> AsyncIterator[AIOKafkaConsumer]:
        """A consumer of bytes that never commits or moves its position by itself."""
        consumer = AIOKafkaConsumer(
            **self.client_options, enable_auto_commit=False, auto_offset_reset="none", **options
        )
        try:
            async with self.deadline("connecting"):
                await consumer.start()
            yield consumer
        finally:
            await close(consumer.stop())


async def close(stopping: Coroutine[Any, Any, None]) -> None:
    """Give a client a moment to stop, and leave it to finish in the background if the broker is away."""
    task = asyncio.create_task(stopping)
    _closing.add(task)
    task.add_done_callback(_closing.discard)
    await asyncio.wait([task], timeout=_CLOSE_SECONDS)
