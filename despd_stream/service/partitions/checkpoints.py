"""Stores checkpoints on a compacted topic. Each holds a partition's state together with the offset that it covers.

A checkpoint is gzipped JSON, cut into parts that fit a record. The parts are keyed

    GROUP/TOPIC/PARTITION/OFFSET-NONCE/INDEX/COUNT

so no checkpoint overwrites another. Older ones are deleted only once a newer one is whole. A crash while writing,
or two owners writing at once, therefore always leaves a whole checkpoint, and the furthest is the one to load.

The state of a maturity that changes partitions travels as a *state snapshot*: a checkpoint of that maturity alone,
with `parcel/NAME` in place of PARTITION.
"""

import asyncio
import gzip
import re
import secrets
import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import msgspec

from despd_stream.errors import DespdError
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.consumer import Record, open_consumer
from despd_stream.service.kafka.producer import Producer, Receipt
from despd_stream.service.partitions.migration_records import StateRequest

VERSION = 1
_PART_BYTES = 900_000
_FIRST_PART = re.compile(r".*/(\d+)-\w+/0/(\d+)")


class CheckpointError(DespdError):
    """A partition cannot go on from its checkpoint."""


class Fingerprint(NamedTuple):
    """Enough of a record to tell whether its offset still holds it."""

    offset: int
    timestamp: int
    checksum: int

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls(record.offset, record.timestamp, zlib.crc32(record.value or b""))


@dataclass(frozen=True)
class Checkpoint:
    """The state of a partition's maturities at one offset.

    Release 0.1.0 wrote only the first two fields, and ignores the others.
    """

    offset: int
    """The offset of the first record that the state does not cover."""
    maturities: dict[str, dict[str, Any]]
    topic_id: str | None = None
    last: Fingerprint | None = None
    """The last record that the state covers."""
    awaited: dict[str, StateRequest] = field(default_factory=dict)
    """The maturities that are migrating to the partition. The state does not cover their records."""

    @property
    def first_needed(self) -> int:
        """The first offset that must be read again to resume from this checkpoint."""
        return min([self.offset, *(request.offset for request in self.awaited.values())])

    def encode(self) -> bytes:
        document = {"v": VERSION, **vars(self)}
        return gzip.compress(msgspec.json.encode(document), compresslevel=1, mtime=0)

    @classmethod
    def decode(cls, data: bytes) -> "Checkpoint":
        """Read what `encode` wrote. Raise CheckpointError if it is corrupt or comes from a newer release."""
        try:
            document = msgspec.json.decode(gzip.decompress(data), type=dict[str, Any])
            if msgspec.convert(document.get("v"), int) > VERSION:
                raise CheckpointError(f"its checkpoint has version {document['v']}, from a newer release")
            return msgspec.convert(document, cls)
        except (OSError, EOFError, zlib.error, msgspec.DecodeError) as error:
            raise CheckpointError(f"its checkpoint is corrupt ({error})") from None


class CheckpointStore:
    """Writes and reads the checkpoints and state snapshots of one consumer group."""

    def __init__(self, cluster: Cluster, producer: Producer, topic_partitions: int) -> None:
        self._cluster = cluster
        self._producer = producer
        self._topic = cluster.settings.checkpoints_topic
        self._topic_partitions = topic_partitions
        self._prefix = f"{cluster.settings.group}/{cluster.settings.quotes_topic}"
        self._keys: dict[int, set[str]] = defaultdict(set)

    async def load(self, partitions: Collection[int]) -> dict[int, bytes]:
        """Return the furthest whole checkpoint of each partition that has one, still encoded."""
        records = await self._read({partition % self._topic_partitions for partition in partitions})
        for partition in partitions:
            self._keys[partition] = self._under(str(partition), records)
        found = {partition: self._furthest(self._keys[partition], records) for partition in partitions}
        return {partition: data for partition, data in found.items() if data is not None}

    async def save(self, partition: int, checkpoint: Checkpoint) -> None:
        """Write a checkpoint, and delete the partition's earlier ones once it is acknowledged."""
        superseded = set(self._keys[partition])
        written = await self._write(partition, str(partition), checkpoint)
        self._keys[partition] = self._keys[partition] - superseded | written
        for key in superseded:
            await self._send(partition, key, None)

    async def save_snapshot(self, target: int, name: str, snapshot: Checkpoint) -> None:
        """Write a state snapshot for a target partition, and wait until it is acknowledged."""
        await self._write(target, f"parcel/{name}", snapshot)

    async def load_snapshots(self, target: int, names: Collection[str]) -> dict[str, bytes | None]:
        """Return each named state snapshot, still encoded, or None for one that is missing."""
        records = await self._read({target % self._topic_partitions}) if names else {}
        return {name: self._furthest(self._under(f"parcel/{name}", records), records) for name in names}

    async def delete_snapshots(self, target: int, names: Collection[str]) -> None:
        records = await self._read({target % self._topic_partitions})
        for name in names:
            for key in self._under(f"parcel/{name}", records):
                await self._send(target, key, None)

    def _under(self, folder: str, records: Mapping[str, bytes]) -> set[str]:
        return {key for key in records if key.startswith(f"{self._prefix}/{folder}/")}

    async def _write(self, partition: int, folder: str, checkpoint: Checkpoint) -> set[str]:
        """Write a checkpoint in parts, wait until they are acknowledged, and return their keys."""
        data = await asyncio.to_thread(checkpoint.encode)
        starts = range(0, len(data), _PART_BYTES)
        name = f"{self._prefix}/{folder}/{checkpoint.offset}-{secrets.token_hex(4)}"
        parts = {f"{name}/{i}/{len(starts)}": data[start : start + _PART_BYTES] for i, start in enumerate(starts)}
        await self._producer.acknowledged(*[await self._send(partition, key, part) for key, part in parts.items()])
        return set(parts)

    async def _send(self, partition: int, key: str, value: bytes | None) -> Receipt:
        return await self._producer.send(self._topic, key, value, partition % self._topic_partitions)

    async def _read(self, topic_partitions: set[int]) -> dict[str, bytes]:
        """Return the value of each key on these partitions of the checkpoints topic that has not been deleted."""
        live: dict[str, bytes] = {}
        async with open_consumer(self._cluster, self._topic, fetch_max_wait_ms=50) as consumer:
            async for batch in consumer.read(await consumer.watermarks(topic_partitions)):
                for record in batch:
                    key = (record.key or b"").decode(errors="replace")
                    if record.value is None:
                        live.pop(key, None)
                    else:
                        live[key] = record.value
        return live

    def _furthest(self, keys: set[str], records: Mapping[str, bytes]) -> bytes | None:
        """Join the parts of the whole checkpoint with the highest offset among these keys."""
        # Of two at one offset, the one written later comes first.
        first_parts = filter(None, (_FIRST_PART.fullmatch(key) for key in reversed(list(records)) if key in keys))
        for first in sorted(first_parts, key=lambda match: int(match[1]), reverse=True):
            name, count = first[0].rsplit("/", 2)[0], int(first[2])
            parts = [f"{name}/{index}/{count}" for index in range(count)]
            if keys.issuperset(parts):
                return b"".join(records[part] for part in parts)
        return None
