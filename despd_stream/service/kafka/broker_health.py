"""Finds the brokers that do not answer, and keeps every client away from them.

aiokafka gets over a dead broker at once. But it picks brokers at random, and waits out a timeout for each request that
it sends to a silent one. So the monitor asks each broker a cheap question every second, and makes a broker that does
not answer look dead: the clients' connections to it are closed, and new ones fail at once.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from aiokafka.errors import KafkaConnectionError

from despd_stream.service.kafka.aiokafka_internals import (
    BrokerAddress,
    BrokerConnection,
    KafkaClient,
    avoid_silent_brokers,
    disconnect,
)

log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
# Silence is counted in steps, so that a pause of this process is not blamed on the brokers.
_SILENCE_STEPS = 6
# Clients may go on looking for a broker for a while after the cluster has stopped listing it.
_UNLISTED_SECONDS = 60
_SILENT = "no answer"
_EMPTY = "it lists no brokers"


class BrokerHealthMonitor:
    """Probes the brokers while it is `protecting` any client, and remembers their addresses in between."""

    def __init__(self, seeds: Sequence[BrokerAddress], options: Mapping[str, Any], silence_seconds: float) -> None:
        self.faults: dict[BrokerAddress, str] = {}
        """The brokers that do not answer, each with the cause."""
        self._seeds = seeds
        self._options = options
        self.silence_seconds = silence_seconds
        self._listed: dict[BrokerAddress, float] = {}
        self._answering: set[BrokerAddress] = set()
        self._reported: set[BrokerAddress] = set()
        self._given_up: set[BrokerAddress] = set()
        self._probes: dict[BrokerAddress, asyncio.Task[None]] = {}
        self._clients: list[KafkaClient] = []
        self._connecting: defaultdict[BrokerAddress, set[asyncio.Timeout]] = defaultdict(set)
        self._news = asyncio.Event()

    @contextmanager
    def protecting(self, client: KafkaClient) -> Iterator[None]:
        """Keep a client that has not yet started away from brokers that do not answer."""
        avoid_silent_brokers(client, self, self._options["request_timeout_ms"])
        if not self._clients:
            self._news, self.faults = asyncio.Event(), {}
            self._watch([*self._seeds, *self._listed])
        self._clients.append(client)
        try:
            yield
        finally:
            self._clients.remove(client)
            if not self._clients:
                self._unwatch(list(self._probes))

    async def healthy_broker(self) -> BrokerAddress:
        """Wait for a broker that answers. If none does, raise KafkaConnectionError with the cause for each."""
        while not self._answering:
            if self._given_up >= self._probes.keys():
                raise KafkaConnectionError(self.causes())
            await self._news.wait()
        return next(address for address in self._probes if address in self._answering)

    def causes(self) -> str:
        """Say which brokers do not answer and why, or return an empty string."""
        protocol = self._options["security_protocol"]
        return ", ".join(f"{address} over {protocol} ({cause})" for address, cause in self.faults.items())

    @asynccontextmanager
    async def until_silent(self, address: BrokerAddress) -> AsyncIterator[None]:
        """Interrupt the block with TimeoutError as soon as the broker is found not to answer."""
        async with asyncio.timeout(None) as timeout:
            self._connecting[address].add(timeout)
            try:
                yield
            finally:
                self._connecting[address].discard(timeout)

    def _watch(self, addresses: Sequence[BrokerAddress]) -> None:
        for address in addresses:
            if address not in self._probes:
                self._probes[address] = asyncio.create_task(self._probe(address))

    def _unwatch(self, addresses: Sequence[BrokerAddress]) -> None:
        for address in addresses:
            self._probes.pop(address).cancel()
            self._answering.discard(address)
            self._given_up.discard(address)

    async def _probe(self, address: BrokerAddress) -> None:
        """Ask one broker for the list of brokers once a second, reconnecting as needed, until cancelled."""
        while True:
            has_answered = False
            try:
                with self._expecting(address):
                    connection = await BrokerConnection.open(address, self._options)
                try:
                    while True:
                        with self._expecting(address):
                            brokers = await connection.list_brokers()
                        if not brokers:
                            raise ConnectionError(_EMPTY)
                        has_answered = True
                        self._note_answer(address, brokers)
                        await asyncio.sleep(_ROUND_SECONDS)
                finally:
                    connection.close()
            except Exception as error:
                # Brokers close connections for ordinary reasons too, so only the failure of a new connection counts.
                if not has_answered:
                    self._given_up.add(address)
                    self._note_fault(address, self._explain(error))
                    await asyncio.sleep(_ROUND_SECONDS)

    @contextmanager
    def _expecting(self, address: BrokerAddress) -> Iterator[None]:
        """Note the broker as silent if the block takes longer than `silence_seconds`."""

        async def count() -> None:
            for _ in range(_SILENCE_STEPS):
                await asyncio.sleep(self.silence_seconds / _SILENCE_STEPS)
            self._note_fault(address, _SILENT)

        counting = asyncio.create_task(count())
        try:
            yield
        finally:
            counting.cancel()

    def _explain(self, error: Exception) -> str:
        # aiokafka takes a token's refusal for success. The broker then closes the connection or gives an empty answer.
        if self._options["sasl_mechanism"] == "OAUTHBEARER" and str(error).endswith((" closed", _EMPTY)):
            return "it seems to refuse the token"
        return str(error) or _SILENT

    def _note_answer(self, address: BrokerAddress, brokers: Sequence[BrokerAddress]) -> None:
        """Mark a broker as healthy, probe the brokers that it lists, and forget those long unlisted."""
        self.faults.pop(address, None)
        if address in self._reported:
            self._reported.remove(address)
            log.info(f"the Kafka broker at {address} answers again")
        self._answering.add(address)
        self._given_up.discard(address)
        now = time.monotonic()
        self._listed |= dict.fromkeys(brokers, now)
        self._watch(brokers)
        for gone in [each for each, when in self._listed.items() if now - when > _UNLISTED_SECONDS]:
            del self._listed[gone]
            if gone not in self._seeds:
                self._unwatch([gone])
                self.faults.pop(gone, None)
        self._announce()

    def _note_fault(self, address: BrokerAddress, cause: str) -> None:
        """Mark a broker as not answering, and fail every request and connection that waits for it."""
        self._answering.discard(address)
        # If no broker is left, a failing request will report the causes.
        if self._answering and address not in self._reported:
            self._reported.add(address)
            log.warning(f"going on without the Kafka broker at {address} ({cause})", extra={"broker": str(address)})
        self.faults[address] = cause
        for timeout in self._connecting.pop(address, ()):
            timeout.reschedule(0)
        for client in self._clients:
            disconnect(client, address)
        self._announce()

    def _announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()
