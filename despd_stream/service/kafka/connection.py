"""Starts and stops Kafka clients with the right options, and puts a deadline on their requests."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import KafkaConnectionError, KafkaError

from despd_stream.config.kafka import KafkaSettings
from despd_stream.config.tls import load_tls
from despd_stream.errors import DespdError
from despd_stream.service.kafka.aiokafka_internals import BrokerAddress, KafkaClient, abandon_unsent_records
from despd_stream.service.kafka.broker_health import BrokerHealthMonitor
from despd_stream.service.kafka.oauth import TokenProvider

log = logging.getLogger(__name__)

_CLOSE_SECONDS = 1.0
_LEAST_SILENCE_SECONDS = 3.0

_closing: set[asyncio.Task[None]] = set()


class KafkaUnavailableError(DespdError):
    """Kafka cannot be reached, refuses a request, or does not answer in time."""


class Cluster:
    """A Kafka cluster's addresses, credentials and broker health, which all of its clients share."""

    def __init__(self, settings: KafkaSettings) -> None:
        if settings.servers is None:
            raise DespdError("no Kafka broker is named: give --kafka HOST:PORT or set DESPD_KAFKA")
        self.settings = settings
        self._servers = [BrokerAddress.parse(address) for address in settings.servers.split(",")]
        uses_tls = settings.security_protocol.endswith("SSL")
        self._options = {
            "client_id": "despd",
            "request_timeout_ms": int(settings.timeout_seconds * 1000),
            "security_protocol": settings.security_protocol,
            "ssl_context": load_tls(settings.ca_file, settings.cert_file, settings.key_file) if uses_tls else None,
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": settings.username,
            "sasl_plain_password": settings.password and settings.password.get_secret_value(),
            "sasl_oauth_token_provider": TokenProvider(settings) if settings.sasl_mechanism == "OAUTHBEARER" else None,
        }
        # One request gets a part of the time, so that there is some left to send it again on another connection.
        one_request = {"request_timeout_ms": int(settings.timeout_seconds * 1000 * 0.4)}
        silence = max(settings.timeout_seconds / 10, _LEAST_SILENCE_SECONDS)
        self.broker_health = BrokerHealthMonitor(self._servers, self._options | one_request, silence)

    @property
    def client_options(self) -> dict[str, Any]:
        return {"bootstrap_servers": list(map(str, self._servers)), **self._options}

    @asynccontextmanager
    async def deadline(self, doing: str) -> AsyncIterator[None]:
        """Raise KafkaUnavailableError if the block fails or takes too long. aiokafka itself retries for ever."""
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
        """Add to a message the brokers that do not answer, if there are any."""
        causes = self.broker_health.causes()
        return f"{problem}; cannot reach {causes}" if causes else problem

    @asynccontextmanager
    async def running(self, client: KafkaClient) -> AsyncIterator[None]:
        """Start a client, and stop it on leaving. A producer then abandons the records that it has not sent."""
        try:
            with self.broker_health.protecting(client):
                try:
                    await self.broker_health.healthy_broker()
                except KafkaConnectionError:
                    raise KafkaUnavailableError(f"cannot connect to Kafka at {self.broker_health.causes()}") from None
                async with self.deadline("connecting"):
                    await client.start()
                yield
        finally:
            if isinstance(client, AIOKafkaProducer):
                abandon_unsent_records(client)
            await _close(client.stop())

    @asynccontextmanager
    async def consumer(self, **options: Any) -> AsyncIterator[AIOKafkaConsumer]:
        """Start a consumer of bytes that never commits or moves its position by itself."""
        consumer = AIOKafkaConsumer(
            **self.client_options, enable_auto_commit=False, auto_offset_reset="none", **options
        )
        async with self.running(consumer):
            yield consumer


def report_orphan(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Handle the event loop's exceptions. A request that fails after its caller has gone gets no traceback."""
    if isinstance(error := context.get("exception"), KafkaError):
        log.warning("a request to Kafka failed after it had been given up", extra={"cause": str(error)})
    else:
        loop.default_exception_handler(context)


async def _close(stopping: Coroutine[Any, Any, None]) -> None:
    """Give a client a moment to stop, and leave it to finish in the background if the broker is away."""
    task = asyncio.create_task(stopping)
    _closing.add(task)
    task.add_done_callback(_closing.discard)
    await asyncio.wait([task], timeout=_CLOSE_SECONDS)
