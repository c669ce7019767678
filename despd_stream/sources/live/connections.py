"""What the vendors' connections share: checking an address, reading a WebSocket, and asking for settlements."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Literal
from urllib.parse import SplitResult, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from despd_stream.messages.ticks import Maturity
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.source import CutOffError, RefusedError

LOOPBACK = ("127.0.0.1", "localhost", "::1")
_LARGEST_MESSAGE = 64 << 20
_LASTING_STATUSES = (401, 403, 404)
_FIRST_WAIT_SECONDS = 1.0
_LONGEST_WAIT_SECONDS = 60.0


def split_url(url: str, schemes: tuple[str, ...], flag: str, example: str) -> SplitResult:
    """Split the address given with a flag, or refuse it. The refusal leaves it out, as it may hold a password."""
    try:
        parts = urlsplit(url.strip())
        if parts.scheme in schemes and parts.hostname and parts.port != 0 and not parts.fragment:
            parts.hostname.encode("idna")
            return parts
    except ValueError:
        pass
    raise RefusedError(f"{flag} should be an address such as {example}")


@asynccontextmanager
async def open_socket(url: str, is_first: bool) -> AsyncIterator[ClientConnection]:
    """Open a WebSocket for the length of the block, and turn each failure of it into a CutOffError.

    No pings are sent, since each vendor has keep-alives of its own.
    """
    address = urlsplit(url)
    place = address.netloc.rpartition("@")[2]
    try:
        proxy: Literal[True] | None = None if address.hostname in LOOPBACK else True
        socket = await connect(url, max_size=_LARGEST_MESSAGE, ping_interval=None, close_timeout=0.5, proxy=proxy)
    except InvalidStatus as error:
        status = error.response.status_code
        failure = RefusedError if is_first and status in _LASTING_STATUSES else CutOffError
        raise failure(f"{place} answered with HTTP {status} where a WebSocket was expected") from None
    except (OSError, WebSocketException) as error:
        raise CutOffError(f"no connection to {place} ({describe(error)})") from None
    try:
        yield socket
    except* ConnectionClosed:
        raise CutOffError("the connection was closed") from None
    finally:
        await socket.close()


async def read(socket: ClientConnection, intake: Intake, translate: Callable[[bytes], None]) -> None:
    """Pass each message to `translate` until the connection ends, and count those that it cannot read."""
    while True:
        message = await socket.recv(decode=False)
        intake.messages += 1
        try:
            translate(message)
        except (ValueError, OverflowError, RecursionError) as error:
            intake.unreadable(error)


def describe(error: Exception) -> str:
    """Return a few words on why a connection failed."""
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error) or "no answer"


async def ask_for_settlements(intake: Intake, ask: Callable[[Maturity], Awaitable[None]]) -> None:
    """Ask for each settlement once it is due, and repeat the request at growing intervals while it stays due."""
    waits: dict[Maturity, tuple[float, float]] = {}
    while True:
        waits = {maturity: waits.get(maturity, (0.0, _FIRST_WAIT_SECONDS)) for maturity in intake.due()}
        for maturity, (next_time, wait) in waits.items():
            if time.monotonic() >= next_time:
                waits[maturity] = time.monotonic() + wait, min(1.25 * wait, _LONGEST_WAIT_SECONDS)
                await ask(maturity)
        await asyncio.sleep(_FIRST_WAIT_SECONDS / 4)
