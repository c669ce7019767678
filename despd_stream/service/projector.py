"""Keeps Redis in step with the results topic.

Redis itself holds the place up to which it has been written, and that place moves in one step with the data. So an
outage only delays it, a restored backup catches up, and an empty Redis is noticed and rebuilt.
"""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import aclosing

from despd_stream.messages.keys import result_key
from despd_stream.messages.published import Published
from despd_stream.messages.results import AlertResult, AnchorResult, ClosedResult, DensityResult
from despd_stream.service.context import Context
from despd_stream.service.kafka.consumer import Consumer, Record, open_consumer
from despd_stream.service.ledger import recall
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.redis.writer import OutOfStepError

log = logging.getLogger(__name__)

_PART = "redis view"
_REBUILDING = -1
_RETRY_SECONDS = 0.5


async def project(context: Context, partitions: Collection[int]) -> None:
    """Follow these partitions of the results topic for ever."""
    context.health.busy(_PART, "starting")
    try:
        async with open_consumer(context.cluster, context.settings.kafka.results_topic) as reader:
            while True:
                try:
                    await _follow(context, reader, partitions)
                except OutOfStepError:
                    log.info("Redis was emptied, restored or written by another instance: finding the place again")
                except StoreUnavailableError as error:
                    context.health.fail(_PART, str(error))
                    await asyncio.sleep(_RETRY_SECONDS)
    finally:
        context.health.clear(_PART)


async def caught_up(context: Context, partitions: Collection[int]) -> None:
    """Return once Redis holds what these partitions of the results topic hold now."""
    async with open_consumer(context.cluster, context.settings.kafka.results_topic) as reader:
        watermarks = await reader.watermarks(partitions)
    while True:
        places = await context.redis.places(partitions)
        if all(places.get(partition, _REBUILDING) >= extent.stop for partition, extent in watermarks.items()):
            return
        await asyncio.sleep(0.05)


async def _follow(context: Context, reader: Consumer, partitions: Collection[int]) -> None:
    places, watermarks = await context.redis.places(partitions), await reader.watermarks(partitions)
    lost = {
        partition: extent
        for partition, extent in watermarks.items()
        if not extent.start <= places.get(partition, _REBUILDING) <= extent.stop
    }
    if lost:
        places |= await _rebuild(context, reader, lost)
    reader.seek(places)
    records: list[Record] = []
    while True:
        reached = {record.partition: record.offset + 1 for record in records}
        # Also with no records, since that is how an emptied Redis is noticed in a quiet market.
        await context.redis.apply(context.result_cache.parse(records), places, reached)
        places |= reached
        # A Redis that refuses writes still takes an empty batch, which proves nothing while results are waiting.
        if records or all(
            [await reader.position(partition) >= extent.stop for partition, extent in watermarks.items()]
        ):
            context.health.clear(_PART)
        records = await reader.poll()


async def _rebuild(context: Context, reader: Consumer, watermarks: Mapping[int, range]) -> dict[int, int]:
    marks = dict.fromkeys(watermarks, _REBUILDING)
    await context.redis.apply([], {}, marks)
    context.health.busy(_PART, "rebuilding")
    if any(extent.stop for extent in watermarks.values()):
        log.warning("Redis has no usable place in the results topic: rebuilding it from the ledger")
    # The newest densities and figures are held back, or a reader would see them go back in time and run forward again.
    newest: dict[tuple[str, str], Published] = {}
    async with aclosing(recall(context.cluster, reader, watermarks, with_past=True)) as batches:
        async for batch in batches:
            lasting = []
            for published in batch:
                result = published.result
                key = result.type, result_key(result)
                if isinstance(result, AlertResult | AnchorResult | ClosedResult) or getattr(result, "final", False):
                    lasting.append(published)
                    continue
                if isinstance(result, DensityResult):
                    lasting.append(published)
                if key not in newest or result.as_of >= newest[key].result.as_of:
                    newest[key] = published
            await context.redis.apply(lasting, marks, {}, are_past=True)
    places = {partition: await reader.position(partition) for partition in watermarks}
    await context.redis.apply(list(newest.values()), marks, places)
    return places
