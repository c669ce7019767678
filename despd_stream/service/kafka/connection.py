"""Reaching the brokers: client options, deadlines, and closing clients that may hang."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaConnectionError, KafkaError

from despd_stream.config.kafka import KafkaSettings
from despd_stream.config.tls import load_tls
from despd_stream.errors import DespdError
from despd_stream.service.kafka.broker_health import Address, Lookout
from despd_stream.service.kafka.oauth import Tokens

log = logging.getLogger(__name__)

_CLOSE_SECONDS = 1.0
_LEAST_SILENCE_SECONDS = 3.0

_closing: set[asyncio.Task[None]] = set()


class KafkaUnavailableError(DespdError):
    """Kafka cannot be reached, refuses a request, or does not answer in time."""


class Cluster:
    """What every client of one cluster shares."""

    def __init__(self, settings: KafkaSettings) -> None:
        if settings.servers is None:
            raise DespdError("no Kafka broker is named: give --kafka HOST:PORT or set DESPD_KAFKA")
        self.settings = settings
        self._servers = [Address.parse(address) for address in settings.servers.split(",")]
        uses_tls = settings.security_protocol.endswith("SSL")
        self._options = {
            "client_id": "despd",
            "request_timeout_ms": int(settings.timeout_seconds * 1000),
            "security_protocol": settings.security_protocol,
            "ssl_context": load_tls(settings.ca_file, settings.cert_file, settings.key_file) if uses_tls else None,
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": settings.username,
            "sasl_plain_password": settings.password and settings.password.get_secret_value(),
            "sasl_oauth_token_provider": Tokens(settings) if settings.sasl_mechanism == "OAUTHBEARER" else None,
        }
        # One request gets a part of the time, so that there is some left to send it again on another connection.
        one_request = {"request_timeout_ms": int(settings.timeout_seconds * 1000 * 0.4)}
        silence = max(settings.timeout_seconds / 10, _LEAST_SILENCE_SECONDS)
        self.lookout = Lookout(self._servers, self._options | one_request, silence)

    @property
    def client_options(self) -> dict[str, Any]:
        return {"bootstrap_servers": list(map(str, self._servers)), **self._options}

    @asynccontextmanager
    async def deadline(self, doing: str) -> AsyncIterator[None]:
        """Bound a request, since aiokafka retries most of them for ever in an outage."""
        seconds = self.settings.timeout_seconds
        try:
            async with asyncio.timeout(seconds):
                yield
        except TimeoutError:
            problem = f"Kafka did not answer within {seconds:g} s while {doing}"
            raise KafkaUnavailableError(self.with_causes(problem)) from None
        except KafkaError as error:
            raise KafkaUnavailableError(self.with_causes(f"Kafka failed while {doing}: {error}")) from error

    def with_causes(self, problem: str) -> str:
        """Name the brokers that do not answer, if there are any."""
        causes = self.lookout.causes()
        return f"{problem}; cannot reach {causes}" if causes else problem

    @asynccontextmanager
    async def attending(self, client: Any) -> AsyncIterator[None]:
        """Enter before starting an aiokafka producer, consumer or admin client, with the `AIOKafkaClient` inside it."""
        with self.lookout.attending(client):
            try:
                await self.lookout.answering()
            except KafkaConnectionError:
                raise KafkaUnavailableError(f"cannot connect to Kafka at {self.lookout.causes()}") from None
            yield

    @asynccontextmanager
    async def consumer(self, **options: Any) -> AsyncIterator[AIOKafkaConsumer]:
        """A consumer of bytes that never commits or moves its position by itself."""
        consumer = AIOKafkaConsumer(
            **self.client_options, enable_auto_commit=False, auto_offset_reset="none", **options
        )
        try:
            async with self.attending(consumer._client):
                async with self.deadline("connecting"):
                    await consumer.start()
                yield consumer
        finally:
            await close(consumer.stop())


def report_orphan(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """For the event loop: aiokafka shields some requests, which can fail after their caller has gone."""
    if isinstance(error := context.get("exception"), KafkaError):
        log.warning("a request to Kafka failed after it had been given up", extra={"cause": str(error)})
    else:
        loop.default_exception_handler(context)


async def close(stopping: Coroutine[Any, Any, None]) -> None:
    """Give a client a moment to stop, and leave it to finish in the background if the broker is away."""
    task = asyncio.create_task(stopping)
    _closing.add(task)
    task.add_done_callback(_closing.discard)
    await asyncio.wait([task], timeout=_CLOSE_SECONDS)
