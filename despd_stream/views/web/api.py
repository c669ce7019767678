"""The read-only HTTP API for maturities, rules and events. `surfaces.py` has the routes for any date."""

import asyncio
import re
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from despd_stream.estimator.density import Density
from despd_stream.market.calendar import to_ns
from despd_stream.measures.names import DEFAULT_MEASURES
from despd_stream.messages.results import DensityResult
from despd_stream.store.interface import Store, StoredCorridor
from despd_stream.views.smile import measures_of
from despd_stream.views.web import queries
from despd_stream.views.web.responses import Streams, event, json_response
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.status import State, StatusJudge

_CURSOR = re.compile(r"[0-9]{1,18}-[0-9]{1,18}")
_KEEP_ALIVE = b": keep-alive\n\n"


@dataclass(frozen=True)
class Api:
    """Answers the routes under /api/v1, which docs/api.md describes."""

    store: Store
    judge: StatusJudge
    reviewer: RuleReviewer
    streams: Streams

    def routes(self) -> list[Route]:
        return [
            Route("/api/v1/maturities", self.maturities),
            Route("/api/v1/maturities/{root}/{expiry}/density", self.density),
            Route("/api/v1/maturities/{root}/{expiry}/probability", self.probability),
            Route("/api/v1/maturities/{root}/{expiry}/measures", self.measures),
            Route("/api/v1/maturities/{root}/{expiry}/history", self.history),
            Route("/api/v1/corridors", self.corridors),
            Route("/api/v1/rules", self.rules),
            Route("/api/v1/alerts", self.alerts),
            Route("/api/v1/breaches", self.breaches),
            Route("/api/v1/figures", self.figures),
            Route("/api/v1/events", self.events),
        ]

    async def maturities(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityFilter, request)
        statuses = self.judge.statuses(await self.store.maturities())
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
        asked = query.model_dump(exclude={"at"})
        answer = {"probability": probability, "as_of": density.as_of, "state": state}
        return json_response({**asked, **answer, "warnings": density.warnings})

    async def measures(self, request: Request) -> Response:
        query = queries.parse(queries.MeasuresQuery, request)
        state, density = await self._chosen(query)
        names = query.name or list(density.measures or DEFAULT_MEASURES)
        values, errors = await asyncio.to_thread(measures_of, density, names)
        answer = {"measures": values, "measure_se": errors, "as_of": density.as_of, "state": state}
        return json_response({"root": query.root, "expiry": query.expiry, **answer, "warnings": density.warnings})

    async def history(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityQuery, request)
        _, newest = await self._newest(query)
        times = sorted({*await self.store.kept_times(query.root, query.expiry), newest.as_of})
        return json_response([self.judge.products.venue(query.root).local(to_ns(time)) for time in times])

    async def corridors(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityFilter, request)
        corridors = []
        for status in self.judge.statuses([held for held in await self.store.maturities() if not held.closed]):
            anchors = await self.store.anchors(status.root, status.expiry) if query.accepts(status) else []
            present = sorted(
                (anchor for anchor in anchors if self.reviewer.is_in_force(anchor)), key=lambda anchor: anchor.rule
            )
            corridors += [StoredCorridor.of(anchor).model_dump(exclude={"withdrawn"}) for anchor in present]
        return json_response(corridors)

    async def rules(self, request: Request) -> Response:
        queries.parse(queries.Query, request)
        return json_response(await self.reviewer.report())

    async def alerts(self, request: Request) -> Response:
        query = queries.parse(queries.AlertsQuery, request)
        alerts = await self.store.alerts(queries.MOST_ALERTS if query.root or query.expiry else query.limit)
        return json_response([alert for alert in alerts if query.accepts(alert)][: query.limit])

    async def breaches(self, request: Request) -> Response:
        query = queries.parse(queries.MaturityFilter, request)
        return json_response([alert for alert in await self.reviewer.breaches() if query.accepts(alert)])

    async def figures(self, request: Request) -> Response:
        queries.parse(queries.Query, request)
        return json_response(await self.store.figures())

    async def events(self, request: Request) -> Response:
        query = queries.parse(queries.EventsQuery, request)
        cursor = request.headers.get("Last-Event-ID") or await self.store.cursor()
        if not _CURSOR.fullmatch(cursor):
            raise HTTPException(400, "Last-Event-ID is not the id of an event from this stream")
        return self.streams.respond(self._events(query, cursor))

    async def _events(self, query: queries.EventsQuery, cursor: str) -> AsyncGenerator[bytes, None]:
        # An id with no data tells the client where to resume, even if it is cut off before its first event.
        yield f"id: {cursor}\n\n".encode()
        while True:
            updates = await self.store.updates(cursor)
            cursor = updates[-1].cursor if updates else cursor
            wanted = [event(result, result.type, place) for place, result in updates if query.accepts(result)]
            for chunk in wanted or [_KEEP_ALIVE]:
                yield chunk

    async def _chosen(self, query: queries.DensityQuery) -> tuple[State, DensityResult]:
        """Return the state and the density that a query asks for, or answer 404.

        For an earlier density, the state is that density's own status and not the maturity's present state.
        """
        state, newest = await self._newest(query)
        local = self.judge.products.venue(query.root).local
        at = query.instant(local(to_ns(newest.as_of)))
        if at is None:
            return state, newest
        if at >= newest.as_of:
            # The maturity's present state, such as settled, says nothing of a moment before it closed.
            return newest.status if at == newest.as_of else state, newest
        if density := await self.store.kept_density(query.root, query.expiry, at):
            return density.status, density
        oldest = local(to_ns(min(await self.store.kept_times(query.root, query.expiry), default=newest.as_of)))
        raise HTTPException(
            404,
            f"{query.root} {query.expiry} has no density at or before {at.isoformat()}: "
            f"the oldest that is kept is of {oldest.isoformat()}",
        )

    async def _newest(self, query: queries.MaturityQuery) -> tuple[State, DensityResult]:
        name = f"{query.root} {query.expiry}"
        for status in self.judge.statuses(await self.store.maturities()):
            if (status.root, status.expiry) == (query.root, query.expiry):
                if density := await self.store.density(query.root, query.expiry):
                    # A newer density may have come between the two reads.
                    return density.status if status.state in ("ok", "degraded") else status.state, density
                raise HTTPException(404, f"{name} has no density: {status.reason or status.state}")
        raise HTTPException(404, f"{name} is not among the maturities at /api/v1/maturities")
