"""Key ownership: the instances agree on which partition of the quotes topic owns each maturity.

Producers hash keys in different ways, or send none, so the partition cannot be worked out from the key. Instead a
partition writes a claim to the ledger (`home/MATURITY/PARTITION`) before it publishes for a maturity, and the first
claim holds. Ticks on any other partition are *strays*. That partition writes a later claim, which tells the owner that
its book is incomplete.
"""

import asyncio
import re
import time
from collections.abc import Collection, Iterable, Mapping

from aiokafka.partitioner import DefaultPartitioner

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.consumer import Consumer, Record
from despd_stream.service.kafka.producer import Producer, Receipt
from despd_stream.service.partitions.migration_records import OWNERSHIP_PREFIX, MigrationRecords

_KEY = re.compile(rf"{OWNERSHIP_PREFIX}([^/]+)/(\d+)")
_CLAIM = b'{"v":1}'
_HEAD_START_SECONDS = 0.5
_REPORT_SECONDS = 10
_MEMORY_SECONDS = 300


class Ownership:
    """Follows the claims in the ledger, and writes those of this instance's partitions."""

    def __init__(self, cluster: Cluster, producer: Producer, ledger: Consumer, partitions: int) -> None:
        self.migrations = MigrationRecords(cluster.settings.ledger_topic, producer)
        self._cluster = cluster
        self._producer = producer
        self._ledger = ledger
        self._partitions = list(range(partitions))
        # For each maturity, when each partition last claimed it, in the order of their first claims.
        self._claims: dict[str, dict[int, float]] = {}
        self._strays: set[tuple[str, int]] = set()
        # Books that were started while their maturity had no owner. They are strays if another partition gets it.
        self._unowned: set[tuple[str, int]] = set()
        self._unused_since: dict[tuple[str, int], float] = {}
        self._next_offset = 0
        self._advanced = asyncio.Condition()

    async def load(self) -> None:
        """Read the ledger from its start to its present end."""
        async for batch in self._ledger.read(await self._ledger.watermarks([0])):
            await self._apply(batch)

    async def follow(self) -> None:
        """Read the ledger from there on, until cancelled."""
        while True:
            await self._apply(await self._ledger.poll())

    async def catch_up(self) -> None:
        """Wait until `follow` has read all that the ledger holds now."""
        end = (await self._ledger.watermarks([0]))[0].stop
        async with self._cluster.deadline("reading the ledger"), self._advanced:
            while await self._ledger.position(0) < end:
                await self._advanced.wait()

    def owning_partition(self, maturity: str) -> int | None:
        """Return the partition with the first claim to the maturity, or None if there is no claim."""
        return next(iter(self._claims.get(maturity, ())), None)

    def stray_partitions(self, maturity: str) -> list[int]:
        """Return the other partitions on which the maturity's ticks have arrived in the last five minutes."""
        others = list(self._claims.get(maturity, {}).items())[1:]
        return [partition for partition, when in others if time.time() - when < _MEMORY_SECONDS]

    def admit(self, maturity: str, partition: int) -> str | None:
        """Return the `refusal` of ticks that would start a book, and remember to report them if they are strays."""
        if reason := self.refusal(maturity, partition):
            self._strays.add((maturity, partition))
        elif self.owning_partition(maturity) is None:
            self._unowned.add((maturity, partition))
        return reason

    def losing_partitions(self) -> set[int]:
        """Return the partitions that started a book of a maturity which another partition has since come to own."""
        return {partition for maturity, partition in self._unowned if self.refusal(maturity, partition)}

    def refusal(self, maturity: str, partition: int) -> str | None:
        """Return the reason why the partition may not hold the maturity, or None if it may."""
        owner = self.owning_partition(maturity)
        if owner is None or owner == partition:
            return None
        return (
            f"{maturity} arrived on partition {partition}, but its book is on partition {owner}: "
            "give every producer the same key and partitioner (murmur2)"
        )

    async def claim(self, maturity: str, partition: int) -> None:
        """Claim the maturity if it has no owner. Return once it has one, be that this partition or another."""
        if self.owning_partition(maturity) is not None:
            return
        if partition != DefaultPartitioner()(maturity.encode(), self._partitions, self._partitions):
            # Where two partitions start together, the one that Kafka's own hash chooses should win.
            await asyncio.sleep(_HEAD_START_SECONDS)
            await self.catch_up()
            if self.owning_partition(maturity) is not None:
                return
        await self.read_back(await self._producer.send(*self._address(maturity, partition), _CLAIM, partition=0))

    async def transfer(self, maturity: str, partition: int) -> Receipt:
        """Make a partition the owner. The old owner's claim is deleted last, so that no third owns it in between."""
        others = [other for other in self._claims.get(maturity, ()) if other != partition]
        receipt = await self._producer.send(*self._address(maturity, partition), _CLAIM, partition=0)
        for other in reversed(others):
            receipt = await self._producer.send(*self._address(maturity, other), None, partition=0)
        return receipt

    def note_refused(self, maturity: str, partition: int) -> None:
        """Note that a book has become a dead letter. It is reported as a stray unless its partition was the owner.

        A book that goes in any other way, as in a migration or a rebalance, has lost no ticks and is not reported.
        """
        self._strays |= self._unowned & {(maturity, partition)}

    async def read_back(self, receipt: Receipt) -> None:
        """Wait until a record that was sent to the ledger has been read back from it."""
        await self._producer.acknowledged(receipt)
        async with self._cluster.deadline("claiming a maturity"), self._advanced:
            await self._advanced.wait_for(lambda: self._next_offset > receipt.result().offset)

    async def maintain_claims(self, held: Mapping[int, Collection[str]]) -> None:
        """Report stray ticks, and withdraw this instance's claims to maturities that it has long stopped holding."""
        strays, self._strays = self._strays, set()
        self._unowned = {
            (maturity, partition)
            for maturity, partition in self._unowned
            if self.owning_partition(maturity) != partition and maturity in held.get(partition, ())
        }
        for maturity, partition in strays:
            if time.time() - self._claims.get(maturity, {}).get(partition, 0) > _REPORT_SECONDS:
                await self._producer.send(*self._address(maturity, partition), _CLAIM, partition=0)
        now = time.monotonic()
        self._unused_since = {
            (maturity, partition): self._unused_since.get((maturity, partition), now)
            for maturity, claims in self._claims.items()
            for partition in claims
            if partition in held and maturity not in held[partition] and (maturity, partition) not in strays
        }
        for claim, since in self._unused_since.items():
            if now - since > _MEMORY_SECONDS:
                await self._producer.send(*self._address(*claim), None, partition=0)

    def _address(self, maturity: str, partition: int) -> tuple[str, str]:
        return self._cluster.settings.ledger_topic, f"{OWNERSHIP_PREFIX}{maturity}/{partition}"

    async def _apply(self, records: Iterable[Record]) -> None:
        """Take in the claims and migration records among these records of the ledger, and wake whoever waits."""
        for record in records:
            self._next_offset = record.offset + 1
            self.migrations.apply(record)
            if key := _KEY.fullmatch((record.key or b"").decode(errors="replace")):
                claims = self._claims.setdefault(key[1], {})
                if record.value is not None:
                    claims[int(key[2])] = record.timestamp / 1000
                    continue
                claims.pop(int(key[2]), None)
                if not claims:
                    del self._claims[key[1]]
        async with self._advanced:
            self._advanced.notify_all()
