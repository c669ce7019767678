"""`despd` with faults inside it: `python sabotage.py FAULT[,FAULT...] serve ...`."""

import asyncio
import itertools
import os
import signal
import sys
import threading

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


def _die_at(owner, method):
    """The process dies as the first call of a coroutine method returns."""
    real = getattr(owner, method)

    async def fatal(self, *arguments):
        await real(self, *arguments)
        await self._producer.acknowledged()
        os._exit(9)

    setattr(owner, method, fatal)


def death_after_a_parcel():
    from despd_stream.service.partitions.checkpoints import CheckpointStore

    _die_at(CheckpointStore, "save_parcel")


def death_after_an_answer():
    from despd_stream.service.partitions.migration_records import MigrationRecords

    _die_at(MigrationRecords, "write_answer")


def death_after_a_transfer():
    from despd_stream.service.partitions.ownership import Ownership

    _die_at(Ownership, "transfer")


def sleep_before_a_receipt():
    """The process freezes as it is about to receive a maturity that comes back, and so misses both of its moves."""
    from despd_stream.service.partitions.checkpoints import CheckpointStore

    real = CheckpointStore.load_parcels

    async def sleepy(self, receiver, names):
        parcels = await real(self, receiver, names)
        if any(name.startswith("SPXW:2025-05-30") for name in names):
            CheckpointStore.load_parcels = real
            os.kill(os.getpid(), signal.SIGSTOP)
        return parcels

    CheckpointStore.load_parcels = sleepy


if __name__ == "__main__":
    from despd_stream.cli import main

    for fault in sys.argv.pop(1).split(","):
        globals()[fault]()
    main()
