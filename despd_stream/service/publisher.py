"""The pipeline's way out: results to the results topic and the ledger, and refused input to the dead letters."""

import json
import logging
import time
from collections.abc import Iterable
from functools import partial

from despd_stream.messages.events import maturity_key
from despd_stream.messages.keys import result_key
from despd_stream.messages.results import DensityResult, NoFitResult, Result
from despd_stream.pipeline.runner import Output
from despd_stream.service.context import Context
from despd_stream.service.dead_letters import PAYLOAD_BYTES, DeadLetter
from despd_stream.service.kafka.producer import Producer, Receipt
from despd_stream.service.ledger import Ledger
from despd_stream.service.partitions.ownership import Ownership

log = logging.getLogger(__name__)


class Publisher:
    def __init__(self, context: Context, producer: Producer, ownership: Ownership) -> None:
        self._topics = context.settings.kafka
        self._metrics = context.metrics
        self._result_cache = context.result_cache
        self._producer = producer
        self._ownership = ownership
        rules = [rule.name for rule in context.rulebook.rules]
        self._ledger = Ledger(context.cluster, producer, rules, context.settings.redis.past_densities)

    async def sink(self, output: Output) -> None:
        """Publish one maturity's results, unless its home is another partition."""
        maturity = maturity_key(*output.maturity)
        # A few stray ticks give nothing but `no_fit`, so they cannot take a maturity from its real stream.
        if not all(isinstance(result, NoFitResult) for result in output.results):
            await self._ownership.claim(maturity, output.partition)
        if self._ownership.home(maturity) not in (None, output.partition):
            return
        for result in output.results:
            if isinstance(result, DensityResult):
                receipt = await self.publish(_doubt_if_split(result, self._ownership.rivals(maturity)))
                receipt.add_done_callback(partial(self._time_delivery, output.received))
            else:
                await self.publish(result)

    async def publish(self, result: Result) -> Receipt:
        data = result.model_dump_json().encode()
        self._result_cache.expect(result, data)
        receipt = await self._producer.send(self._topics.results_topic, result_key(result), data)
        await self._ledger.record(result, data)
        self._metrics.published(result)
        return receipt

    async def dead_letter(self, partition: int, letter: DeadLetter) -> None:
        record, code, reason, payload, count = letter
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
        log.warning("sent input to the dead letters", extra={"code": code, "reason": reason, **source})

    async def acknowledged(self, maturities: Iterable[str]) -> None:
        """Wait until Kafka holds all that was published so far, and the ledger these maturities' newest fits."""
        await self._ledger.flush(maturities)
        await self._producer.acknowledged()

    def _time_delivery(self, received: float, receipt: Receipt) -> None:
        if not receipt.cancelled() and receipt.exception() is None:
            self._metrics.tick_to_publish.observe(time.monotonic() - received)


def _doubt_if_split(density: DensityResult, rivals: list[int]) -> DensityResult:
    if not rivals:
        return density
    warning = f"the book may be incomplete: ticks of this maturity also arrive on partitions {rivals} and are refused"
    return density.model_copy(update={"status": "degraded", "warnings": [*density.warnings, warning]})
