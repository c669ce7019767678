"""Every use of the insides of Databento's client, whose version therefore has an upper bound.

The client's public interface makes a Python object of each record, which is too slow for a replay of millions. This
module lets the client sign in and subscribe, and then takes over its buffer. The tests in `tests/sources/live/` run
it against a stand-in for the gateway, and fail if those parts of the client change.
"""

import asyncio
from collections.abc import Callable

from databento.common.error import BentoError
from databento.live.protocol import DatabentoLiveProtocol

from despd_stream.sources.live.source import CutOffError

__all__ = ["BentoError", "GatewayProtocol"]

_BUFFER_BYTES = 1 << 20


class GatewayProtocol(DatabentoLiveProtocol):
    """Signs in, and then passes the raw bytes to `receive`. `ended` gets the error that ends the connection."""

    def __init__(self, key: str, dataset: str, heartbeat_seconds: int, receive: Callable[[bytes], None]) -> None:
        # By default the gateway skips records when we fall behind, which would leave old quotes in the book.
        super().__init__(key, dataset, heartbeat_interval_s=heartbeat_seconds, slow_reader_behavior="warn")
        self.ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._receive = receive

    def get_buffer(self, sizehint: int) -> bytearray:
        return super().get_buffer(_BUFFER_BYTES)

    def buffer_updated(self, nbytes: int) -> None:
        if self.authenticated.done():
            try:
                self._receive(bytes(memoryview(self.get_buffer(nbytes))[:nbytes]))
            except Exception as error:
                self._end(error)
        else:
            try:
                super().buffer_updated(nbytes)
            except ValueError:
                self._end(CutOffError("the server at that address is not a Databento gateway"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._end(CutOffError("the connection was closed"))

    def _end(self, reason: Exception) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
            self.transport.abort()
