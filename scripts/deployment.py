"""Real `despd` processes on topics and keys of their own, watched from outside, for tests and benchmarks."""

import asyncio
import inspect
import json
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import httpx
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, RecordsToDelete
from aiokafka.errors import GroupCoordinatorNotAvailableError, GroupLoadInProgressError, NotCoordinatorForGroupError
from aiokafka.structs import ConsumerRecord
from prometheus_client.parser import text_string_to_metric_families
from redis.asyncio import Redis

from despd_stream.config.kafka import KafkaSettings
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.topics import ensure_quotes_topic
from scripts.servers import HOST, free_port

DESPD = (sys.executable, "-m", "despd_stream")
PATIENCE_SECONDS = 240

_TOPICS = ("quotes", "results", "dead_letters", "checkpoints", "ledger")


async def until(condition: Callable[[], Any], what: str) -> Any:
    """Return the first true value that a function, plain or asynchronous, gives."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        await asyncio.sleep(0.1)
    raise TimeoutError(f"gave up waiting for {what}")


class Instance:
    """One `despd serve` process."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str], folder: Path, http: httpx.AsyncClient):
        port = free_port()
        self.url = f"http://{HOST}:{port}"
        self._http = http
        self._log = folder / f"serve-{port}.log"
        with self._log.open("wb") as log:
            self.process = subprocess.Popen([*command, "--port", str(port)], env=environment, stdout=log, stderr=log)

    def log(self) -> str:
        return self._log.read_text()

    async def get(self, path: str) -> httpx.Response:
        """Waits for the port to open."""

        async def answer() -> httpx.Response | None:
            if self.process.poll() is not None:
                raise RuntimeError(f"the service exited with {self.process.returncode}:\n{self.log()}")
            try:
                return await self._http.get(self.url + path)
            except httpx.TransportError:
                return None

        return await until(answer, path)

    async def problems(self) -> dict[str, str]:
        return (await self.get("/readyz")).json()["problems"]

    async def ready(self) -> None:
        async def is_ready() -> bool:
            return (await self.get("/readyz")).is_success

        await until(is_ready, f"the service to be ready; see {self._log}")

    async def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels."""
        lines = (await self.get("/metrics")).text.splitlines()
        families = text_string_to_metric_families("\n".join(line for line in lines if line.startswith(name)))
        samples = (sample for family in families for sample in family.samples)
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())

    async def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        return await asyncio.to_thread(self.process.wait)


class Deployment:
    def __init__(self, kafka: str, redis_url: str, folder: Path, partitions: int, http: httpx.AsyncClient) -> None:
        self.name = f"despd-test-{uuid.uuid4().hex[:10]}"
        self.kafka = kafka
        self.redis = Redis.from_url(redis_url, decode_responses=True, socket_timeout=5)
        self.folder = folder
        self.partitions = partitions
        self.added_partitions = 0
        self.instances: list[Instance] = []
        self._http = http
        topics = {f"{topic}_topic": self.topic(topic) for topic in _TOPICS}
        self.kafka_settings = KafkaSettings(servers=kafka, group=self.name, partitions=partitions, **topics)
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("DESPD_")},
            **{f"DESPD_KAFKA__{name.upper()}": topic for name, topic in topics.items()},
            "DESPD_KAFKA": kafka,
            "DESPD_KAFKA__GROUP": self.name,
            "DESPD_KAFKA__PARTITIONS": str(partitions),
            "DESPD_REDIS": redis_url,
            "DESPD_REDIS__PREFIX": self.name,
        }

    def topic(self, name: str) -> str:
        return f"{self.name}.{name}"

    def key(self, name: str) -> str:
        return f"{{{self.name}}}:{name}"

    def serve(self, *arguments: str, program: Sequence[str] = DESPD, **variables: str) -> Instance:
        instance = Instance([*program, "serve", *arguments], self.environment | variables, self.folder, self._http)
        self.instances.append(instance)
        return instance

    async def run(self, *arguments: object, **variables: str) -> subprocess.CompletedProcess[str]:
        """Run another `despd` command to its end."""
        command, environment = [*DESPD, *map(str, arguments)], self.environment | variables
        return await asyncio.to_thread(
            subprocess.run, command, env=environment, capture_output=True, text=True, timeout=PATIENCE_SECONDS
        )

    async def create_quotes_topic(self) -> None:
        await ensure_quotes_topic(Cluster(self.kafka_settings))

    async def send(
        self, records: Iterable[tuple[str | None, bytes | None]], topic: str = "quotes", partition: int | None = None
    ) -> None:
        """Send keys and values."""
        await self.create_quotes_topic()
        async with AIOKafkaProducer(
            bootstrap_servers=self.kafka, enable_idempotence=True, max_batch_size=256 << 10
        ) as producer:
            receipts = [
                await producer.send(self.topic(topic), value, key and key.encode(), partition) for key, value in records
            ]
            await asyncio.gather(*receipts)

    async def records(self, topic: str) -> list[ConsumerRecord]:
        """All that a topic holds, partition by partition."""
        records = []
        async with AIOKafkaConsumer(bootstrap_servers=self.kafka, auto_offset_reset="earliest") as consumer:
            ends = await consumer.end_offsets(self._partitions_of(topic))
            consumer.assign(list(ends))
            for partition, end in ends.items():
                while await consumer.position(partition) < end:
                    for batch in (await consumer.getmany(timeout_ms=200)).values():
                        records += batch
        return sorted(records, key=lambda record: (record.partition, record.offset))

    async def messages(self, topic: str = "results") -> list[dict[str, Any]]:
        return [json.loads(record.value) for record in await self.records(topic)]

    async def ends(self, topic: str) -> dict[TopicPartition, int]:
        async with AIOKafkaConsumer(bootstrap_servers=self.kafka) as consumer:
            return await consumer.end_offsets(self._partitions_of(topic))

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        admin = AIOKafkaAdminClient(bootstrap_servers=self.kafka)
        await admin.start()
        try:
            yield admin
        finally:
            await admin.close()

    async def add_partitions(self, count: int) -> None:
        """To the quotes topic."""
        total = self.partitions + self.added_partitions + count
        async with self.admin() as admin:
            await admin.create_partitions({self.topic("quotes"): NewPartitions(total)})

            async def is_known() -> bool:
                (described,) = await admin.describe_topics([self.topic("quotes")])
                return len(described["partitions"]) == total

            await until(is_known, "the new partitions")
        self.added_partitions += count

    async def delete(self, topic: str) -> None:
        async with self.admin() as admin:
            await admin.delete_topics([self.topic(topic)])

    async def use_redis(self, url: str) -> None:
        """Look at another server from now on. The service is not told."""
        former, self.redis = self.redis, Redis.from_url(url, decode_responses=True, socket_timeout=5)
        await former.aclose()

    async def expire(self, topic: str) -> None:
        """Delete a topic's records, as retention would."""
        async with self.admin() as admin:
            await admin.delete_records({each: RecordsToDelete(end) for each, end in (await self.ends(topic)).items()})

    async def checkpointed(self) -> None:
        """Wait until the group has committed every quote, which it does only after their results are on the topic."""
        ends = await self.ends("quotes")

        async def all_committed() -> bool:
            try:
                async with self.admin() as admin:
                    committed = await admin.list_consumer_group_offsets(self.name)
            except (GroupCoordinatorNotAvailableError, GroupLoadInProgressError, NotCoordinatorForGroupError):
                return False
            return all(each in committed and committed[each].offset >= end for each, end in ends.items() if end)

        await until(all_committed, f"every quote to be committed; see the logs in {self.folder}")

    async def settled(self) -> None:
        """Wait until, besides, Redis has every result."""
        await self.checkpointed()
        ends = await self.ends("results")

        async def in_redis() -> bool:
            places = await self.redis.hgetall(self.key("places:v1"))
            return all(int(places.get(str(partition.partition), -1)) >= end for partition, end in ends.items())

        await until(in_redis, f"Redis to catch up; see the logs in {self.folder}")

    def _partitions_of(self, topic: str) -> list[TopicPartition]:
        count = 1 if topic in ("dead_letters", "ledger") else self.partitions
        count += self.added_partitions if topic == "quotes" else 0
        return [TopicPartition(self.topic(topic), partition) for partition in range(count)]


@asynccontextmanager
async def deploy(kafka: str, redis_url: str, folder: Path, partitions: int) -> AsyncIterator[Deployment]:
    """On leaving, ends the processes and deletes the topics."""
    async with httpx.AsyncClient(trust_env=False) as http:
        deployment = Deployment(kafka, redis_url, folder, partitions, http)
        try:
            yield deployment
        finally:
            for instance in deployment.instances:
                await instance.stop(signal.SIGKILL)
            await deployment.redis.aclose()
            async with deployment.admin() as admin:
                await admin.delete_topics([deployment.topic(topic) for topic in _TOPICS])
