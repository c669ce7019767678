import asyncio
import json
import re
import sys
from pathlib import Path

import pytest

from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate

EXAMPLES = Path(__file__).parents[2] / "examples"


async def start(name, *arguments):
    return await asyncio.create_subprocess_exec(
        sys.executable, EXAMPLES / name, *arguments, stdout=asyncio.subprocess.PIPE
    )


async def test_published_feed_becomes_a_density_that_the_follower_prints_before_the_later_ones(deployment, redis_url):
    await deployment.serve().ready()
    publisher = await start("publish_feed.py", deployment.kafka, deployment.topic("quotes"))
    assert await publisher.wait() == 0
    await deployment.settled()
    assert await deployment.messages("dead_letters") == []

    follower = await start("follow_densities.py", redis_url, deployment.name)
    try:
        present = (await follower.stdout.readline()).decode()
        median, fall = re.search(r"XSP 2025-05-30 median ([\d.]+), .* ([\d.]+)$", present).groups()
        # The example's prices come from a density with these figures.
        assert (float(median), float(fall)) == (pytest.approx(503.95, abs=0.5), pytest.approx(0.091, abs=0.01))

        later = [event for step in simulate(Scenario(maturities=1, steps=1)) for event in events(step.ticks)]
        await deployment.send([("SPXW:2025-05-02", json.dumps(later).encode())])
        assert b"SPXW 2025-05-02 median" in await follower.stdout.readline()
    finally:
        follower.terminate()
        await follower.wait()
