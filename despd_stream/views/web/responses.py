"""JSON responses and server-sent events. Each client pulls at its own pace, so a slow one holds nothing up."""

from collections.abc import AsyncGenerator, AsyncIterator

from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from despd_stream.store.interface import StoreUnavailableError


def json_response(content: object, status_code: int = 200, headers: dict[str, str] | None = None) -> Response:
    """Return JSON that no cache may keep. A number that is not finite becomes null."""
    body = to_json(content, inf_nan_mode="null")
    return Response(body, status_code, {"Cache-Control": "no-store", **(headers or {})}, "application/json")


def event(data: object, name: str = "message", cursor: str | None = None) -> bytes:
    """Encode one server-sent event with its data as JSON."""
    head = f"event: {name}\n" + (f"id: {cursor}\n" if cursor else "")
    return head.encode() + b"data: " + to_json(data) + b"\n\n"


class Streams:
    """The open streams: bounded in number, and ended together when the server stops."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.open = 0
        self.closing = False

    def respond(self, chunks: AsyncGenerator[bytes, None]) -> StreamingResponse:
        """Return a response that streams the chunks, or answer 503 if too many streams are open.

        The chunks must come about once a second, so that the stream can end promptly.
        """
        if self.open >= self.limit:
            raise HTTPException(
                503, f"{self.limit} streams are open already; raise the setting web.max_streams to allow more"
            )
        return _EventStream(self, chunks)


class _EventStream(StreamingResponse):
    """One client's stream, which counts as open while it is being sent."""

    def __init__(self, streams: Streams, chunks: AsyncGenerator[bytes, None]) -> None:
        # The second header keeps nginx from buffering.
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        super().__init__(self._until_closing(chunks), headers=headers, media_type="text/event-stream")
        self._streams, self._chunks = streams, chunks

    async def _until_closing(self, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        try:
            async for chunk in chunks:
                if self._streams.closing:
                    return
                yield chunk
        except StoreUnavailableError as error:
            yield event({"error": str(error)}, "unavailable")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._streams.open += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._streams.open -= 1
            await self._chunks.aclose()
