"""The metrics and health checks of a live source."""

from collections.abc import Callable, Iterator

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from despd_stream.sources.live.supervisor import Supervisor


class _Counts(Collector):
    """Reads a live source's counters whenever Prometheus asks for them."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor

    def collect(self) -> Iterator[Metric]:
        intake = self._supervisor.intake
        yield GaugeMetricFamily("despd_live_connected", "1 while the vendor's book is current.", intake.is_whole)
        yield GaugeMetricFamily("despd_live_backlog", "Ticks that wait to be sent.", len(intake.backlog))
        for name, meaning, count in (
            ("quotes", "Quotes from the vendor.", intake.quote_count),
            ("merged_quotes", "Quotes that a newer one replaced while they waited.", intake.backlog.merged),
            ("unreadable_messages", "Messages that were passed over.", intake.unreadable_count),
            ("disconnections", "Connections that were dropped or fell silent.", self._supervisor.cuts),
            ("sent_events", "Events that Kafka or the pipeline has taken.", self._supervisor.events),
        ):
            yield CounterMetricFamily(f"despd_live_{name}", meaning, count)


def routes(
    supervisor: Supervisor,
    registry: CollectorRegistry | None = None,
    kafka_problem: Callable[[], str | None] = lambda: None,
) -> list[Route]:
    """Return `/healthz`, `/readyz` and `/metrics` for a live source, adding its metrics to `registry`."""
    if registry is None:
        ProcessCollector(registry=(registry := CollectorRegistry()))
    registry.register(_Counts(supervisor))

    async def alive(_: Request) -> Response:
        return JSONResponse({"alive": True})

    async def ready(_: Request) -> Response:
        parts = {"feed": supervisor.problem(), "kafka": kafka_problem()}
        problems = {part: problem for part, problem in parts.items() if problem}
        return JSONResponse({"ready": not problems, "problems": problems}, 503 if problems else 200)

    async def metrics(_: Request) -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return [Route("/healthz", alive), Route("/readyz", ready), Route("/metrics", metrics)]
