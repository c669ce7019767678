"""Takes one alert at a time to one destination, and tries again for as long as the alert is worth delivering."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from itertools import count
from typing import Literal, NamedTuple, Protocol

from despd_stream.config.webhook import WebhookSettings
from despd_stream.messages.results import AlertResult

log = logging.getLogger(__name__)

Outcome = Literal["delivered", "failed", "dropped"]

_SHORTEST_PAUSE_SECONDS = 0.01
_LONGEST_PAUSE_SECONDS = 30.0
_REMINDER_SECONDS = 300.0


class DeliveryFailure(NamedTuple):
    """Why an attempt failed, whether another is pointless, and how long the receiver asked us to wait."""

    cause: str
    """Fit for a log: it holds no secret."""
    is_final: bool = False
    asked_pause: float = 0.0


class Destination(Protocol):
    """A place to which alerts are sent: the webhook, or one Apprise address."""

    name: str
    """Stays the same when a password is changed, since what has been delivered is noted under it."""
    address: str
    """Without its secrets."""

    async def attempt(self, alert: AlertResult) -> DeliveryFailure | None:
        """Try once, and return None on success. An exception counts as a failure, as does running out of time."""

    async def aclose(self) -> None: ...


class DeliveryWorker:
    """Delivers to one destination, and retries with pauses that double. `count` gets each alert's outcome."""

    def __init__(self, destination: Destination, settings: WebhookSettings, count: Callable[[Outcome], None]) -> None:
        self.destination = destination
        self._settings = settings
        self._count = count
        self._raised_at: float | None = None
        self._warned_at = -math.inf

    def oldest_age(self) -> float:
        """Return the seconds that the oldest undelivered alert has waited, or 0 if there is none.

        Alerts are delivered in order, so the oldest is the one being delivered now.
        """
        return 0.0 if self._raised_at is None else max(time.time() - self._raised_at, 0.0)

    def time_left(self, raised_at: float) -> float:
        return raised_at + self._settings.retry_hours * 3600 - time.time()

    async def deliver(self, alert: AlertResult, raised_at: float) -> bool:
        """Return whether the alert, raised at this time of the wall clock, was accepted."""
        self._raised_at = raised_at
        try:
            cause = await self._keep_trying(alert, raised_at)
        finally:
            self._raised_at = None
        if cause:
            log.error(f"{self.destination.address}: gave up on {alert.id} {cause}")
        elif self._warned_at > -math.inf:
            self._warned_at = -math.inf
            log.info(f"{self.destination.address} takes alerts again")
        self._count("failed" if cause else "delivered")
        return not cause

    async def _keep_trying(self, alert: AlertResult, raised_at: float) -> str | None:
        pause, cause = (
            self._settings.backoff_seconds,
            "before its first attempt, because it is older than webhook.retry_hours",
        )
        for attempt in count(1):
            if self.time_left(raised_at) <= 0:
                break
            if (failure := await self._attempt(alert)) is None:
                return None
            cause = f"at attempt {attempt}: {failure.cause}"
            if failure.is_final or attempt == self._settings.attempts:
                break
            self._warn(failure)
            pause = min(max(pause, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
            await asyncio.sleep(min(max(pause, failure.asked_pause), _LONGEST_PAUSE_SECONDS, self.time_left(raised_at)))
            pause *= 2
        return cause

    async def _attempt(self, alert: AlertResult) -> DeliveryFailure | None:
        try:
            # One deadline for the whole exchange: a client's own restarts with every byte received.
            async with asyncio.timeout(self._settings.timeout_seconds):
                return await self.destination.attempt(alert)
        except TimeoutError:
            return DeliveryFailure(f"no answer in {self._settings.timeout_seconds:g} s")
        except Exception as error:
            # No error may end the worker, since all later alerts would wait for ever. Its text may quote a secret URL.
            return DeliveryFailure(type(error).__name__)

    def _warn(self, failure: DeliveryFailure) -> None:
        if time.monotonic() - self._warned_at >= _REMINDER_SECONDS:
            self._warned_at = time.monotonic()
            log.warning(f"{self.destination.address} does not take alerts ({failure.cause}), so they will be retried")
