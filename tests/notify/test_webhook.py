import asyncio
import base64
import hmac
import json
import logging
import os
import socket
import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from despd_stream.config.webhook import WebhookSettings
from despd_stream.notify import delivery
from despd_stream.notify.notifier import Notifier
from despd_stream.notify.webhook import Webhook
from scripts.deployment import until
from tests.notify.receivers import HANG, endpoint
from tests.tracking.builders import Market

FIELDS_OF_0_1_0 = {
    "v",
    "id",
    "as_of",
    "root",
    "expiry",
    "type",
    "rule",
    "anchor_as_of",
    "event",
    "side",
    "level",
    "bound",
}


@pytest.fixture(scope="module")
def alerts():
    return Market().moves(5000, *[4800, 5000] * 5).of_type("alert")


@pytest.fixture
def pauses(monkeypatch):
    """The worker's pauses pass at once, and move its clock."""
    taken, began = [], time.time()

    async def pause(seconds):
        taken.append(seconds)

    monkeypatch.setattr(delivery, "asyncio", SimpleNamespace(sleep=pause, timeout=delivery.asyncio.timeout))
    monkeypatch.setattr(
        delivery, "time", SimpleNamespace(time=lambda: began + sum(taken), monotonic=lambda: sum(taken))
    )
    return taken


async def send(alerts, url, **changes):
    async with Notifier(WebhookSettings(url=url, **{"timeout_seconds": 60, "drain_seconds": 60} | changes)) as notifier:
        for alert in alerts:
            notifier.send(alert)
    return notifier.outcomes


async def test_alerts_arrive_in_order_with_their_ids_as_idempotency_keys(alerts):
    async with endpoint(200) as receiver:
        assert await send(alerts, receiver.url) == {"delivered": len(alerts)}

    assert receiver.accepted == [alert.model_dump(mode="json") for alert in alerts]
    assert receiver.accepted[0].keys() == FIELDS_OF_0_1_0 | {"source"}
    assert [headers["idempotency-key"] for headers, _ in receiver.requests] == [alert.id for alert in alerts]


async def test_an_outage_of_half_an_hour_loses_nothing_and_keeps_the_order(alerts, pauses, caplog):
    async with endpoint(*[503, 404, 401, 302, 429] * 13, 200) as receiver:
        assert await send(alerts, receiver.url) == {"delivered": len(alerts)}

    assert pauses[:8] == [0.5, 1, 2, 4, 8, 16, 30, 30]
    assert sum(pauses) > 1800
    assert [body["id"] for body in receiver.accepted] == [alert.id for alert in alerts]
    assert caplog.text.count("does not take alerts") == 6


async def test_an_unforeseen_error_is_one_failed_attempt_and_does_not_end_the_delivery(alerts, pauses, monkeypatch):
    errors, attempt = [RuntimeError()], Webhook.attempt

    async def fail_once(*arguments):
        if errors:
            raise errors.pop()
        return await attempt(*arguments)

    monkeypatch.setattr(Webhook, "attempt", fail_once)
    async with endpoint(200) as receiver:
        assert await send(alerts, receiver.url) == {"delivered": len(alerts)}
    assert len(pauses) == 1


async def test_an_alert_is_given_up_after_a_day(alerts, pauses):
    async def refuse(_):
        ages.append(carrier.oldest_age())
        return delivery.Failure("HTTP 503")

    ages, outcomes = [], []
    carrier = delivery.DeliveryWorker(
        SimpleNamespace(address="stand-in", attempt=refuse), WebhookSettings(), outcomes.append
    )

    assert not await carrier.deliver(alerts[0], delivery.time.time())
    assert sum(pauses) == pytest.approx(86_400)
    assert ages[-1] == pytest.approx(86_400, abs=30)
    assert (outcomes, carrier.oldest_age()) == (["failed"], 0)


async def test_an_alert_that_is_itself_refused_does_not_hold_up_the_next(alerts):
    async with endpoint(422, 200) as receiver:
        assert await send(alerts[:2], receiver.url) == {"failed": 1, "delivered": 1}

    assert [body["id"] for body in receiver.accepted] == [alerts[1].id]


@pytest.mark.parametrize(("asked", "pause"), [("12", 12), ("date", 20), ("soon", 0.5), ("9" * 400, 30)], ids=range(4))
async def test_retry_after_is_followed_as_seconds_or_as_a_date(alerts, pauses, asked, pause):
    asked = formatdate(time.time() + 20, usegmt=True) if asked == "date" else asked
    async with endpoint(f"429 -\r\nRetry-After: {asked}", 200) as receiver:
        await send(alerts[:1], receiver.url)

    assert pauses == [pytest.approx(pause, rel=0.4)]


async def test_a_silent_endpoint_is_named_and_tried_again(alerts, caplog):
    async with endpoint(HANG, 200) as receiver:
        assert await send(alerts[:1], receiver.url, timeout_seconds=0.3, backoff_seconds=0) == {"delivered": 1}

    assert f"webhook http://127.0.0.1:{receiver.port} does not take alerts" in caplog.text
    assert "no answer in 0.3 s" in caplog.text


async def test_hung_endpoint_holds_up_neither_sender_nor_exit_and_the_queue_is_bounded(alerts):
    async with endpoint(HANG) as receiver:
        settings = WebhookSettings(url=receiver.url, timeout_seconds=60, queue_size=3, drain_seconds=0.01)
        async with Notifier(settings) as notifier:
            notifier.send(alerts[0])
            await until(lambda: receiver.requests, "the first post")
            for alert in alerts[1:]:
                notifier.send(alert)
            assert notifier.outcomes == {"dropped": len(alerts) - 4}

    assert notifier.outcomes == {"dropped": len(alerts)}


async def test_exit_waits_for_an_endpoint_that_is_only_slow(alerts, monkeypatch):
    """The wait of `drain_seconds` is made to run out just after each delivery, whatever the machine's speed."""
    deadlines = []

    def deadline(_):
        deadlines.append(asyncio.timeout(None))
        return deadlines[-1]

    monkeypatch.setattr(
        "despd_stream.notify.notifier.asyncio", SimpleNamespace(**vars(asyncio) | {"timeout": deadline})
    )
    async with endpoint(200) as receiver:
        settings = WebhookSettings(url=receiver.url, timeout_seconds=60)
        async with Notifier(settings, on_outcome=lambda _: deadlines[-1].reschedule(0)) as notifier:
            for alert in alerts:
                notifier.send(alert)
    assert notifier.outcomes == {"delivered": 10}
    assert len(deadlines) >= 10


@pytest.mark.parametrize("secret", ["hunter2", "whsec_" + base64.b64encode(b"hunter2").decode()])
async def test_a_post_has_the_given_headers_and_a_signature_of_its_id_time_and_body(alerts, secret):
    async with endpoint(200) as receiver:
        await send(alerts[:1], receiver.url, secret=secret, headers={"X_API_KEY": "open sesame"})

    [(headers, body)] = receiver.requests
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    assert headers["webhook-signature"] == "v1," + base64.b64encode(hmac.digest(b"hunter2", signed, "sha256")).decode()
    assert (headers["webhook-id"], headers["x-api-key"]) == (json.loads(body)["id"], "open sesame")


@pytest.mark.parametrize(("exempt", "is_direct"), [("fd00::/8,127.0.0.0/8", True), ("fd00::/8", False)])
async def test_ranges_in_no_proxy_are_followed(alerts, monkeypatch, exempt, is_direct):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    async with endpoint(200) as receiver, endpoint(200) as proxy:
        monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{proxy.port}")
        monkeypatch.setenv("NO_PROXY", exempt)
        await send(alerts[:1], receiver.url)

    assert (len(receiver.accepted), len(proxy.accepted)) == (is_direct, not is_direct)


async def test_failures_are_logged_with_the_alert_and_without_the_secrets_of_the_url(alerts, pauses, caplog):
    caplog.set_level(logging.DEBUG)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        await send(alerts[:1], f"http://127.0.0.1:{deaf.getsockname()[1]}/hunter2", attempts=3)
    async with endpoint(500) as receiver:
        await send(alerts[1:2], receiver.url, attempts=3)

    assert f"{alerts[0].id} at attempt 3: ConnectError" in caplog.text
    assert f"{alerts[1].id} at attempt 3: HTTP 500" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"url": "127.0.0.1/hunter2"}, "http:// or https://"),
        ({"url": "ftp://127.0.0.1/hunter2"}, "http:// or https://"),
        ({"url": "http://127.0.0.1:hunter2/"}, "http:// or https://"),
        ({"headers": {"Token": "hunter2\nmore"}}, "one line of ASCII"),
        ({"headers": {"Token: hunter2": ""}}, "letters, digits and dashes"),
        ({"secret": "whsec_hunter2hu"}, "should be base64"),
    ],
)
def test_a_bad_setting_is_refused_without_being_shown(settings, reason):
    with pytest.raises(ValidationError, match=reason) as refusal:
        WebhookSettings(**settings)

    assert "hunter2" not in str(refusal.value)
