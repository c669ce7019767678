"""`despd` with faults inside it: `python sabotage.py FAULT[,FAULT...] serve ...`."""

import asyncio
import itertools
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


if __name__ == "__main__":
    from despd_stream.cli import main

    for fault in sys.argv.pop(1).split(","):
        globals()[fault]()
    main()
