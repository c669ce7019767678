"""Tracks the service's problems, and serves `/healthz`, `/readyz` and `/metrics`."""

import logging
import time

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

log = logging.getLogger(__name__)

# Longer than any deadline, and than compiling the estimator: only a service that is stuck is silent for so long.
_STUCK_SECONDS = 300


class Health:
    """The present problem of each part of the service.

    The service is ready while no part has a problem, and alive while `heartbeat` is being called.
    """

    def __init__(self) -> None:
        self.problems: dict[str, str] = dict.fromkeys(("kafka", "redis", "partitions"), "starting")
        self._last_heartbeat = time.monotonic()
        self._was_ready = False

    def fail(self, part: str, problem: str) -> None:
        """Mark a part as not ready because of a fault, and log the fault if it is new."""
        if self.problems.get(part) != problem:
            log.error(problem, extra={"part": part})
        self.problems[part] = problem

    def busy(self, part: str, activity: str) -> None:
        """Mark a part as not ready for an ordinary reason, such as a rebalance. Nothing is logged."""
        self.problems[part] = activity

    def clear(self, part: str) -> None:
        self.problems.pop(part, None)

    def heartbeat(self) -> None:
        """Note that the service is not stuck. Call it about once a second."""
        self._last_heartbeat = time.monotonic()
        if not self.problems and not self._was_ready:
            log.info("ready")
        self._was_ready = not self.problems

    def routes(self, registry: CollectorRegistry) -> list[Route]:
        async def metrics(_: Request) -> Response:
            return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

        return [Route("/healthz", self._alive), Route("/readyz", self._ready), Route("/metrics", metrics)]

    async def _alive(self, _: Request) -> Response:
        alive = time.monotonic() - self._last_heartbeat < _STUCK_SECONDS
        return JSONResponse({"alive": alive}, 200 if alive else 503)

    async def _ready(self, _: Request) -> Response:
        return JSONResponse({"ready": not self.problems, "problems": self.problems}, 503 if self.problems else 200)
