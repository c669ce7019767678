"""`despd` with faults inside it: `python sabotage.py FAULT[,FAULT...] serve ...`."""

import asyncio
import itertools
import os
import signal
import sys
import threading
import time
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaProducer

from despd_stream.estimator import fitting


def sabotaged(*faults):
    return sys.executable, __file__, ",".join(faults)


def _fail_fits(failure):
    """Fail the first attempt at a few fits, beginning with an anchor's."""
    real_fit, calls, failed = fitting.fit, itertools.count(), set()
    fitting.warm_up()
    fitting.warm_up = lambda: None

    def fit(chain, *arguments, **options):
        if next(calls) % 15 == 0 and chain.years not in failed and len(failed) < 4:
            failed.add(chain.years)
            failure()
        return real_fit(chain, *arguments, **options)

    fitting.fit = fit


def hanging_fits():
    _fail_fits(threading.Event().wait)


def dying_workers():
    _fail_fits(sys.exit)


def stuck_results():
    """Results never reach the broker, as when their partitions' leader is cut off. Other topics work."""
    real_send = AIOKafkaProducer.send

    async def send(producer, topic, *arguments):
        if topic.endswith(".results"):
            return asyncio.get_running_loop().create_future()
        return await real_send(producer, topic, *arguments)

    AIOKafkaProducer.send = send


def hasty_checkpoints():
    """The mistake that the design forbids: checkpoints do not wait for results to be acknowledged."""
    from despd_stream.service.publisher import Publisher

    async def acknowledged(publisher, maturities):
        pass

    Publisher.acknowledged = acknowledged


def _die_at(owner, method, is_fatal=lambda *_: True):
    """The process dies as the first fatal call of a coroutine method returns."""
    real = getattr(owner, method)

    async def fatal(self, *arguments):
        result = await real(self, *arguments)
        if is_fatal(*arguments):
            await self._producer.acknowledged()
            os._exit(9)
        return result

    setattr(owner, method, fatal)


def death_after_a_snapshot():
    from despd_stream.service.partitions.checkpoints import CheckpointStore

    _die_at(CheckpointStore, "save_snapshot")


def death_after_a_reply():
    from despd_stream.service.partitions.migration_records import MigrationRecords

    _die_at(MigrationRecords, "write_reply")


def death_after_a_move_of_the_first_expiry():
    from despd_stream.service.partitions.migration_records import MigrationRecords

    def has_state(maturity, target, source, reply):
        return maturity == "SPXW:2025-05-02" and reply.until is not None

    _die_at(MigrationRecords, "write_reply", has_state)


def death_after_a_move_back_of_the_first_expiry():
    """Each request is also written three seconds late, so that the partition's reply could overtake it."""
    from despd_stream.service.partitions.migration import Migrator
    from despd_stream.service.partitions.migration_records import MigrationRecords

    real = Migrator._request

    async def late(self, target):
        if all(time.time() - each.requested_at > 3 for each in self._admission.awaited[target].values()):
            await real(self, target)

    def is_move_back(maturity, target, source, reply):
        return (maturity, source) == ("SPXW:2025-05-02", 3) and reply.until is not None

    Migrator._request = late
    _die_at(MigrationRecords, "write_reply", is_move_back)


def death_after_a_transfer():
    from despd_stream.service.partitions.ownership import Ownership

    _die_at(Ownership, "transfer")


def sleep_before_adopting():
    """The process freezes as it is about to receive a maturity that comes back, and so misses both of its moves."""
    from despd_stream.service.partitions.checkpoints import CheckpointStore

    real = CheckpointStore.load_snapshots

    async def sleepy(self, target, names):
        snapshots = await real(self, target, names)
        if any(name.startswith("SPXW:2025-05-30") for name in names):
            CheckpointStore.load_snapshots = real
            os.kill(os.getpid(), signal.SIGSTOP)
        return snapshots

    CheckpointStore.load_snapshots = sleepy


def stalled_catch_ups():
    """After a migration, the target reads half of the records that it had skipped, and never gets the rest."""
    from despd_stream.service.kafka.consumer import Consumer
    from despd_stream.service.partitions import migration

    real_open = migration.open_consumer

    class Stalling(Consumer):
        has_polled = False

        async def poll(self):
            if self.has_polled:
                print("a catch-up has stalled", flush=True)
                await asyncio.Event().wait()
            if records := await super().poll():
                self.has_polled, records = True, records[: len(records) // 2 + 1]
                self.seek({records[-1].partition: records[-1].offset + 1})
            return records

    @asynccontextmanager
    async def open_stalling(*arguments, **options):
        async with real_open(*arguments, **options) as consumer:
            consumer.__class__ = Stalling
            yield consumer

    migration.open_consumer = open_stalling


def hanging_surfaces():
    from despd_stream.tracking import aggregator

    def hang(*_):
        print("a surface hangs", flush=True)
        threading.Event().wait()

    aggregator.surface_results = hang


def internal_errors():
    """Once the file in BROKEN_WHEN exists, the state and the densities of one maturity fail, and so do the figures."""
    from despd_stream.messages.results import DensityResult
    from despd_stream.tracking.aggregator import Aggregator
    from despd_stream.tracking.tracker import Tracker

    def fail(owner, method, is_victim):
        real = getattr(owner, method)

        def failing(self, *arguments, **options):
            if is_victim(self) and os.path.exists(os.environ["BROKEN_WHEN"]):
                raise ZeroDivisionError("sabotage")
            return real(self, *arguments, **options)

        setattr(owner, method, failing)

    real_init = Tracker.__init__

    def init(self, root, *arguments):
        real_init(self, root, *arguments)
        self.is_victim = root == "SPX"

    Tracker.__init__ = init
    fail(Tracker, "to_state", lambda tracker: tracker.is_victim)
    fail(DensityResult, "model_dump_json", lambda density: density.root == "SPX")
    fail(Aggregator, "flush", lambda _: True)


if __name__ == "__main__":
    from despd_stream.cli import main

    for fault in sys.argv.pop(1).split(","):
        globals()[fault]()
    main()
