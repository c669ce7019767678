import asyncio
import json
import logging
import socket
from contextlib import asynccontextmanager

import pytest
from pydantic import ValidationError

from despd_stream.service.notifications.settings import WebhookSettings
from despd_stream.service.notifications.webhook import Webhook
from tests.tracking.builders import Market

HANG = None


@pytest.fixture(scope="module")
def alerts():
    return Market().moves(5000, *[4800, 5000] * 5).of_type("alert")


@asynccontextmanager
async def endpoint(*statuses):
    """A local server that answers with these statuses in turn, and then always with the last."""
    requests, script = [], list(statuses)

    async def answer(reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        headers = dict(line.lower().split(": ", 1) for line in lines[1:])
        requests.append((headers, json.loads(await reader.readexactly(int(headers["content-length"])))))
        status = script.pop(0) if len(script) > 1 else script[0]
        if status is HANG:
            await reader.read()
        else:
            writer.write(f"HTTP/1.1 {status} -\r\nContent-Length: 0\r\nConnection: close\r\n\r\n".encode())
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        yield f"http://user:hunter2@127.0.0.1:{server.sockets[0].getsockname()[1]}/hunter2?token=hunter2", requests


def webhook(url, **changes):
    patient = {"timeout_seconds": 60, "drain_seconds": 60, "backoff_seconds": 0.001, "attempts": 3}
    return Webhook(WebhookSettings(url=url, **patient | changes))


async def test_alerts_arrive_in_order_with_their_ids_as_idempotency_keys(alerts):
    async with endpoint(200) as (url, requests), webhook(url) as hook:
        for alert in alerts:
            hook.send(alert)

    assert [body for _, body in requests] == [alert.model_dump(mode="json") for alert in alerts]
    assert [headers["idempotency-key"] for headers, _ in requests] == [alert.id.lower() for alert in alerts]
    assert hook.outcomes == {"delivered": len(alerts)}


@pytest.mark.parametrize(
    ("statuses", "attempts", "delivered"),
    [((503, 429, 204), 3, True), ((500,), 3, False), ((404,), 1, False), ((302,), 1, False)],
)
async def test_passing_failures_are_retried_and_refusals_are_not(alerts, statuses, attempts, delivered):
    async with endpoint(*statuses) as (url, requests), webhook(url) as hook:
        assert await hook.deliver(alerts[0]) == delivered

    assert requests == [requests[0]] * attempts


async def test_attempt_that_gets_no_answer_times_out_and_is_retried(alerts):
    async with endpoint(HANG, 200) as (url, requests), webhook(url, timeout_seconds=0.5, attempts=20) as hook:
        assert await hook.deliver(alerts[0])

    assert len(requests) >= 2


async def test_hung_endpoint_holds_up_neither_sender_nor_exit_and_the_queue_is_bounded(alerts):
    async with endpoint(HANG) as (url, requests), webhook(url, queue_size=3, drain_seconds=0.01) as hook:
        hook.send(alerts[0])
        while not requests:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        for alert in alerts[1:]:
            hook.send(alert)
        assert hook.outcomes == {"dropped": len(alerts) - 4}

    assert hook.outcomes == {"dropped": len(alerts)}


async def test_failures_are_logged_with_the_alert_and_without_the_url(alerts, caplog):
    caplog.set_level(logging.DEBUG)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        async with webhook(f"http://127.0.0.1:{deaf.getsockname()[1]}/hunter2") as hook:
            assert not await hook.deliver(alerts[0])
    async with endpoint(500) as (url, _), webhook(url) as hook:
        await hook.deliver(alerts[1])

    assert f"{alerts[0].id} at attempt 3: ConnectError" in caplog.text
    assert f"{alerts[1].id} at attempt 3: HTTP 500" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize("url", ["127.0.0.1/hunter2", "ftp://127.0.0.1/hunter2", "http://127.0.0.1:hunter2/"])
def test_bad_address_is_refused_without_being_shown(url):
    with pytest.raises(ValidationError, match="http:// or https://") as refusal:
        WebhookSettings(url=url)

    assert "hunter2" not in str(refusal.value)
