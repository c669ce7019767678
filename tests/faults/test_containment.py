"""Every kind of product goes through checkpoints and restarts, and no maturity's failure stops another."""

import json
import signal

import pytest

from despd_stream.sources.synthetic.scenario import Scenario
from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.traffic import RULES, as_records, batches_of, key_of, replayed
from tests.faults.trial import run_trial

# European, American, unknown, quoted in coin, and on another venue.
ROOTS = ("SPXW", "SPY", "ZZZZ", "BTC.DERIBIT", "OESX")
SETTLING, TRADING = "2025-05-09", "2025-05-30"


def as_product(batch, root, level):
    events = [event | {"root": root} for event in batch]
    for event in events:
        if root.endswith(".DERIBIT") and event["type"] == "quote":
            event |= {side: event[side] and round(event[side] / level, 7) for side in ("bid", "ask")}
    return events


def products_traffic(folder, config):
    """A synthetic morning, while Frankfurt is open too, of two expiries for each root. The first one settles."""
    batches, level = [], None
    for batch in batches_of(Scenario(strikes=30, steps=12, step_seconds=450)):
        level = next((event["price"] for event in batch if event["type"] == "underlying"), level)
        if batch[0]["expiry"] in (SETTLING, TRADING):
            batches += [as_product(batch, root, level) for root in ROOTS]
    settlement = {"type": "settlement", "ts": f"{SETTLING}T16:30:00-04:00", "expiry": SETTLING, "price": 4950}
    heartbeat = {"type": "heartbeat", "ts": "2025-05-02T11:05:00-04:00", "expiry": TRADING}
    batches += [[event | {"root": root}] for event in (heartbeat, settlement) for root in ROOTS]
    return replayed(batches, folder, config)


async def test_each_kind_of_product_resumes_from_its_checkpoint_as_in_a_replay_despite_absurd_quotes(
    deployment, tmp_path
):
    config = tmp_path / "despd.toml"
    config.write_text(f'{RULES.read_text()}[products.SPY]\nexercise = "american"\n')
    traffic = products_traffic(tmp_path, config)
    assert {result["root"] for result in traffic.replayed if result.get("final")} == set(ROOTS)
    maturity = {"root": "ETH.DERIBIT", "expiry": TRADING}
    quote = maturity | {"type": "quote", "ts": "2025-05-02T14:00:00Z", "strike": 1e-320, "bid": 0.1, "ask": 0.2}
    heartbeat = maturity | {"type": "heartbeat", "ts": "2025-05-02T14:00:05Z"}
    async with run_trial(deployment, traffic, config) as trial:
        first = await trial.start()
        await deployment.send(as_records([[quote | {"right": "C"}, quote | {"right": "P"}, heartbeat]]))
        await trial.send(0.5)
        await deployment.settled()
        assert await first.stop(signal.SIGKILL) == -signal.SIGKILL, first.log()
        deployment.instances.remove(first)  # Its log may have the absurd maturity's traceback.
        # The verifier expects only the replay's maturities.
        await deployment.redis.srem(deployment.key("maturities"), key_of(maturity))

        second = await trial.start()
        await trial.finish()
        assert await second.metric("despd_internal_errors_total", stage="restore") == 0
        assert await second.metric("despd_fit_seconds_count", start="warm") > 0
    absurd = [each for each in await deployment.messages() if each.get("root") == maturity["root"]]
    assert {each["type"] for each in absurd} == {"no_fit"}


@pytest.mark.full
async def test_internal_errors_are_reported_and_the_last_good_state_is_kept(trial, tmp_path):
    deployment, switch = trial.deployment, tmp_path / "broken"
    first = await trial.start(program=sabotaged("internal_errors"), BROKEN_WHEN=str(switch))
    await trial.send(0.1)
    await deployment.checkpointed()
    switch.touch()
    await trial.send(0.3)
    await deployment.checkpointed()
    for stage in ("checkpoint", "message", "figures"):
        await until(lambda stage=stage: first.metric("despd_internal_errors_total", stage=stage), stage)
    assert await first.stop() == 0
    deployment.instances.remove(first)  # Its log has tracebacks, as it should.

    lines = [line for line in map(json.loads, first.log().splitlines()) if "stage" in line]
    assert sorted(line["stage"] for line in lines) == ["checkpoint", "figures", "message"]
    assert all("ZeroDivisionError" in line["exception"] for line in lines)
    (loud,) = (line for line in lines if line["level"] == "critical")
    assert loud["message"].startswith("the state of SPX:2025-07-18 cannot be stored")

    await trial.start()
    await trial.send(1)
    await deployment.checkpointed()
    results = await deployment.messages()
    victim = [each for each in results if each.get("root") == "SPX"]
    assert any("internal error" in each["reason"] for each in victim if each["type"] == "no_fit")
    assert len({each["id"] for each in victim if each["type"] == "anchor" and each["rule"] == "first"}) == 1

    def others_alerts(results):
        return {each["id"]: each for each in results if each["type"] == "alert" and each["root"] != "SPX"}

    assert others_alerts(results) == others_alerts(trial.traffic.replayed)
