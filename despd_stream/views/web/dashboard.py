"""The dashboard's page, and the stream that keeps it current. Neither is a public interface."""

import asyncio
import math
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from despd_stream.messages.results import DensityResult
from despd_stream.store.interface import LatestResults, Store
from despd_stream.views.smile import smile
from despd_stream.views.web import queries
from despd_stream.views.web.api import json_response
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.status import StatusJudge
from despd_stream.views.web.streams import Streams, event

_STATIC = Path(__file__).parent / "static"
# The page loads and runs nothing but what is served from here.
_POLICY = "default-src 'self'; base-uri 'none'"
_PAGE_HEADERS = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
_FRAME_SECONDS = 0.25
_ALERTS_SHOWN = 500
_PITS_SHOWN = 5000
# By default a density carries its quotes every five minutes, and one is kept every minute.
_SEARCHED_FOR_QUOTES = 6


class _Assets(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        # Otherwise a browser goes on running an old script against an upgraded server.
        response.headers["Cache-Control"] = "no-cache"
        return response


@dataclass(frozen=True)
class Dashboard:
    view: Store
    judge: StatusJudge
    reviewer: RuleReviewer
    streams: Streams
    label: str
    notice: Callable[[], str | None]

    def routes(self) -> list[BaseRoute]:
        return [
            Route("/", self.page),
            Route("/dashboard/frames", self.frames),
            Route("/dashboard/earlier", self.earlier),
            Mount("/dashboard", _Assets(directory=_STATIC)),
        ]

    async def page(self, request: Request) -> Response:
        return FileResponse(_STATIC / "index.html", headers=_PAGE_HEADERS)

    async def earlier(self, request: Request) -> Response:
        query = queries.parse(queries.DensityQuery, request)
        now = datetime.now(UTC)
        density = await self.view.kept_density(query.root, query.expiry, query.instant(now) or now)
        if density is None:
            raise HTTPException(404, "no density of that time is kept")
        return json_response({"density": density, "smile": await _smile(density)})

    async def frames(self, request: Request) -> Response:
        selection = queries.parse(queries.MaturityFilter, request)
        return self.streams.respond(self._frames(selection))

    async def _frames(self, selection: queries.MaturityFilter) -> AsyncIterator[bytes]:
        """An empty frame is sent too: silence is how the page knows that it is cut off."""
        framer = _Framer(self.view, self.judge, self.reviewer, selection)
        yield event({"label": self.label} | await framer.next_frame())
        while True:
            await asyncio.sleep(_FRAME_SECONDS)
            yield event(await framer.next_frame())


class _Framer:
    """Gives one browser what has changed since its last frame. Whatever came and went in between is never sent."""

    def __init__(
        self, view: Store, judge: StatusJudge, reviewer: RuleReviewer, selection: queries.MaturityFilter
    ) -> None:
        self._view, self._judge, self._reviewer = view, judge, reviewer
        self._selection = selection.root, selection.expiry
        self._seen: dict[str, object] = {}
        self._history_interval = 0
        self._zones: dict[str, str] = {}

    async def next_frame(self) -> dict[str, Any]:
        maturities = await self._view.maturities()
        frame = self._news(
            maturities=self._judge.statuses(maturities),
            feed=self._judge.feed() or "",
            review=await self._reviewer.report(),
        )
        selected = next((held for held in maturities if (held.root, held.expiry) == self._selection), None)
        if selected:
            frame |= await self._detail(selected)
        if self._changed("alerts", await self._view.alerts(1)):
            frame["alerts"] = await self._view.alerts(_ALERTS_SHOWN)
        figures = await self._view.figures()
        frame |= self._news(figures=figures)
        if self._changed("calibrations", [figure for figure in figures if figure.type == "calibration"]):
            frame |= await self._pits()
        roots = {each.root for each in (*maturities, *frame.get("alerts", ()), *frame.get("finalPits", ()))}
        self._zones |= {root: self._judge.products.venue(root).zone.key for root in roots - self._zones.keys()}
        return frame | self._news(zones=dict(self._zones))

    async def _detail(self, maturity: LatestResults) -> dict[str, Any]:
        key = maturity.root, maturity.expiry
        detail: dict[str, Any] = {}
        if self._changed("latest", maturity.latest):
            if density := await self._view.density(*key):
                detail |= {"density": density, "smile": await _smile(density)}
                times = await self._view.kept_times(*key)
                detail |= self._news(keptTimes=times)
                if density.quotes:
                    detail["quoted"] = detail["smile"]
                elif "keptTimes" in detail:
                    detail["quoted"] = await self._last_quoted(*key, times)
            # The history starts again at the last point sent, which a newer one may have replaced.
            if history := await self._view.history(*key, since=self._history_interval):
                detail["history"], self._history_interval = history, history[-1].interval
        anchors = await self._view.anchors(*key)
        if self._changed("anchors", anchors):
            detail |= {"anchors": anchors, "corridors": await self._view.corridors(*key)}
        # A maturity that closes between these reads leaves its last picture on the page.
        return {name: part for name, part in detail.items() if part}

    async def _last_quoted(self, root: str, expiry: date, times: list[datetime]) -> dict[str, Any] | None:
        for time in times[::-1][:_SEARCHED_FOR_QUOTES]:
            density = await self._view.kept_density(root, expiry, time)
            if density and density.quotes:
                return await _smile(density)
        return None

    async def _pits(self) -> dict[str, Any]:
        pits = await self._view.final_pits(_PITS_SHOWN)
        by_rule = defaultdict(list)
        for pit in pits:
            by_rule[pit.rule].append(pit.z)
        return {"pitsByRule": by_rule, "finalPits": [pit for pit in pits if (pit.root, pit.expiry) == self._selection]}

    def _news(self, **parts: object) -> dict[str, Any]:
        return {name: part for name, part in parts.items() if self._changed(name, part)}

    def _changed(self, name: str, value: object) -> bool:
        has_changed = self._seen.get(name) != value
        self._seen[name] = value
        return has_changed


async def _smile(density: DensityResult) -> dict[str, Any]:
    """In a thread, since the first call may have to wait for the estimator to be compiled."""
    curves = await asyncio.to_thread(smile, density)
    shown = {name: [None if math.isnan(each) else each for each in curve] for name, curve in curves._asdict().items()}
    return {"as_of": density.as_of, **shown}
