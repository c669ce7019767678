"""Stand-ins on loopback for those who receive alerts."""

import asyncio
import json
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

HANG = None


@dataclass
class Endpoint:
    script: list
    """The statuses to answer with in turn; the last one stays. One may have header lines after it."""
    port: int = 0
    requests: list = field(default_factory=list)
    accepted: list = field(default_factory=list)

    @property
    def url(self):
        return f"http://user:hunter2@127.0.0.1:{self.port}/hunter2?token=hunter2"

    async def answer(self, reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines[1:])}
        body = await reader.readexactly(int(headers["content-length"]))
        self.requests.append((headers, body))
        status = self.script.pop(0) if len(self.script) > 1 else self.script[0]
        if status is HANG:
            await reader.read()
        else:
            if status in (200, 204):
                self.accepted.append(json.loads(body))
            writer.write(f"HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n".encode())
        writer.close()


@asynccontextmanager
async def endpoint(*statuses):
    receiver = Endpoint(list(statuses))
    async with await asyncio.start_server(receiver.answer, "127.0.0.1", 0) as server:
        receiver.port = server.sockets[0].getsockname()[1]
        yield receiver


@asynccontextmanager
async def mail_server():
    """Give the port, and the list of messages that have come."""
    messages = []

    async def talk(reader, writer):
        writer.write(b"220 ready\r\n")
        while line := await reader.readline():
            if line.upper().startswith(b"DATA"):
                writer.write(b"354 go on\r\n")
                messages.append(await reader.readuntil(b"\r\n.\r\n"))
            writer.write(b"221 bye\r\n" if line.upper().startswith(b"QUIT") else b"250 ok\r\n")
        writer.close()

    async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], messages
