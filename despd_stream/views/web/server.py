"""One HTTP server, in the running event loop, for the dashboard, the API and the caller's own routes."""

import asyncio
import errno
import os
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute

from despd_stream.errors import DespdError
from despd_stream.market.products import ProductTable
from despd_stream.tracking.rulebook import Rulebook
from despd_stream.views.web.api import Api, json_response
from despd_stream.views.web.dashboard import Dashboard
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.settings import WebSettings
from despd_stream.views.web.status import Feed, StatusJudge
from despd_stream.views.web.streams import Streams
from despd_stream.views.web.view import View, ViewUnavailableError

_GRACE_SECONDS = 2.0


class ListenError(DespdError):
    """The address is taken, or is not one of this machine's."""


class _Server(uvicorn.Server):
    def capture_signals(self) -> AbstractContextManager[None]:  # type: ignore[override]
        """Signals belong to the command, which has more to stop than this server."""
        return nullcontext()


@asynccontextmanager
async def serving(
    view: View,
    settings: WebSettings,
    products: ProductTable,
    routes: Sequence[BaseRoute] = (),
    feed: Feed | None = None,
    rulebook: Rulebook | None = None,
) -> AsyncIterator[str]:
    """Serve the dashboard and the API for the length of the block, and give the address."""
    judge = StatusJudge(products, settings.stale_seconds, feed or (lambda: None))
    reviewer, streams = RuleReviewer(view, products, rulebook), Streams(settings.max_streams)
    api, dashboard = Api(view, judge, reviewer, streams), Dashboard(view, judge, reviewer, streams, settings.label)
    async with listening([*routes, *api.routes(), *dashboard.routes()], settings) as address:
        try:
            yield address
        finally:
            streams.closing = True


@asynccontextmanager
async def listening(routes: Sequence[BaseRoute], settings: WebSettings) -> AsyncIterator[str]:
    """Serve these routes alone."""
    app = Starlette(routes=routes, exception_handlers={HTTPException: _refuse, ViewUnavailableError: _refuse})
    server = _Server(
        uvicorn.Config(app, lifespan="off", ws="none", log_config=None, log_level="error", access_log=False)
    )
    with _listen(settings) as listener:
        running = asyncio.create_task(server.serve([listener]))
        try:
            host = f"[{settings.host}]" if listener.family == socket.AF_INET6 else settings.host
            yield f"http://{host}:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            await asyncio.wait([running], timeout=_GRACE_SECONDS)
            # A client that has stopped reading would otherwise keep the process alive.
            for connection in list(server.server_state.connections):
                connection.transport.abort()
            await running


def _listen(settings: WebSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        remedy = "--port or DESPD_PORT" if error.errno in (errno.EADDRINUSE, errno.EACCES) else "DESPD_HOST"
        raise ListenError(
            f"cannot listen on {settings.host}:{settings.port}: {cause}; choose another with {remedy}"
        ) from error


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return json_response({"error": error.detail}, error.status_code, dict(error.headers or {}))
    return json_response({"error": str(error)}, 503)
