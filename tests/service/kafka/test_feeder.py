import json
from datetime import datetime, timedelta

import pytest

from despd_stream.config.kafka import KafkaSettings
from despd_stream.messages.columns import SIGNATURE
from despd_stream.messages.decoding import decode
from despd_stream.messages.encoding import events
from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError
from despd_stream.service.kafka.feeder import feed
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate

INTERVAL_NS = 250_000_000
STEPS = [step.ticks for step in simulate(Scenario(maturities=2, strikes=10, steps=3, step_seconds=1, sell_off=0))][:3]


async def sent_by_key(deployment):
    sent = {}
    for record in await deployment.records("quotes"):
        value = json.loads(record.value)
        sent.setdefault(record.key.decode(), []).append(value if isinstance(value, list) else [value])
    return sent


@pytest.mark.parametrize("batch", [1, 7])
async def test_each_maturity_is_sent_in_order_under_its_key_and_ends_with_a_heartbeat(deployment, batch):
    totals = await feed(Cluster(deployment.kafka_settings), STEPS, INTERVAL_NS, None, batch)

    expected = [event for ticks in STEPS for event in events(ticks)]
    sent = await sent_by_key(deployment)
    assert (totals.events, len(sent)) == (len(expected), 2)
    for key, records in sent.items():
        *ticks, heartbeat = (event for record in records for event in record)
        assert ticks == [event for event in expected if f"{event['root']}:{event['expiry']}" == key]
        assert max(map(len, records)) == batch
        gap = datetime.fromisoformat(heartbeat["ts"]) - datetime.fromisoformat(ticks[-1]["ts"])
        assert (heartbeat["type"], gap) == ("heartbeat", timedelta(milliseconds=250))


async def test_columns_carry_every_event(deployment):
    await feed(Cluster(deployment.kafka_settings), STEPS, INTERVAL_NS, None, 7, columnar=True)
    values = [record.value for record in await deployment.records("quotes") if record.value.startswith(SIGNATURE)]
    sent = [tick for value in values for tick in decode(value)[1]]
    assert sorted(sent) == sorted(tick for ticks in STEPS for tick in ticks.rows())


async def test_a_paced_feed_closes_each_snapshot_before_it_waits(deployment):
    await feed(Cluster(deployment.kafka_settings), STEPS[:2], INTERVAL_NS, 0.5, 500)
    for records in (await sent_by_key(deployment)).values():
        assert [record[0]["type"] for record in records] == ["underlying", "heartbeat"] * 2


async def test_a_server_that_is_not_kafka_is_named_in_the_error(own_redis):
    address = own_redis.url.removeprefix("redis://")
    with pytest.raises(KafkaUnavailableError, match=f"cannot connect to Kafka at {address}"):
        await feed(Cluster(KafkaSettings(servers=address, timeout_seconds=1)), STEPS, INTERVAL_NS, None, 500)
