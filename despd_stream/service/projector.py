"""Keeps Redis in step with the results topic.

Redis itself holds the offsets up to which it has been written, and they move in one step with the data. So an
outage only delays it, a restored backup catches up, and an empty Redis is noticed and rebuilt.
"""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import aclosing

from despd_stream.messages.published import Published, result_key
from despd_stream.messages.results import AlertResult, AnchorResult, DensityResult
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Consumer, Record, open_consumer
from despd_stream.service.ledger import read_history
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.redis.writer import OutOfStepError

log = logging.getLogger(__name__)

_HEALTH_PART = "redis view"
_REBUILDING = -1
_RETRY_SECONDS = 0.5


async def project(context: Context, partitions: Collection[int]) -> None:
    """Write these partitions of the results topic to Redis, until cancelled."""
    context.health.busy(_HEALTH_PART, "starting")
    try:
        async with open_consumer(context.cluster, context.settings.kafka.results_topic) as consumer:
            while True:
                try:
                    await _follow(context, consumer, partitions)
                except OutOfStepError:
                    log.info(
                        "Redis was emptied, restored or written by another instance, so its offsets are being read "
                        "again"
                    )
                except StoreUnavailableError as error:
                    context.health.fail(_HEALTH_PART, str(error))
                    await asyncio.sleep(_RETRY_SECONDS)
    finally:
        context.health.clear(_HEALTH_PART)


async def caught_up(context: Context, partitions: Collection[int]) -> None:
    """Return once Redis holds what these partitions of the results topic hold now."""
    async with open_consumer(context.cluster, context.settings.kafka.results_topic) as consumer:
        watermarks = await consumer.watermarks(partitions)
    while True:
        offsets = await context.redis.places(partitions)
        if all(offsets.get(partition, _REBUILDING) >= held.stop for partition, held in watermarks.items()):
            return
        await asyncio.sleep(0.05)


async def _follow(context: Context, consumer: Consumer, partitions: Collection[int]) -> None:
    """Write results to Redis from the offsets that it holds. Rebuild it first if it holds none that can be used."""
    offsets, watermarks = await context.redis.places(partitions), await consumer.watermarks(partitions)
    lost = {
        partition: held
        for partition, held in watermarks.items()
        if not held.start <= offsets.get(partition, _REBUILDING) <= held.stop
    }
    if lost:
        offsets |= await _rebuild(context, consumer, lost)
    consumer.seek(offsets)
    records: list[Record] = []
    while True:
        reached = {record.partition: record.offset + 1 for record in records}
        # Also with no records, since that is how an emptied Redis is noticed in a quiet market.
        await context.redis.apply(context.result_cache.parse(records), offsets, reached)
        offsets |= reached
        # A Redis that refuses writes still takes an empty batch, which proves nothing while results are waiting.
        if records or all([await consumer.position(partition) >= held.stop for partition, held in watermarks.items()]):
            context.health.clear(_HEALTH_PART)
        records = await consumer.poll()


async def _rebuild(context: Context, consumer: Consumer, watermarks: Mapping[int, range]) -> dict[int, int]:
    """Fill Redis from the ledger and the end of the results topic, and return the offsets to go on from."""
    rebuilding = dict.fromkeys(watermarks, _REBUILDING)
    await context.redis.apply([], {}, rebuilding)
    context.health.busy(_HEALTH_PART, "rebuilding")
    if any(held.stop for held in watermarks.values()):
        log.warning("Redis has no usable offsets of the results topic, so it is being rebuilt from the ledger")
    # The newest densities and figures are held back, or a reader would see them go back in time and run forward again.
    # So are the closings, which must come after the last density of their maturity.
    newest: dict[tuple[str, str], Published] = {}
    async with aclosing(read_history(context.cluster, consumer, watermarks, with_past=True)) as batches:
        async for batch in batches:
            lasting = []
            for published in batch:
                result = published.result
                key = result.type, result_key(result)
                if isinstance(result, AlertResult | AnchorResult) or getattr(result, "final", False):
                    lasting.append(published)
                    continue
                if isinstance(result, DensityResult):
                    lasting.append(published)
                if key not in newest or result.as_of >= newest[key].result.as_of:
                    newest[key] = published
            await context.redis.apply(lasting, rebuilding, {}, are_past=True)
    offsets = {partition: await consumer.position(partition) for partition in watermarks}
    last = sorted(newest.values(), key=lambda each: (each.result.as_of, each.result.type == "closed"))
    await context.redis.apply(last, rebuilding, offsets)
    return offsets
