"""Posts alerts to an HTTP endpoint, in order, without ever holding up their source."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable
from http import HTTPStatus
from typing import Literal, Self

import httpx

from despd_stream.messages.results import AlertResult
from despd_stream.service.notifications.settings import WebhookSettings

logger = logging.getLogger(__name__)

Outcome = Literal["delivered", "failed", "dropped"]

_LONGEST_PAUSE_SECONDS = 30.0
_WORTH_RETRYING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)


class Webhook:
    """Use as an async context manager. An attempt that timed out may have arrived, hence the `Idempotency-Key`."""

    def __init__(self, settings: WebhookSettings, on_outcome: Callable[[Outcome], None] | None = None) -> None:
        if settings.url is None:
            raise ValueError("the webhook has no url")
        self.outcomes: Counter[Outcome] = Counter()
        self._settings = settings
        self._url = settings.url
        self._on_outcome = on_outcome
        self._queue: asyncio.Queue[AlertResult] = asyncio.Queue(settings.queue_size)

    async def __aenter__(self) -> Self:
        # httpx logs every request's URL, and the URL of a webhook is usually its password.
        logging.getLogger("httpx").setLevel(logging.WARNING)
        self._client = httpx.AsyncClient(timeout=None)
        self._sender = asyncio.create_task(self._send_queued())
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._queue.join(), self._settings.drain_seconds)
        finally:
            self._sender.cancel()
            await asyncio.wait([self._sender])
            await self._client.aclose()
        while not self._queue.empty():
            self._drop_oldest()
        if self.outcomes["dropped"]:
            logger.warning("webhook: %d alerts were dropped unsent", self.outcomes["dropped"])

    def send(self, alert: AlertResult) -> None:
        """Queue an alert and return at once."""
        if self._queue.full():
            self._drop_oldest()
        self._queue.put_nowait(alert)

    async def deliver(self, alert: AlertResult) -> bool:
        """Post an alert until it is accepted, refused for good, or out of attempts. Return whether it was accepted."""
        pause = self._settings.backoff_seconds
        for attempt in range(1, self._settings.attempts + 1):
            asked_pause = 0.0
            try:
                response = await self._post(alert)
            except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
                # Only the kind of error: its text may quote the URL.
                problem = type(error).__name__
            else:
                if response.is_success:
                    self._count("delivered")
                    return True
                problem = f"HTTP {response.status_code}"
                if not response.is_server_error and response.status_code not in _WORTH_RETRYING:
                    break
                asked_pause = _retry_after(response)
            if attempt < self._settings.attempts:
                await asyncio.sleep(min(max(pause, asked_pause), _LONGEST_PAUSE_SECONDS))
                pause *= 2
        logger.warning("webhook: gave up on %s at attempt %d: %s", alert.id, attempt, problem)
        self._count("failed")
        return False

    async def _post(self, alert: AlertResult) -> httpx.Response:
        """Return the response without its body, which could be of any length."""
        headers = {"Content-Type": "application/json", "Idempotency-Key": alert.id}
        url, body = self._url.get_secret_value(), alert.model_dump_json()
        # One deadline for the whole exchange: httpx's own restart with every byte received.
        async with (
            asyncio.timeout(self._settings.timeout_seconds),
            self._client.stream("POST", url, content=body, headers=headers) as response,
        ):
            return response

    async def _send_queued(self) -> None:
        while True:
            alert = await self._queue.get()
            try:
                await self.deliver(alert)
            except asyncio.CancelledError:
                self._count("dropped")
                raise
            self._queue.task_done()

    def _drop_oldest(self) -> None:
        self._queue.get_nowait()
        self._queue.task_done()
        self._count("dropped")

    def _count(self, outcome: Outcome) -> None:
        self.outcomes[outcome] += 1
        if self._on_outcome:
            self._on_outcome(outcome)


def _retry_after(response: httpx.Response) -> float:
    seconds = response.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else 0.0
