"""What the stand-ins share: the market that they are told of, and the ways in which a connection fails."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame, Opcode
from websockets.http11 import Request, Response

from despd_stream.market.symbols import Contract
from despd_stream.messages.ticks import Maturity
from scripts.servers import HOST

Quotes = Mapping[Contract, tuple[float, float]]
"""Bids and asks, with 0 for none."""


@dataclass(eq=False)
class Client:
    transport: asyncio.WriteTransport
    subscriptions: set[Any] = field(default_factory=set)
    gets_keep_alives: bool = False
    is_silenced: bool = False

    def write(self, data: bytes) -> None:
        if not (self.is_silenced or self.transport.is_closing()):
            with suppress(RuntimeError):  # The connection has begun to close.
                self.transport.write(data)


class Vendor:
    """Use as an async context manager. Keep-alives come far more often than real ones, so that tests are short."""

    name: str
    keep_alive_seconds = 0.1

    def __init__(self) -> None:
        self.now = 0
        self.book: dict[Contract, tuple[int, float, float]] = {}
        self.settlements: dict[Maturity, float] = {}
        self.clients: list[Client] = []
        self.connections = 0
        self.is_down = False
        self.environment: dict[str, str] = {}

    async def __aenter__(self) -> Self:
        self._server = await self._listen()
        self.port = self._server.sockets[0].getsockname()[1]
        self._keeping = asyncio.create_task(self._keep_alive())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._keeping.cancel()
        self.drop()
        self._server.close()
        await self._server.wait_closed()

    @property
    def url(self) -> str:
        raise NotImplementedError

    def arguments(self, *roots: str) -> list[str]:
        """Of the `despd` command that follows this stand-in."""
        return ["live", self.name, *roots, "--url", self.url]

    def publish(self, ts: int, quotes: Quotes, levels: Mapping[str, float] | None = None) -> None:
        """Move the market on. A contract is listed by its first quote. `levels` are by root."""
        self.now = max(self.now, ts)
        new = [contract for contract in quotes if contract not in self.book]
        self.book |= {contract: (ts, *prices) for contract, prices in quotes.items()}
        for client in self.clients:
            client.write(self.announce(client, new) + self.encode(client, ts, quotes, levels or {}))

    def send(self, data: bytes) -> None:
        for client in self.clients:
            client.write(data)

    def drop(self) -> None:
        """Cut every connection, and refuse new ones until `is_down` is cleared."""
        self.is_down = True
        while self.clients:
            self.clients.pop().transport.abort()

    def silence(self) -> None:
        """Leave every connection open and send it nothing more. New ones are refused until `is_down` is cleared."""
        self.is_down = True
        for client in self.clients:
            client.is_silenced = True

    def announce(self, client: Client, contracts: list[Contract]) -> bytes:
        return b""

    def encode(self, client: Client, ts: int, quotes: Quotes, levels: Mapping[str, float]) -> bytes:
        raise NotImplementedError

    def keep_alive(self, client: Client) -> bytes:
        raise NotImplementedError

    def garble(self) -> None:
        """Send one message that no client could read."""
        raise NotImplementedError

    def halt(self, contract: Contract) -> None:
        raise NotImplementedError

    async def _listen(self) -> Any:
        raise NotImplementedError

    def _admit(self, transport: asyncio.WriteTransport) -> Client:
        self.connections += 1
        self.clients.append(Client(transport))
        return self.clients[-1]

    def _dismiss(self, client: Client) -> None:
        with suppress(ValueError):
            self.clients.remove(client)

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(self.keep_alive_seconds)
            for client in self.clients:
                if client.gets_keep_alives:
                    client.write(self.keep_alive(client))


class SocketVendor(Vendor):
    """One that speaks JSON over a WebSocket."""

    path: str

    @property
    def url(self) -> str:
        return f"ws://{HOST}:{self.port}{self.path}"

    def garble(self) -> None:
        self.send(frame(b'{"half a mess'))

    def greet(self, client: Client) -> None:
        pass

    def answer(self, client: Client, request: str | bytes) -> bytes:
        raise NotImplementedError

    def answer_http(self, path: str) -> tuple[int, str]:
        return 404, "not found"

    async def _listen(self) -> Any:
        return await serve(self._talk, HOST, 0, process_request=self._route, ping_interval=None, compression=None)

    def _route(self, connection: ServerConnection, request: Request) -> Response | None:
        if request.path == self.path and not self.is_down:
            return None
        status, text = (503, "down") if self.is_down else self.answer_http(request.path)
        response = connection.respond(200, text)
        response.status_code = status  # Vendors have codes of their own, which `respond` refuses.
        return response

    async def _talk(self, connection: ServerConnection) -> None:
        client = self._admit(connection.transport)
        self.greet(client)
        with suppress(ConnectionClosed):
            async for request in connection:
                client.write(self.answer(client, request))
        self._dismiss(client)


def frame(text: bytes) -> bytes:
    return Frame(Opcode.TEXT, text).serialize(mask=False)
