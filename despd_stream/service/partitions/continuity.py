"""Whether a partition of the quotes topic still goes on from where a checkpoint left it."""

import asyncio
from contextlib import aclosing

from despd_stream.service.kafka.consumer import Consumer
from despd_stream.service.partitions.checkpoints import Checkpoint, Fingerprint

_WAKING_SECONDS = 1.0

GONE = Fingerprint(0, 0, -1)
"""No record has such a checksum."""


async def find_gap(
    checkpoint: Checkpoint, topic_id: str | None, quotes: Consumer, partition: int, retained: range
) -> str | None:
    """Say what has been lost, if anything has. Offsets alone cannot tell, since a topic that was cut grows again."""
    if topic_id and checkpoint.topic_id and topic_id != checkpoint.topic_id:
        return "the quotes topic has been deleted and created again since its checkpoint"
    if checkpoint.first_needed < retained.start:
        return f"offsets {checkpoint.first_needed} to {retained.start - 1} were lost to retention"
    if checkpoint.offset > retained.stop:
        # A broker that has just woken may answer as the leader that it was.
        await asyncio.sleep(_WAKING_SECONDS)
        retained = (await quotes.watermarks([partition]))[partition]
    if checkpoint.offset > retained.stop:
        return f"its checkpoint is at offset {checkpoint.offset}, past the end at {retained.stop}"
    if (last := checkpoint.last) and await _has_changed(last, quotes, partition, retained):
        return f"offset {last.offset} no longer holds the record that was read: the topic was truncated or recreated"
    return None


async def _has_changed(last: Fingerprint, quotes: Consumer, partition: int, retained: range) -> bool:
    if last.checksum == GONE.checksum:
        return True
    if last.offset not in retained:
        return False
    async with aclosing(quotes.read({partition: range(last.offset, last.offset + 1)})) as batches:
        async for batch in batches:
            if batch:
                return Fingerprint.of(batch[0]) != last
    return True
