"""A steady feed during a fault, and how long the densities stand still meanwhile."""

import asyncio
import json
import os
import time
from contextlib import asynccontextmanager, suppress
from datetime import datetime

from redis.exceptions import RedisError

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.producer import open_producer
from scripts.deployment import until
from tests.faults.traffic import as_records, key_of

LONGEST_STANDSTILL_SECONDS = 30
_BUSY_LOAD = 3
_LATE_SECONDS = 2


class Flow:
    """Feeds through the `Producer` of `despd feed`. A maturity stands still while Redis owes it a newer density."""

    def __init__(self, trial, pause):
        self.standstills = []
        """In seconds, for each time that a maturity's density was seen to move on."""
        self.pause = pause
        self._longest_delay = self._highest_load = 0.0
        self._trial = trial
        self._deployment = trial.deployment
        quoted = [key_of(batch[0]) for batch in trial.traffic.batches if batch[-1]["type"] == "quote"]
        self._round = len(set(quoted[:20]))
        # A maturity stands still for good once it has stopped trading.
        densities = (result for result in trial.traffic.replayed if result["type"] == "density")
        self._last = {key_of(density): datetime.fromisoformat(density["as_of"]) for density in densities}
        self._fed, self._shown, self._owed_since = {}, {}, {}
        self._is_stopped = False
        self._tasks = []

    async def feed(self):
        await self._deployment.create_quotes_topic()
        cluster, step = Cluster(self._deployment.kafka_settings), self._round / len(self._trial.traffic.batches)
        while self._has_more():
            # A new producer learns of added partitions at once.
            added = self._deployment.added_partitions
            async with open_producer(cluster) as producer:
                while self._has_more() and added == self._deployment.added_partitions:
                    batches = self._trial.take(min(self._trial.share_taken + step, 1))
                    for batch, record in zip(batches, as_records(batches), strict=True):
                        self._note_fed(batch)
                        await producer.send(self._deployment.topic("quotes"), *record)
                    await asyncio.sleep(self.pause())
                await producer.acknowledged()

    async def watch(self):
        while not self._is_stopped:
            with suppress(RedisError, OSError):
                for maturity in list(self._fed):
                    if self._shown.get(maturity) != self._last[maturity]:
                        await self._look_at(maturity)
            await self._sleep_and_gauge_the_host(0.1)

    def check(self):
        """The bound holds on any host. What is said of the host tells whether to blame it for a failure."""
        longest = max(self.standstills)
        print(report := f"The densities stood still for {longest:.1f} s. {self.describe_host()}")
        assert longest < LONGEST_STANDSTILL_SECONDS, report

    def describe_host(self):
        is_slow = self._highest_load > _BUSY_LOAD or self._longest_delay > _LATE_SECONDS
        return (
            f"The host was {'overloaded' if is_slow else 'not overloaded'}: a load of up to {self._highest_load:.1f} "
            f"a processor, and timers up to {self._longest_delay:.1f} s late."
        )

    async def caught_up(self):
        """Wait until the densities have reached quotes that are fed after this call."""
        before = dict(self._fed)
        await until(lambda: self._fed != before or not self._has_more(), "the feed to go on")
        wanted = dict(self._fed)

        def has_reached():
            for task in self._tasks:
                if task.done():
                    task.result()
            return all(maturity in self._shown and self._shown[maturity] >= ts for maturity, ts in wanted.items())

        await until(has_reached, f"the densities to catch up; see the logs in {self._deployment.folder}")

    async def _look_at(self, maturity):
        redis, key = self._deployment.redis, self._deployment.key
        if data := await redis.hget(key(f"maturity:{maturity}"), "density"):
            self._note_shown(maturity, datetime.fromisoformat(json.loads(data)["as_of"]))
        elif await redis.zscore(key("closed"), maturity):
            self._note_shown(maturity, self._last[maturity])

    async def _sleep_and_gauge_the_host(self, seconds):
        due = time.monotonic() + seconds
        await asyncio.sleep(seconds)
        self._longest_delay = max(self._longest_delay, time.monotonic() - due)
        self._highest_load = max(self._highest_load, os.getloadavg()[0] / os.cpu_count())

    def _has_more(self):
        return not self._is_stopped and self._trial.share_taken < 1

    def _note_fed(self, batch):
        maturity, ts = key_of(batch[0]), datetime.fromisoformat(batch[-1]["ts"])
        if batch[-1]["type"] == "quote" and maturity in self._last and ts <= self._last[maturity]:
            self._fed[maturity] = ts
            self._owed_since.setdefault(maturity, time.monotonic())

    def _note_shown(self, maturity, as_of):
        if maturity not in self._shown or as_of > self._shown[maturity]:
            self._shown[maturity], now = as_of, time.monotonic()
            self.standstills.append(now - self._owed_since.pop(maturity, now))
            if as_of < self._fed[maturity]:
                self._owed_since[maturity] = now


@asynccontextmanager
async def flowing(trial, pause=lambda: 0.5):
    """Enters once densities flow, and leaves once they have caught up again."""
    flow = Flow(trial, pause)
    flow._tasks = [asyncio.create_task(flow.feed()), asyncio.create_task(flow.watch())]
    try:
        await flow.caught_up()
        flow.standstills.clear()
        yield flow
        await flow.caught_up()
    finally:
        flow._is_stopped = True
        await asyncio.gather(*flow._tasks)
