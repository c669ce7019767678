"""Rules on measures, corridors with a horizon and the surface, through checkpoints and restarts."""

import json
import signal

import pytest

from despd_stream.sources.synthetic.scenario import Scenario
from scripts.deployment import until
from tests.faults.sabotage import sabotaged
from tests.faults.traffic import batches_of, replayed
from tests.faults.trial import run_trial

RULES = """
[tracking]
surface_seconds = 0.5

[[tracking.rules]]
name = "скачок"
measure = "atm_vol"
rises = "10%"
within_minutes = 45

[[tracking.rules]]
name = "half-hour"
horizon = "30m"
"""


@pytest.mark.full
async def test_a_kill_in_the_middle_of_a_window_gives_the_alerts_and_the_surface_of_a_replay(deployment, tmp_path):
    config = tmp_path / "despd.toml"
    config.write_text(RULES, encoding="utf-8")
    traffic = replayed(list(batches_of(Scenario(strikes=30, steps=26, shocks=1))), tmp_path, config)
    jump = next(each for each in traffic.replayed if each["type"] == "alert" and each.get("measure"))
    before = next(index for index, batch in enumerate(traffic.batches) if batch[0]["ts"][:16] >= jump["as_of"][:16])

    async with run_trial(deployment, traffic, config) as trial:
        # The low from which the jump counts is then in the checkpoint alone. This instance's surfaces never end.
        first = await trial.start(program=sabotaged("hanging_surfaces"))
        await trial.send(0.5 * before / len(traffic.batches))
        await until(lambda: "a surface hangs" in first.log(), "a surface to be begun")
        await trial.send(before / len(traffic.batches))
        await deployment.checkpointed()
        await first.stop(signal.SIGKILL)
        types = {each["type"] for each in await deployment.messages()}
        assert {"density", "pit"} <= types
        assert "horizon" not in types

        await trial.start()
        await trial.finish()
        *_, expected = (each for each in traffic.replayed if each.get("horizon") == "30d" and each["type"] == "horizon")

        async def last_horizon():
            stored = json.loads(await deployment.redis.hget(deployment.key("horizons"), "SPX:30d") or "{}")
            close = pytest.approx(expected["percentiles"], rel=0.001)
            return stored.get("id") == expected["id"] and stored["percentiles"] == close

        await until(last_horizon, "the replay's last density at 30 days")
