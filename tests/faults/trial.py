"""A deployment that is fed a known stream in parts, with faults in between."""

import asyncio
from contextlib import asynccontextmanager

from tests.faults.traffic import RULES, as_records
from tests.faults.verifier import BackwardsWatch, verify

_PACED_PARTS = 10


class Trial:
    def __init__(self, deployment, traffic, watch):
        self.deployment = deployment
        self.watch = watch
        self.traffic = traffic
        self._sent = 0

    async def start(self, *arguments, **options):
        instance = self.deployment.serve(*arguments, **options)
        await instance.ready()
        return instance

    def take(self, share):
        """The batches not yet taken, up to this share of the whole stream."""
        start, self._sent = self._sent, round(share * len(self.traffic.batches))
        return self.traffic.batches[start : self._sent]

    @property
    def share_taken(self):
        return self._sent / len(self.traffic.batches)

    async def send(self, share, seconds=0.0):
        """Send the stream up to this share of it, spread over some time."""
        records = as_records(self.take(share))
        size = len(records) // (_PACED_PARTS if seconds else 1) + 1
        for start in range(0, len(records), size):
            await self.deployment.send(records[start : start + size])
            await asyncio.sleep(seconds / _PACED_PARTS)

    async def finish(self):
        await self.send(1)
        await verify(self.deployment, self.traffic.replayed)


@asynccontextmanager
async def run_trial(deployment, traffic, rules=RULES):
    deployment.environment["DESPD_CONFIG"] = str(rules)
    watch = BackwardsWatch(deployment)
    watching = asyncio.create_task(watch.run())
    try:
        yield Trial(deployment, traffic, watch)
    finally:
        watch.stop()
        await watching
    assert watch.steps_back == []
    for instance in deployment.instances:
        assert "Traceback" not in instance.log()
