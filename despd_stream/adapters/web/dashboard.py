"""The dashboard's page, and the stream that keeps it current. Neither is a public interface."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic_core import to_json
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from despd_stream.adapters.web import queries
from despd_stream.adapters.web.status import StatusJudge
from despd_stream.adapters.web.streams import Streams, event
from despd_stream.adapters.web.view import MaturityState, View, ViewUnavailableError

_STATIC = Path(__file__).parent / "static"
# Plotly styles its charts inline. No script runs but those served from here.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'"
_FRAME_SECONDS = 0.25
_ALERTS_SHOWN = 500
_PITS_SHOWN = 5000


@dataclass(frozen=True)
class Dashboard:
    view: View
    judge: StatusJudge
    streams: Streams

    def routes(self) -> list[BaseRoute]:
        return [
            Route("/", self.page),
            Route("/dashboard/frames", self.frames),
            Route("/dashboard/plotly.js", self.plotly),
            Mount("/dashboard", StaticFiles(directory=_STATIC)),
        ]

    async def page(self, request: Request) -> Response:
        return FileResponse(_STATIC / "index.html", headers={"Content-Security-Policy": _POLICY})

    async def plotly(self, request: Request) -> Response:
        return FileResponse(str(files("plotly") / "package_data" / "plotly.min.js"))

    async def frames(self, request: Request) -> Response:
        selection = queries.parse(queries.MaturityFilter, request)
        return self.streams.respond(self._frames(selection))

    async def _frames(self, selection: queries.MaturityFilter) -> AsyncIterator[bytes]:
        """An empty frame is sent too: silence is how the page knows that it is cut off."""
        framer = _Framer(self.view, self.judge, selection)
        try:
            while True:
                yield event(to_json(await framer.next_frame()))
                await asyncio.sleep(_FRAME_SECONDS)
        except ViewUnavailableError as error:
            yield event(to_json({"error": str(error)}), name="unavailable")


class _Framer:
    """Gives one browser what has changed since its last frame. Whatever came and went in between is never sent."""

    def __init__(self, view: View, judge: StatusJudge, selection: queries.MaturityFilter) -> None:
        self._view, self._judge, self._selection = view, judge, selection
        self._seen: dict[str, object] = {}
        self._history_interval = 0

    async def next_frame(self) -> dict[str, Any]:
        frame: dict[str, Any] = {}
        maturities = await self._view.maturities()
        statuses = self._judge.statuses(maturities)
        if self._changed("maturities", statuses):
            frame["maturities"] = statuses
        chosen = self._selection.root, self._selection.expiry
        selected = next((held for held in maturities if (held.root, held.expiry) == chosen), None)
        if selected and self._changed("selected", selected):
            frame |= await self._detail(selected)
        if self._changed("alerts", await self._view.alerts(1)):
            frame["alerts"] = await self._view.alerts(_ALERTS_SHOWN)
        figures = await self._view.figures()
        if self._changed("figures", figures):
            frame["figures"] = figures
        if self._changed("calibrations", [figure for figure in figures if figure.type == "calibration"]):
            frame["pits"] = await self._pits_by_rule()
        return frame

    async def _detail(self, maturity: MaturityState) -> dict[str, Any]:
        key = maturity.root, maturity.expiry
        # The history starts again at the last point sent, which a newer one may have replaced.
        history = await self._view.history(*key, since=self._history_interval)
        if history:
            self._history_interval = history[-1].interval
        detail = {"density": await self._view.density(*key), "history": history}
        anchors = await self._view.anchors(*key)
        return detail | ({"anchors": anchors} if self._changed("anchors", anchors) else {})

    async def _pits_by_rule(self) -> dict[str, list[float]]:
        pits = defaultdict(list)
        for pit in await self._view.final_pits(_PITS_SHOWN):
            pits[pit.rule].append(pit.z)
        return pits

    def _changed(self, name: str, value: object) -> bool:
        has_changed = self._seen.get(name) != value
        self._seen[name] = value
        return has_changed
