"""Sends results to the results topic and the ledger, and refused input to the dead-letter topic."""

import json
import logging
import time
from collections.abc import Iterable
from functools import partial

from despd_stream.market.calendar import to_ns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.published import result_key
from despd_stream.messages.results import DensityResult, NoFitResult, Result
from despd_stream.messages.results.base import MaturityResult
from despd_stream.pipeline.engine import Output
from despd_stream.service.context import Context
from despd_stream.service.dead_letters import PAYLOAD_BYTES, DeadLetter
from despd_stream.service.kafka.producer import Producer, Receipt
from despd_stream.service.ledger import Ledger
from despd_stream.service.partitions.ownership import Ownership

log = logging.getLogger(__name__)

# Kafka's default limit is 1 MiB, with the key and the batch's own header.
_RESULT_BYTES = 1_000_000
_CAUSE_CHARACTERS = 500


class Publisher:
    """The pipeline's output to Kafka, through one producer."""

    def __init__(self, context: Context, producer: Producer, ownership: Ownership) -> None:
        self._topics = context.settings.kafka
        self._metrics = context.metrics
        self._result_cache = context.result_cache
        self._producer = producer
        self._ownership = ownership
        self.ledger = Ledger(context.cluster, producer, context.settings.redis.past_densities)

    async def sink(self, output: Output) -> None:
        """Publish one maturity's results, unless another partition owns the maturity."""
        maturity = maturity_key(*output.maturity)
        # A few stray ticks give nothing but `no_fit`, so they cannot take a maturity from its real stream.
        if not all(isinstance(result, NoFitResult) for result in output.results):
            await self._ownership.claim(maturity, output.partition)
        if self._ownership.owning_partition(maturity) not in (None, output.partition):
            return
        for result in output.results:
            if not isinstance(result, DensityResult):
                await self.publish(result)
            elif receipt := await self.publish(_degrade_if_split(result, self._ownership.stray_partitions(maturity))):
                receipt.add_done_callback(partial(self._time_delivery, output.received))

    async def publish(self, result: Result) -> Receipt | None:
        """Send a result to the results topic and the ledger.

        A result that cannot be encoded, or is too large for a record, would fail again after every restart. So it is
        reported, a maturity's result is replaced by a `no_fit`, and None is returned.
        """
        try:
            data = result.model_dump_json().encode()
            if len(data) > _RESULT_BYTES:
                raise ValueError(f"it has {len(data):,} bytes, which is too many for a Kafka record")
        except Exception as error:
            self._metrics.failed(result_key(result), "message", error)
            if isinstance(result, MaturityResult):
                await self.publish(_no_fit_in_place_of(result, error))
            return None
        self._result_cache.add(result, data)
        receipt = await self._producer.send(self._topics.results_topic, result_key(result), data)
        await self.ledger.record(result, data)
        self._metrics.published(result)
        return receipt

    async def dead_letter(self, partition: int, refused: DeadLetter) -> None:
        """Write a dead letter for input that was refused on a partition, and count and log it."""
        record, code, reason, payload, count = refused
        key = None if record is None or record.key is None else record.key[:200].decode(errors="backslashreplace")
        source = {"topic": self._topics.quotes_topic, "partition": partition, "offset": record and record.offset}
        fields = {
            "v": 1,
            "code": code,
            "reason": reason,
            **source,
            "count": count,
            "payload": payload[:PAYLOAD_BYTES].decode(errors="backslashreplace"),
            "truncated": len(payload) > PAYLOAD_BYTES,
        }
        await self._producer.send(self._topics.dead_letters_topic, key, json.dumps(fields).encode())
        self._metrics.rejects.labels(code).inc(count)
        log.warning(
            "refused some input, and sent it to the dead-letter topic", extra={"code": code, "reason": reason, **source}
        )

    async def acknowledged(self, maturities: Iterable[str]) -> None:
        """Write these maturities' newest fits to the ledger, and wait until Kafka holds all that has been sent."""
        await self.ledger.flush(maturities)
        await self._producer.acknowledged()

    def _time_delivery(self, received: float, receipt: Receipt) -> None:
        if not receipt.cancelled() and receipt.exception() is None:
            self._metrics.tick_to_publish.observe(time.monotonic() - received)


def _no_fit_in_place_of(result: MaturityResult, error: Exception) -> NoFitResult:
    """Return the `no_fit` that tells users of a result that could not be published."""
    key, cause = maturity_key(result.root, result.expiry), ascii(error)[:_CAUSE_CHARACTERS]
    return NoFitResult(
        id=f"no_fit:{key}:{to_ns(result.as_of)}:message",
        as_of=result.as_of,
        root=result.root,
        expiry=result.expiry,
        reason=f"a result could not be published because of an internal error: {cause}",
    )


def _degrade_if_split(density: DensityResult, strays: list[int]) -> DensityResult:
    """Mark a density as degraded if its maturity's ticks also arrive on other partitions."""
    if not strays:
        return density
    warning = f"the book may be incomplete: ticks of this maturity also arrive on partitions {strays} and are refused"
    return density.model_copy(update={"status": "degraded", "warnings": [*density.warnings, warning]})
