"""An HTTP server in the running event loop. It loads none of the estimator."""

import asyncio
import errno
import os
import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.routing import BaseRoute
from starlette.types import ExceptionHandler

from despd_stream.config.web import WebSettings
from despd_stream.errors import DespdError

_GRACE_SECONDS = 2.0


class ListenError(DespdError):
    """The address is taken, or is not one of this machine's."""


class _Server(uvicorn.Server):
    """Uvicorn's server without its signal handlers. Those belong to the command, which has more to stop."""

    def capture_signals(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return nullcontext()


@asynccontextmanager
async def listening(
    routes: Sequence[BaseRoute], settings: WebSettings, handlers: Mapping[Any, ExceptionHandler] | None = None
) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address."""
    app = Starlette(routes=routes, exception_handlers=handlers)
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
