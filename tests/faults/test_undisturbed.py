"""The main path with no fault, as a user drives it."""

import asyncio
import json
import signal
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from aiokafka import AIOKafkaProducer

from scripts.deployment import until
from scripts.servers import HOST, require
from tests.faults.traffic import as_records, key_of
from tests.faults.verifier import verify


async def kcat(deployment, lines, *options, topic="quotes"):
    command = [require("kcat", "kcat"), "-P", "-b", deployment.kafka, "-t", deployment.topic(topic), *options]
    await asyncio.to_thread(subprocess.run, command, input="\n".join(lines) + "\n", text=True, check=True)


async def test_ticks_from_feed_and_from_kcat_reach_redis_and_the_metrics(trial, tmp_path):
    deployment, traffic = trial.deployment, trial.traffic
    instance = await trial.start()
    events = [event for batch in traffic.batches for event in batch]
    keyed, keyless = (key_of(batch[0]) for batch in traffic.batches[1:3])
    file = tmp_path / "rest.jsonl"
    file.write_text("".join(json.dumps(event) + "\n" for event in events if key_of(event) not in (keyed, keyless)))

    fed = await deployment.run("feed", file)
    assert "acknowledged them all" in fed.stdout, fed.stderr
    # kcat hashes keys by CRC32, which picks other partitions than `despd feed` would.
    await kcat(deployment, [f"{keyed}|{json.dumps(event)}" for event in events if key_of(event) == keyed], "-K", "|")
    await kcat(deployment, [json.dumps(event) for event in events if key_of(event) == keyless], "-p", "3")
    await verify(deployment, traffic.replayed)

    assert await deployment.messages("dead_letters") == []
    assert await instance.metric("despd_ticks_total") >= len(events)
    for start in ("warm", "cold"):
        assert await instance.metric("despd_fit_seconds_count", start=start) > 0
        assert await instance.metric("despd_fit_iterations_sum", start=start) > 0
    assert await instance.metric("despd_fits_total", outcome="converged") > 0
    assert await instance.metric("despd_tick_to_publish_seconds_count") > 0
    assert await instance.metric("despd_fit_lambda", expiry=keyed.split(":")[1]) > 0
    assert await instance.metric("despd_alerts_total") == sum(each["type"] == "alert" for each in traffic.replayed)
    settled = next(result for result in traffic.replayed if result["type"] == "closed")
    assert settled["expiry"] not in (await instance.get("/metrics")).text


async def test_vix30_covers_maturities_that_two_instances_fit(trial):
    deployment = trial.deployment
    instances = [deployment.serve(), deployment.serve()]
    for instance in instances:
        await until(lambda instance=instance: '"restored"' in instance.log(), "an instance to join")
    *_, expected = (result for result in trial.traffic.replayed if result["type"] == "index")
    near, far = (f"SPXW:{expiry}" for expiry in expected["expiries"])
    # Neighbouring partitions go to different instances.
    for maturity, partition in ((near, 0), (far, 1)):
        batches = [batch for batch in trial.traffic.batches if key_of(batch[0]) == maturity]
        await deployment.send([(maturity, json.dumps(batch).encode()) for batch in batches], partition=partition)

    async def last_index():
        index = json.loads(await deployment.redis.hget(deployment.key("figures"), "index:vix30") or "{}")
        return index if index.get("id") == expected["id"] and abs(index["value"] - expected["value"]) < 0.05 else None

    await until(last_index, "the replay's last vix30")
    assert all([await instance.metric("despd_fits_total") for instance in instances])


async def test_a_corrected_settlement_replaces_the_pit_and_is_counted_once(trial):
    deployment = trial.deployment
    await trial.start()
    await trial.finish()
    settlement = [batch[0] for batch in trial.traffic.batches if batch[0]["type"] == "settlement"][-1]
    before = json.loads(await deployment.redis.hget(deployment.key("figures"), "calibration:first"))
    await deployment.send([(key_of(settlement), json.dumps(settlement | {"price": settlement["price"] + 30}).encode())])

    async def recalibrated():
        after = json.loads(await deployment.redis.hget(deployment.key("figures"), "calibration:first"))
        return after if after != before else None

    await deployment.settled()
    pits = [json.loads(data) for data in await deployment.redis.hvals(deployment.key("pits"))]
    assert {pit["level"] for pit in pits if key_of(pit) == key_of(settlement)} == {settlement["price"] + 30}
    assert (await until(recalibrated, "calibration to follow the correction"))["count"] == before["count"]


async def test_deleting_a_claim_moves_a_maturity_to_the_partition_that_its_producer_now_uses(trial):
    deployment = trial.deployment
    instance = await trial.start()
    maturity = key_of(trial.traffic.batches[1][0])
    lines = [json.dumps(batch) for batch in trial.traffic.batches if key_of(batch[0]) == maturity]
    await kcat(deployment, lines[:3], "-p", "0")
    await deployment.checkpointed()
    await kcat(deployment, lines[3:5], "-p", "1")
    await until(lambda: instance.metric("despd_split_maturities"), "the split to be reported")

    await kcat(deployment, [f"home/{maturity}/0|"], "-K", "|", "-Z", topic="ledger")
    await until(lambda: "arrived on partition 0" in instance.log(), "the old book to be dropped")
    await kcat(deployment, lines[5:], "-p", "1")
    await deployment.settled()
    density = json.loads(await deployment.redis.hget(deployment.key(f"maturity:{maturity}"), "density"))
    *_, expected = (each for each in trial.traffic.replayed if each["type"] == "density" and key_of(each) == maturity)
    assert density["as_of"] == expected["as_of"]


@pytest.fixture
def webhook():
    """A local endpoint that hangs until `open` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not server.open.is_set():
                server.open.wait()
                return
            server.received[self.headers["Idempotency-Key"]] = body
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        server.open, server.received = threading.Event(), {}
        server.url = f"http://{HOST}:{server.server_port}/hooks/s3cr3t-path"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.open.set()
        server.shutdown()


async def test_a_dead_webhook_stalls_nothing_and_its_alerts_are_posted_after_a_restart(trial, webhook):
    trial.deployment.environment |= {"DESPD_WEBHOOK__URL": webhook.url, "DESPD_WEBHOOK__TIMEOUT_SECONDS": "600"}
    first = await trial.start()
    await trial.finish()
    await first.stop(signal.SIGKILL)

    webhook.open.set()
    second = await trial.start()
    expected = {result["id"]: result for result in trial.traffic.replayed if result["type"] == "alert"}
    await until(lambda: len(webhook.received) == len(expected), "every alert to be posted")
    assert webhook.received == expected
    assert "s3cr3t" not in first.log() + second.log()


@pytest.mark.full
async def test_records_behind_an_open_transaction_count_as_lag_and_aborted_ones_are_never_read(trial):
    deployment = trial.deployment
    instance = await trial.start()
    async with AIOKafkaProducer(
        bootstrap_servers=deployment.kafka, transactional_id=deployment.name, transaction_timeout_ms=600_000
    ) as producer:
        await producer.begin_transaction()
        await producer.send_and_wait(deployment.topic("quotes"), b"never committed", partition=0)
        await deployment.send(as_records(trial.take(0.1)), partition=0)
        waiting = sum((await deployment.ends("quotes")).values())

        async def is_counted():
            return await instance.metric("despd_consumer_lag") == waiting

        await until(is_counted, "the lag to count the records that wait")
        assert await instance.metric("despd_ticks_total") == 0
        await producer.abort_transaction()
    await deployment.checkpointed()
    assert await instance.metric("despd_ticks_total") > 0
    assert await deployment.messages("dead_letters") == []
