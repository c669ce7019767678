"""The read-only HTTP API."""

import asyncio
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass

from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from despd_stream.estimator.density import Density
from despd_stream.market.calendar import to_ns
from despd_stream.messages.results import DensityResult
from despd_stream.store.interface import Store, StoredCorridor
from despd_stream.views.web import queries
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.status import State, StatusJudge
from despd_stream.views.web.streams import Streams, event

_CURSOR = re.compile(r"[0-9]{1,18}-[0-9]{1,18}")
_KEEP_ALIVE = b": keep-alive\n\n"


def json_response(content: object, status_code: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(to_json(content), status_code, {"Cache-Control": "no-store", **(headers or {})}, "application/json")


@dataclass(frozen=True)
class Api:
    view: Store
    judge: StatusJudge
    reviewer: RuleReviewer
    streams: Streams

    def routes(self) -> list[Route]:
        return [
            Route("/api/v1/maturities", self.maturities),
            Route("/api/v1/maturities/{root}/{expiry}/density", self.density),
            Route("/api/v1/maturities/{root}/{expiry}/probability", self.probability),
            Route("/api/v1/maturities/{root}/{expiry}/history", self.history),
            Route("/api/v1/corridors", self.corridors),
            Route("/api/v1/rules", self.rules),
            Route("/api/v1/alerts", self.alerts),
            Route("/api/v1/figures", self.figures),
            Route("/api/v1/events", self.events),
        ]

    async def maturities(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityFilter, request)
        statuses = self.judge.statuses(await self.view.maturities())
        return json_response([status for status in statuses if query.accepts(status)])

    async def density(self, request: Request) -> Response:
        state, density = await self._chosen(queries.parse(queries.DensityQuery, request))
        return json_response(density, headers={"Despd-State": state})

    async def probability(self, request: Request) -> Response:
        query = queries.parse(queries.ProbabilityQuery, request)
        state, density = await self._chosen(query)
        # In a thread, since the first call may have to wait for the estimator to be compiled.
        probability = await asyncio.to_thread(
            lambda: Density.from_message(density).probability(query.above, query.below)
        )
        answer = {"probability": probability, "as_of": density.as_of, "state": state}
        return json_response({**query.model_dump(exclude={"at"}), **answer, "warnings": density.warnings})

    async def history(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityQuery, request)
        _, newest = await self._newest(query)
        times = sorted({*await self.view.kept_times(query.root, query.expiry), newest.as_of})
        return json_response([self.judge.products.venue(query.root).local(to_ns(time)) for time in times])

    async def corridors(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityFilter, request)
        corridors = []
        for status in self.judge.statuses([held for held in await self.view.maturities() if not held.closed]):
            anchors = await self.view.anchors(status.root, status.expiry) if query.accepts(status) else []
            present = sorted((anchor for anchor in anchors if not anchor.withdrawn), key=lambda anchor: anchor.rule)
            corridors += [StoredCorridor.of(anchor).model_dump(exclude={"withdrawn"}) for anchor in present]
        return json_response(corridors)

    async def rules(self, request: Request) -> Response:
        queries.parse(queries.Query, request)
        return json_response(await self.reviewer.report())

    async def alerts(self, request: Request) -> Response:
        query = queries.parse(queries.AlertsQuery, request)
        alerts = await self.view.alerts(queries.MOST_ALERTS if query.root or query.expiry else query.limit)
        return json_response([alert for alert in alerts if query.accepts(alert)][: query.limit])

    async def figures(self, request: Request) -> Response:
        queries.parse(queries.Query, request)
        return json_response(await self.view.figures())

    async def events(self, request: Request) -> Response:
        query = queries.parse(queries.EventsQuery, request)
        cursor = request.headers.get("Last-Event-ID") or await self.view.cursor()
        if not _CURSOR.fullmatch(cursor):
            raise HTTPException(400, "Last-Event-ID is not the id of an event from this stream")
        return self.streams.respond(self._events(query, cursor))

    async def _events(self, query: queries.EventsQuery, cursor: str) -> AsyncIterator[bytes]:
        # An id with no data tells the client where to resume, even if it is cut off before its first event.
        yield f"id: {cursor}\n\n".encode()
        while True:
            updates = await self.view.updates(cursor)
            cursor = updates[-1].cursor if updates else cursor
            wanted = [event(result, result.type, place) for place, result in updates if query.accepts(result)]
            for chunk in wanted or [_KEEP_ALIVE]:
                yield chunk

    async def _chosen(self, query: queries.DensityQuery) -> tuple[State, DensityResult]:
        state, newest = await self._newest(query)
        local = self.judge.products.venue(query.root).local
        at = query.instant(local(to_ns(newest.as_of)))
        if at is None or at >= newest.as_of:
            return state, newest
        if density := await self.view.kept_density(query.root, query.expiry, at):
            return density.status, density
        oldest = local(to_ns(min(await self.view.kept_times(query.root, query.expiry), default=newest.as_of)))
        raise HTTPException(
            404,
            f"{query.root} {query.expiry} has no density at or before {at.isoformat()}: "
            f"the oldest that is kept is of {oldest.isoformat()}",
        )

    async def _newest(self, query: queries.MaturityQuery) -> tuple[State, DensityResult]:
        name = f"{query.root} {query.expiry}"
        for status in self.judge.statuses(await self.view.maturities()):
            if (status.root, status.expiry) == (query.root, query.expiry):
                if density := await self.view.density(query.root, query.expiry):
                    # A newer density may have come between the two reads.
                    return density.status if status.state in ("ok", "degraded") else status.state, density
                raise HTTPException(404, f"{name} has no density: {status.reason or status.state}")
        raise HTTPException(404, f"{name} is not among the maturities at /api/v1/maturities")
