"""A steady feed during a fault, and how long the densities stand still meanwhile."""

import asyncio
import json
import time
from contextlib import asynccontextmanager, suppress
from datetime import datetime

from redis.exceptions import RedisError

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.sender import open_sender
from scripts.deployment import until
from tests.faults.traffic import as_records, key_of

LONGEST_STANDSTILL_SECONDS = 30


class Flow:
    """Feeds through the `Sender` of `despd feed`. A maturity stands still while Redis owes it a newer density."""

    def __init__(self, trial, pause):
        self.standstills = []
        """In seconds, for each time that a maturity's density was seen to move on."""
        self.pause = pause
        self._trial = trial
        self._deployment = trial.deployment
        quoted = [key_of(batch[0]) for batch in trial.traffic.batches if batch[-1]["type"] == "quote"]
        self._round = len(set(quoted[:20]))
        # A maturity stands still for good once it has stopped trading, so only those that outlast the stream count.
        closed = {key_of(result) for result in trial.traffic.replayed if result["type"] == "closed"}
        self._watched = set(quoted[-self._round :]) - closed
        self._fed, self._shown, self._owed_since = {}, {}, {}
        self._is_stopped = False
        self._tasks = []

    async def feed(self):
        await self._deployment.create_quotes_topic()
        cluster, step = Cluster(self._deployment.kafka_settings), self._round / len(self._trial.traffic.batches)
        while self._has_more():
            # A new producer learns of added partitions at once.
            added = self._deployment.added_partitions
            async with open_sender(cluster) as sender:
                while self._has_more() and added == self._deployment.added_partitions:
                    batches = self._trial.take(min(self._trial.share_taken + step, 1))
                    for batch, record in zip(batches, as_records(batches), strict=True):
                        self._note_fed(batch)
                        await sender.send(self._deployment.topic("quotes"), *record)
                    await asyncio.sleep(self.pause())
                await sender.acknowledged()

    async def watch(self):
        while not self._is_stopped:
            with suppress(RedisError, OSError):
                for maturity in list(self._fed):
                    data = await self._deployment.redis.hget(self._deployment.key(f"maturity:{maturity}"), "density")
                    if data:
                        self._note_shown(maturity, datetime.fromisoformat(json.loads(data)["as_of"]))
            await asyncio.sleep(0.1)

    async def caught_up(self):
        """Wait until the densities have reached what has been fed by now."""
        wanted = dict(await until(lambda: self._fed, "the feed to begin"))

        def has_reached():
            for task in self._tasks:
                if task.done():
                    task.result()
            return all(maturity in self._shown and self._shown[maturity] >= ts for maturity, ts in wanted.items())

        await until(has_reached, f"the densities to catch up; see the logs in {self._deployment.folder}")

    def _has_more(self):
        return not self._is_stopped and self._trial.share_taken < 1

    def _note_fed(self, batch):
        if (maturity := key_of(batch[0])) in self._watched and batch[-1]["type"] == "quote":
            self._fed[maturity] = datetime.fromisoformat(batch[-1]["ts"])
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
