"""Rules that are edited under a running service, and alerts that meet an outage on their way out."""

import json
import signal
from datetime import datetime, timedelta

from scripts.deployment import until
from tests.notify.receivers import HANG, endpoint
from tests.tracking.days import AFTERNOON, EXPIRY, MORNING, NARROW, WIDE, chain


async def feed(deployment, events):
    later = datetime.fromisoformat(events[0]["ts"]) + timedelta(seconds=1)
    heartbeat = {"type": "heartbeat", "ts": later.isoformat(), "root": "SPXW", "expiry": str(EXPIRY)}
    await deployment.send([(f"SPXW:{EXPIRY}", json.dumps([*events, heartbeat]).encode())])
    await deployment.settled()


async def get(instance, name):
    return (await instance.get(f"/api/v1/{name}")).json()


async def test_edits_take_effect_and_their_alerts_outlast_an_outage_and_a_crash(deployment, tmp_path):
    config = tmp_path / "rules.toml"
    async with endpoint(HANG) as receiver:
        deployment.environment |= {"DESPD_WEBHOOK__URL": receiver.url, "DESPD_WEBHOOK__TIMEOUT_SECONDS": "1"}
        deployment.environment["DESPD_CONFIG"] = str(config)
        config.write_text(WIDE)
        first = deployment.serve()
        await first.ready()
        await feed(deployment, MORNING)
        await first.stop()

        # An edit while it is down.
        config.write_text(NARROW)
        second = deployment.serve()
        await feed(deployment, AFTERNOON)
        [corridor], [breach] = await get(second, "corridors"), await get(second, "alerts")
        assert (corridor["lower_percentile"], corridor["as_of"]) == (30, MORNING[0]["ts"])
        assert (breach["level"], breach["bound"]) == (4840, corridor["lower"])

        # A faulty edit, and then a good one, while it runs.
        config.write_text(NARROW + "sides = 'down'")
        await until(lambda: second.metric("despd_rules_refused"), "the edit to be refused")
        assert "the old rules go on" in second.log()
        config.write_text(WIDE + '[[tracking.rules]]\nname = "idle"\nroots = ["SPX"]')
        await until(lambda: second.metric("despd_rule_unmatched", rule="idle"), "the idle rule to show")
        await until(lambda: second.metric("despd_alerts_total", event="reentry"), "the wider corridor's reentry")

        await until(lambda: f"127.0.0.1:{receiver.port} does not take alerts" in second.log(), "the webhook's name")
        assert await second.metric("despd_undelivered_alert_age_seconds", destination="webhook") >= 1
        await second.stop(signal.SIGKILL)

        receiver.script[:] = [503, 204]
        third = deployment.serve()
        await feed(deployment, chain("2025-05-02 16:00", 4600))
        await until(lambda: receiver.accepted and receiver.accepted[-1]["level"] == 4600, "the alerts that waited")

        # As after the crash of an instance that had raised it.
        await deployment.send([(f"alert/{breach['id']}", json.dumps(breach).encode())], "ledger", 0)
        await feed(deployment, chain("2025-05-02 16:01", 5000))
        await until(lambda: receiver.accepted[-1]["level"] == 5000, "the alert behind the repeat")

    assert [alert["event"] for alert in receiver.accepted] == ["breach", "reentry"] * 2
    assert receiver.accepted[0] == breach
    assert "hunter2" not in second.log() + third.log()
    assert "Traceback" not in first.log() + second.log() + third.log()
