"""The dashboard's page, and the stream that keeps it current. Neither is a public interface."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from despd_stream.views.web import queries
from despd_stream.views.web.status import StatusJudge
from despd_stream.views.web.streams import Streams, event
from despd_stream.views.web.view import MaturityState, View

_STATIC = Path(__file__).parent / "static"
# Plotly styles its charts inline. No script runs but those served from here.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'"
_PAGE_HEADERS = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
_FRAME_SECONDS = 0.25
_ALERTS_SHOWN = 500
_PITS_SHOWN = 5000


class _Assets(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        # Otherwise a browser goes on running an old script against an upgraded server.
        response.headers["Cache-Control"] = "no-cache"
        return response


@dataclass(frozen=True)
class Dashboard:
    view: View
    judge: StatusJudge
    streams: Streams
    label: str

    def routes(self) -> list[BaseRoute]:
        return [
            Route("/", self.page),
            Route("/dashboard/frames", self.frames),
            Route("/dashboard/plotly.js", self.plotly),
            Mount("/dashboard", _Assets(directory=_STATIC)),
        ]

    async def page(self, request: Request) -> Response:
        return FileResponse(_STATIC / "index.html", headers=_PAGE_HEADERS)

    async def plotly(self, request: Request) -> Response:
        return FileResponse(str(files("plotly") / "package_data" / "plotly.min.js"))

    async def frames(self, request: Request) -> Response:
        selection = queries.parse(queries.MaturityFilter, request)
        return self.streams.respond(self._frames(selection))

    async def _frames(self, selection: queries.MaturityFilter) -> AsyncIterator[bytes]:
        """An empty frame is sent too: silence is how the page knows that it is cut off."""
        framer = _Framer(self.view, self.judge, selection)
        yield event({"label": self.label} | await framer.next_frame())
        while True:
            await asyncio.sleep(_FRAME_SECONDS)
            yield event(await framer.next_frame())


class _Framer:
    """Gives one browser what has changed since its last frame. Whatever came and went in between is never sent."""

    def __init__(self, view: View, judge: StatusJudge, selection: queries.MaturityFilter) -> None:
        self._view, self._judge = view, judge
        self._selection = selection.root, selection.expiry
        self._seen: dict[str, object] = {}
        self._history_interval = 0

    async def next_frame(self) -> dict[str, Any]:
        frame: dict[str, Any] = {}
        maturities = await self._view.maturities()
        statuses = self._judge.statuses(maturities)
        if self._changed("maturities", statuses):
            frame["maturities"] = statuses
        selected = next((held for held in maturities if (held.root, held.expiry) == self._selection), None)
        if selected:
            frame |= await self._detail(selected)
        if self._changed("alerts", await self._view.alerts(1)):
            frame["alerts"] = await self._view.alerts(_ALERTS_SHOWN)
        figures = await self._view.figures()
        if self._changed("figures", figures):
            frame["figures"] = figures
        if self._changed("calibrations", [figure for figure in figures if figure.type == "calibration"]):
            frame |= await self._pits()
        return frame

    async def _detail(self, maturity: MaturityState) -> dict[str, Any]:
        key = maturity.root, maturity.expiry
        detail: dict[str, Any] = {}
        if self._changed("latest", maturity.latest):
            detail["density"] = await self._view.density(*key)
            # The history starts again at the last point sent, which a newer one may have replaced.
            if history := await self._view.history(*key, since=self._history_interval):
                detail["history"], self._history_interval = history, history[-1].interval
        anchors = await self._view.anchors(*key)
        if self._changed("anchors", anchors):
            detail["anchors"] = anchors
        # A maturity that closes between these reads leaves its last picture on the page.
        return {name: part for name, part in detail.items() if part}

    async def _pits(self) -> dict[str, Any]:
        pits = await self._view.final_pits(_PITS_SHOWN)
        by_rule = defaultdict(list)
        for pit in pits:
            by_rule[pit.rule].append(pit.z)
        return {"pitsByRule": by_rule, "finalPits": [pit for pit in pits if (pit.root, pit.expiry) == self._selection]}

    def _changed(self, name: str, value: object) -> bool:
        has_changed = self._seen.get(name) != value
        self._seen[name] = value
        return has_changed
