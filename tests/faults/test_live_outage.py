import asyncio
import json
import signal
from datetime import date

import pytest

from despd_stream.market.symbols import Contract
from scripts.deployment import deploy, until
from tests.cli.test_live import live
from tests.sources.live.harness import STAND_INS, TODAY, Day


@pytest.mark.full
async def test_a_live_source_outlasts_the_broker_with_the_newest_quotes_and_every_level(own_kafka, own_redis, tmp_path):
    async with deploy(own_kafka.address, own_redis.url, tmp_path, 4) as deployment, STAND_INS["deribit"]() as vendor:
        day, levels = Day(vendor), []

        async def has_merged():
            day.step(seconds=1, move=0.0001)
            levels.append(day.level)
            return await feed.metric("despd_live_merged_quotes_total") and "kafka" in await feed.problems()

        async with live(day, tmp_path, environment=deployment.environment) as feed:
            await asyncio.to_thread(own_kafka.stop, signal.SIGKILL)
            try:
                await until(has_merged, "quotes to be merged")
            finally:
                await asyncio.to_thread(own_kafka.start)
            await feed.ready()
            assert await feed.stop(signal.SIGINT) == 0
        events = [event for record in await deployment.records("quotes") for event in json.loads(record.value)]

    book = {}
    for event in events:
        if event["type"] == "quote":
            maturity = event["root"], date.fromisoformat(event["expiry"])
            book[Contract(*maturity, event["strike"], event["right"] == "C")] = event["bid"], event["ask"]
    assert book == day.book()
    sent = [event["price"] for event in events if event["type"] == "underlying" and event["expiry"] == str(TODAY)]
    assert list(dict.fromkeys(sent)) == levels
    assert "Traceback" not in feed.log()
