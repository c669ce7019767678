"""The dashboard's page, and the routes that only that page uses. They are not a public interface."""

import asyncio
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from despd_stream.store.interface import Store
from despd_stream.views import charts
from despd_stream.views.smile import measures_of
from despd_stream.views.web import queries
from despd_stream.views.web.frames import FrameSource, describe, last_quoted_smile
from despd_stream.views.web.responses import Streams, json_response
from despd_stream.views.web.rules import RuleReviewer

_STATIC = Path(__file__).parent / "static"
# The page loads and runs nothing but what is served from here.
_POLICY = "default-src 'self'; base-uri 'none'"
_PAGE_HEADERS = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
_SERIES_CACHED = 200

_Reading = tuple[float | None, float | None]


class _Assets(StaticFiles):
    """Static files that a browser checks again at every visit, so that it runs no old script after an upgrade."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["Cache-Control"] = "no-cache"
        return response


@dataclass(frozen=True)
class Dashboard:
    """Serves the page, its stream of frames, and its questions about the past."""

    store: Store
    reviewer: RuleReviewer
    source: FrameSource
    streams: Streams
    _series: dict[tuple[str, date, str], dict[datetime, _Reading]] = field(default_factory=dict)

    def routes(self) -> list[BaseRoute]:
        return [
            Route("/", self.page),
            Route("/dashboard/frames", self.frames),
            Route("/dashboard/moment", self.moment),
            Route("/dashboard/series", self.series),
            Mount("/dashboard", _Assets(directory=_STATIC)),
            Mount("/charts", _Assets(directory=charts.FOLDER)),
        ]

    async def page(self, request: Request) -> Response:
        return FileResponse(_STATIC / "index.html", headers=_PAGE_HEADERS)

    async def frames(self, request: Request) -> Response:
        selection = queries.parse(queries.MaturityFilter, request)
        return self.streams.respond(self.source.frames(selection.root, selection.expiry))

    async def moment(self, request: Request) -> Response:
        """Answer with the last density that is kept at or before a time, its smile, and the last quotes before it."""
        query = queries.parse(queries.DensityQuery, request)
        key, now = (query.root, query.expiry), datetime.now(UTC)
        at = query.instant(now) or now
        density = await self.store.density(*key)
        if density is None or density.as_of > at:
            density = await self.store.kept_density(*key, at)
        if density is None:
            return json_response({"error": "No density of that time is kept."})
        described = await describe(density, self.reviewer.measures_watched(*key))
        times = [time for time in await self.store.kept_times(*key) if time < density.as_of]
        quoted = described["smile"] if density.quotes else await last_quoted_smile(self.store, *key, times)
        return json_response({"density": described, "quoted": quoted})

    async def series(self, request: Request) -> Response:
        """Answer with one measure of every kept density, for a measure that the history does not hold."""
        try:
            query = queries.parse(queries.SeriesQuery, request)
        except HTTPException as error:
            return json_response({"error": error.detail.removeprefix("name: ")})
        key = query.root, query.expiry, query.name
        known, readings = self._series.pop(key, {}), {}
        for time in await self.store.kept_times(query.root, query.expiry):
            if time in known:
                readings[time] = known[time]
            elif density := await self.store.kept_density(query.root, query.expiry, time):
                values, errors = await asyncio.to_thread(measures_of, density, [query.name])
                readings[density.as_of] = values[query.name], errors.get(query.name)
        self._series[key] = readings
        if len(self._series) > _SERIES_CACHED:
            del self._series[next(iter(self._series))]
        points = [{"as_of": time, "value": value, "error": error} for time, (value, error) in readings.items()]
        return json_response({"points": points})
