import asyncio
import socket

import httpx
import pytest

from despd_stream.errors import DespdError
from scripts.deployment import until
from tests.views.web.samples import density


async def test_port_in_use_is_named(serve):
    async with serve() as url:
        with pytest.raises(DespdError, match=f"{url.removeprefix('http://')}: Address already in use.*DESPD_PORT"):
            async with serve(port=httpx.URL(url).port):
                pass


async def test_streams_past_the_limit_are_refused_until_one_closes(serve):
    async with serve(max_streams=1) as url, httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as client:

        async def is_stream_accepted():
            async with client.stream("GET", "/api/v1/events") as response:
                return response.is_success

        async with client.stream("GET", "/dashboard/frames"):
            assert not await is_stream_accepted()
            assert (await client.get("/api/v1/alerts")).status_code == 200
        await until(is_stream_accepted, "room for a stream")


async def test_client_that_stops_reading_holds_up_neither_others_nor_the_shutdown(view, serve):
    loop = asyncio.get_running_loop()
    with socket.socket() as stalled:
        stalled.setblocking(False)
        async with asyncio.timeout(60), serve() as url:
            await loop.sock_connect(stalled, ("127.0.0.1", httpx.URL(url).port))
            await loop.sock_sendall(stalled, b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert b"200 OK" in await loop.sock_recv(stalled, 100)
            # Far more than the sockets' buffers hold.
            view.add([density(warning="w" * 100_000)] * 500 + [density(1, forward=5010)])
            async with httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as client:
                assert (await client.get("/api/v1/maturities")).json()[0]["latest"]["forward"] == 5010
