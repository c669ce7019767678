"""One HTTP server, in the running event loop, for the dashboard, the API and the caller's own routes."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute

from despd_stream.config.rulebook import Rulebook
from despd_stream.config.tracking import TrackingSettings
from despd_stream.config.web import WebSettings
from despd_stream.market.products import ProductTable
from despd_stream.store.interface import Store, StoreUnavailableError
from despd_stream.views.web.api import Api
from despd_stream.views.web.dashboard import Dashboard
from despd_stream.views.web.frames import FrameSource
from despd_stream.views.web.listening import ListenError, listening
from despd_stream.views.web.responses import Streams, json_response
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.status import Feed, StatusJudge
from despd_stream.views.web.surfaces import SurfaceApi

__all__ = ["ListenError", "serving"]


@asynccontextmanager
async def serving(
    view: Store,
    settings: WebSettings,
    products: ProductTable,
    routes: Sequence[BaseRoute] = (),
    feed: Feed | None = None,
    rulebook: Rulebook | None = None,
    notice: Callable[[], str | None] | None = None,
    finished: Callable[[], bool] | None = None,
    tracking: TrackingSettings | None = None,
) -> AsyncIterator[str]:
    """Serve the dashboard and the API for the length of the block, and give the address.

    The three callbacks are asked several times a second. `feed` gives a sentence while a live source is cut off.
    `notice` gives a sentence while the program waits for something, such as the compiler. `finished` is true once no
    more results will come, as after a replay. `tracking` holds the settings of the surface.
    """
    judge = StatusJudge(products, settings.stale_seconds, feed or (lambda: None), finished or (lambda: False))
    reviewer, streams = RuleReviewer(view, products, rulebook), Streams(settings.max_streams)
    api = Api(view, judge, reviewer, streams)
    surfaces = SurfaceApi(view, judge, tracking or TrackingSettings())
    frames = FrameSource(view, judge, reviewer, settings.label, notice or (lambda: None))
    dashboard = Dashboard(view, reviewer, frames, streams)
    every_route = [*routes, *api.routes(), *surfaces.routes(), *dashboard.routes()]
    handlers = dict.fromkeys((HTTPException, StoreUnavailableError), _refuse)
    # The frames outlast the server, because a stream notices that it must close only when it has one to send.
    refreshing = asyncio.create_task(frames.run())
    try:
        async with listening(every_route, settings, handlers) as address:
            try:
                yield address
            finally:
                streams.closing = True
    finally:
        refreshing.cancel()
        await asyncio.wait([refreshing])


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return json_response({"error": error.detail}, error.status_code, dict(error.headers or {}))
    return json_response({"error": str(error)}, 503)
