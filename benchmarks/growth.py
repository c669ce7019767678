"""How long a bystander maturity's densities pause while another migrates with a long backlog on both partitions.

With the service stopped, one maturity's records are queued on its partition of 12, the topic grows to 16, and as many
are queued on its new partition. The service then starts while another maturity ticks four times a second.
"""

import asyncio
import time
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import count, pairwise

import numpy as np
from aiokafka import AIOKafkaProducer

from benchmarks import load
from benchmarks.table import Row
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.columns import encode_columns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Kind, Maturity, Ticks
from despd_stream.service.partitions.partitioners import paths
from despd_stream.sources.synthetic.quotes import list_contracts, quote
from despd_stream.sources.synthetic.truth import TrueDensity
from scripts.deployment import Deployment, Instance, deploy

_COUNTS = (12, 16)
_STRIKES = 80
_DAY = date(2025, 5, 2)
_LONGEST_PAUSE_SECONDS = 5


def _records(maturity: Maturity, step_ns: int) -> Iterator[bytes]:
    """Yield columnar records for ever, each with a maturity's whole book of 160 synthetic quotes."""
    opens, random = US.regular_hours(_DAY)[0], np.random.default_rng(0)
    truth = TrueDensity.skewed(5000.0, ProductTable().years(*maturity, opens), 0.15, 0.04)
    strike, is_call = list_contracts(truth, _STRIKES)
    price, zeros = truth.price(strike, is_call), np.zeros(strike.size, np.int64)
    books = [quote(price, random.uniform(-1, 1, price.size)) for _ in range(101)]
    for step in count():
        ts, (bid, ask) = zeros + opens + step * step_ns, books[step % len(books)]
        ticks = Ticks((maturity,), zeros, ts, zeros + Kind.QUOTE, strike, is_call, bid, ask, zeros + 5000.0)
        yield encode_columns(maturity, ticks)


def _maturities() -> tuple[Maturity, Maturity]:
    """Return a maturity that changes partitions, and one that stays on a third partition."""
    fridays = [("SPXW", _DAY + timedelta(weeks=weeks)) for weeks in range(1, 50)]
    path = {each: paths(maturity_key(*each).encode(), _COUNTS)[0] for each in fridays}
    moving = next(each for each in fridays if len(path[each]) == 2)
    return moving, next(each for each in fridays if len(path[each]) == 1 and path[each][0] not in path[moving])


async def _tick(deployment: Deployment, maturity: Maturity) -> None:
    async with AIOKafkaProducer(bootstrap_servers=deployment.kafka) as producer:
        for record in _records(maturity, NS_PER_SECOND // 4):
            await producer.send_and_wait(deployment.topic("quotes"), record, maturity_key(*maturity).encode())
            await asyncio.sleep(0.25)


async def _has_migrated(instance: Instance) -> bool:
    return "has moved here" in instance.log() and not await instance.metric("despd_moving_maturities")


async def run(deployment: Deployment, records: int, **options: object) -> tuple[float, float]:
    """Return the bystander's longest pause, and the seconds from the restart to the end of the migration."""
    moving, bystander = _maturities()
    key, values = maturity_key(*moving), _records(moving, NS_PER_SECOND // 10)
    first = deployment.serve(**options)
    await first.ready()
    await deployment.send([(key, next(values)) for _ in range(10)])
    await deployment.checkpointed()
    await first.stop()
    await deployment.send((key, next(values)) for _ in range(records))
    await deployment.add_partitions(_COUNTS[1] - _COUNTS[0])
    await deployment.send((key, next(values)) for _ in range(records))

    ticking, began = asyncio.create_task(_tick(deployment, bystander)), time.time()
    instance = deployment.serve(**options)
    while not await _has_migrated(instance):  # noqa: ASYNC110
        await asyncio.sleep(1)
    ended = time.time()
    ticking.cancel()
    await asyncio.wait([ticking])
    own = (each for each in await deployment.records("results") if each.key == maturity_key(*bystander).encode())
    times = [each.timestamp / 1000 for each in own if b'"type":"density"' in each.value]
    assert times, "the bystander had no density"
    return max(later - earlier for earlier, later in pairwise([*times, ended])), ended - began


async def _measure(records: int) -> list[Row]:
    async with load.servers() as servers, deploy(*servers, _COUNTS[0]) as deployment:
        pause, seconds = await run(deployment, records)
    name = f"Added partitions, {records:,} records queued on each side"
    is_met = pause < _LONGEST_PAUSE_SECONDS
    return [
        Row(f"{name}: another maturity's longest pause", f"{pause:.1f} s", f"{_LONGEST_PAUSE_SECONDS} s", is_met),
        Row(f"{name}: from the start to the end of the migration", f"{seconds:.0f} s"),
    ]


def measure(records: int = 90_000) -> list[Row]:
    return asyncio.run(_measure(records))
