"""What is wrong at the moment, and the HTTP routes that tell it."""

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
    """The service is ready while none of its parts has a problem, and alive while it keeps trying."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = dict.fromkeys(("kafka", "redis", "partitions"), "starting")
        self._last_beat = time.monotonic()
        self._was_ready = False

    def fail(self, part: str, problem: str) -> None:
        if self.problems.get(part) != problem:
            log.error(problem, extra={"part": part})
        self.problems[part] = problem

    def busy(self, part: str, activity: str) -> None:
        """Not ready, in the ordinary course of things."""
        self.problems[part] = activity

    def clear(self, part: str) -> None:
        self.problems.pop(part, None)

    def beat(self) -> None:
        """Call about once a second."""
        self._last_beat = time.monotonic()
        if not self.problems and not self._was_ready:
            log.info("ready")
        self._was_ready = not self.problems

    def routes(self, registry: CollectorRegistry) -> list[Route]:
        async def metrics(_: Request) -> Response:
            return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

        return [Route("/healthz", self._alive), Route("/readyz", self._ready), Route("/metrics", metrics)]

    async def _alive(self, _: Request) -> Response:
        alive = time.monotonic() - self._last_beat < _STUCK_SECONDS
        return JSONResponse({"alive": alive}, 200 if alive else 503)

    async def _ready(self, _: Request) -> Response:
        return JSONResponse({"ready": not self.problems, "problems": self.problems}, 503 if self.problems else 200)
