import email
import email.policy
import logging
import sys

import pytest

from despd_stream.config.webhook import WebhookSettings
from despd_stream.errors import DespdError
from despd_stream.notify.destinations import destinations
from despd_stream.notify.notifier import Notifier
from scripts.deployment import until
from tests.notify.receivers import endpoint, mail_server
from tests.tracking.builders import Market

TITLE = "2025-03-03 10:00:02 SPXW 2025-03-28 [first] breach: 4800.00 < 4835.45"


@pytest.fixture(scope="module")
def alerts():
    return Market().moves(5000, 4800, 5000).of_type("alert")


async def test_alerts_reach_a_chat_and_a_mailbox_in_words_while_the_webhook_is_down(alerts, caplog):
    caplog.set_level(logging.DEBUG)
    async with endpoint(503) as down, endpoint(500, 200) as chat, mail_server() as (port, mails):
        notify = f"json://127.0.0.1:{chat.port}/hunter2", f"mailto://127.0.0.1:{port}?from=a@desk.test&to=b@desk.test"
        settings = WebhookSettings(
            url=down.url, notify=notify, timeout_seconds=60, backoff_seconds=0.05, drain_seconds=0
        )
        async with Notifier(settings) as notifier:
            for alert in alerts:
                notifier.send(alert)
            await until(lambda: notifier.outcomes["delivered"] == 4, "both alerts to reach both")

    breach, reentry = chat.accepted
    assert (breach["title"], breach["type"], reentry["type"]) == (TITLE, "warning", "success")
    assert "below the lower bound of 4835.45 in rule first" in breach["message"]
    assert "back above the lower bound" in reentry["message"]
    assert email.message_from_bytes(mails[0], policy=email.policy.default)["Subject"].strip() == TITLE
    assert f"notify 1 (JSON) at 127.0.0.1:{chat.port} does not take alerts" in caplog.text
    assert "hunter2" not in caplog.text


def test_each_destination_has_a_name_of_its_own_that_holds_no_secret():
    notify = "pagerduty://hunter2@hunter2", "json://127.0.0.1/hunter2", "json://127.0.0.1/other"
    found = destinations(WebhookSettings(notify=notify))

    assert [each.name for each in found] == ["notify-pagerduty", "notify-json", "notify-json-2"]
    assert not any("hunter2" in each.address for each in found)


def test_an_unusable_address_or_a_missing_library_is_refused_at_once(monkeypatch):
    settings = WebhookSettings(notify=["json://127.0.0.1", "slak://hunter2"])
    with pytest.raises(DespdError, match="cannot use address 2;"):
        destinations(settings)
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(DespdError, match=r"despd-stream\[notify\]"):
        destinations(settings)


@pytest.mark.parametrize(("query", "actions"), [("", ["trigger", "resolve"]), ("?action=trigger", ["trigger"] * 2)])
async def test_a_reentry_resolves_the_pagerduty_incident_of_its_own_breach(alerts, monkeypatch, query, actions):
    from apprise.plugins import pagerduty

    other_rule = alerts[0].model_copy(update={"id": "other", "rule": "other"})
    async with endpoint(200) as events:
        stand_in = dict.fromkeys(pagerduty.PAGERDUTY_API_LOOKUP, f"http://127.0.0.1:{events.port}/")
        monkeypatch.setattr(pagerduty, "PAGERDUTY_API_LOOKUP", stand_in)
        (sink,) = destinations(WebhookSettings(notify=[f"pagerduty://integration@key{query}"]))
        for alert in (*alerts, other_rule):
            assert await sink.attempt(alert) is None
    breach, reentry, other = events.accepted
    assert [breach["event_action"], reentry["event_action"]] == actions
    assert breach.get("dedup_key") == reentry.get("dedup_key")
    assert query or other["dedup_key"] != breach["dedup_key"]
