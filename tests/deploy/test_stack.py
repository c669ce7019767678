"""The compose file's own settings and commands, run against local servers."""

import asyncio
import json
import re
import subprocess
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import httpx
import pytest
from aiokafka import AIOKafkaProducer

from scripts.deployment import until
from scripts.servers import HOST, Redis, free_port
from tests.deploy.compose import ROOT, Stack, mounts
from tests.sources.live.harness import STAND_INS, Day


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()


async def succeeds(command):
    return (await asyncio.to_thread(subprocess.run, command, capture_output=True)).returncode == 0


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """The stack after the feeder has played its day, and an outside producer has sent one bad record."""

    async def feed():
        await until(lambda: succeeds(stack.despd_health_check()), f"the health check; see {folder}")
        async with AIOKafkaProducer(bootstrap_servers=stack.localise("127.0.0.1:9092")) as producer:
            await producer.send_and_wait("despd.quotes", b"not JSON")
        await until(lambda: query(stack, "despd_rejects_total"), "the first scrape")
        assert await succeeds([*stack.despd_command("feeder"), "--speed", "6000"])

    folder = tmp_path_factory.mktemp("stack")
    with Redis(folder / "redis") as redis, HTTPServer((HOST, 0), Receiver) as webhook:
        Thread(target=webhook.serve_forever, daemon=True).start()
        stack = Stack(
            folder, {6379: redis.port} | {port: free_port() for port in (8000, 8001, 9090, 9092, 9093, 19092)}
        )
        with stack.kafka(), stack.despd(f"http://{HOST}:{webhook.server_port}/"), stack.prometheus():
            asyncio.run(feed())
            yield stack
        webhook.shutdown()


def get(stack, port, path, **parameters):
    response = httpx.get(f"http://{HOST}:{stack.ports[port]}{path}", params=parameters, timeout=60, trust_env=False)
    assert response.is_success, response.text
    return response.json()


def query(stack, expression):
    return get(stack, 9090, "/api/v1/query", query=expression)["data"]["result"]


async def test_feeder_reaches_the_api_through_kafka_and_redis_under_the_example_configuration(stack):
    def calibrated_rules():
        return {figure["rule"] for figure in get(stack, 8000, "/api/v1/figures") if figure["type"] == "calibration"}

    def are_settled():
        return [each["state"] == "settled" for each in get(stack, 8000, "/api/v1/maturities")]

    await until(lambda: calibrated_rules() >= {"first", "session", "hourly"}, "the settlement")
    await until(lambda: are_settled() == [True] + [False] * 4, "one settled maturity, and the four that trade on")
    alerts = get(stack, 8000, "/api/v1/alerts")
    events = [alert["event"] for alert in alerts if "session" in (alert["rule"], *alert.get("also", ()))]
    assert events == ["breach", "reentry", "breach"]


async def test_every_grafana_query_returns_data(stack):
    panels = json.loads(mounts("grafana")["/etc/grafana/dashboards/despd.json"].read_text())["panels"]
    expressions = [target["expr"].replace("$__rate_interval", "5m") for panel in panels for target in panel["targets"]]
    assert expressions
    for expression in expressions:
        await until(lambda expression=expression: query(stack, expression), expression)


async def test_rules_use_only_metrics_that_exist_and_fire_on_the_breach_and_the_dead_letter(stack):
    for name in set(re.findall(r"despd_(?!live_)\w+", (ROOT / "deploy/prometheus/rules.yml").read_text())):
        await until(lambda name=name: query(stack, name), name)
    for alert in ("DespdCorridorBreach", "DespdDeadLetters"):
        await until(lambda alert=alert: query(stack, f'ALERTS{{alertname="{alert}",alertstate="firing"}}'), alert)
    (group,) = get(stack, 9090, "/api/v1/rules")["data"]["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}


async def test_broker_takes_a_transaction(stack):
    producer = AIOKafkaProducer(bootstrap_servers=stack.localise("127.0.0.1:9092"), transactional_id="outside")
    async with asyncio.timeout(120), producer, producer.transaction():
        assert (await producer.send_and_wait("despd.quotes", b"[]")).offset >= 0


async def test_live_profile_brings_a_vendors_quotes_to_the_api(stack):
    def live_roots():
        return [each["root"] for each in get(stack, 8000, "/api/v1/maturities") if each["root"] == day.root]

    async with STAND_INS["deribit"]() as vendor:
        day = Day(vendor)
        with stack.live(DESPD_LIVE=f"deribit BTC --url {vendor.url}", DATABENTO_API_KEY=""):
            await until(lambda: succeeds(stack.despd_health_check("live")), "the health check")
            await until(lambda: len(live_roots()) == 2, "the two maturities")
            await until(lambda: query(stack, "despd_live_connected == 1"), "Prometheus to scrape the live source")
