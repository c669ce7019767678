"""Deribit's public JSON-RPC interface (https://docs.deribit.com), all over one WebSocket.

Premiums stay as quoted. Times are in milliseconds, and a side without orders has a price of 0 or null.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import Any, TypeVar

import msgspec
import numpy as np
from websockets.asyncio.client import ClientConnection

from despd_stream.market.products import BUILT_IN, ProductTable
from despd_stream.market.symbols import Contract, deribit_root, parse_symbol
from despd_stream.market.venues import DERIBIT
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.live.connections import ask_for_settlements, open_socket, read, split_url
from despd_stream.sources.live.deribit_messages import (
    BestPrices,
    BookSummary,
    DeliveryPrices,
    IndexPrice,
    Instrument,
    Locks,
    PlatformState,
    RpcError,
    RpcMessage,
)
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.quote_cache import ROW
from despd_stream.sources.live.source import CutOffError, RefusedError

log = logging.getLogger(__name__)

URL = "wss://www.deribit.com/ws/api/v2"

_NS_PER_MILLISECOND = 10**6
# The shortest that Deribit allows.
_HEARTBEAT_SECONDS = 10
_REPLY_SECONDS = 30.0
# Subscribing is limited to 3.3 calls a second, after a burst of ten, and to 500 channels a call.
_CHANNELS_PER_CALL = 400
_SUBSCRIBE_SECONDS = 0.35
_SUBSCRIBE_BURST = 8
_UPKEEP_SECONDS = 0.5
_RELIST_SECONDS = 300.0
_MAINTENANCE = "maintenance"
_UNKNOWN_METHOD = -32601
_BAD_ARGUMENT = (-32602, 10020, 11050)
# The daily `settlement` lasts seconds and leaves the book in place, so it is in neither.
_OPEN_STATES = {"open", "started"}
_SHUT_STATES = {"locked", "halted", "inactive", "deactivated", "delivered", "closed", "terminated", "archivized"}

T = TypeVar("T")


class _CallError(CutOffError):
    """Deribit answered a call with an error, or with something unreadable."""

    def __init__(self, method: str, failure: RpcError) -> None:
        super().__init__(f"{method} was answered with error {failure.code} ({failure.message:.100})")
        self.code = failure.code


_read_message = msgspec.json.Decoder(RpcMessage).decode
_read_quote = msgspec.json.Decoder(BestPrices).decode


class Deribit:
    """The live source for Deribit's options on the given coins."""

    name = "Deribit"
    silence_seconds = 1.5 * _HEARTBEAT_SECONDS

    def __init__(self, coins: Sequence[str], products: ProductTable, url: str | None = None) -> None:
        self._url = split_url(URL if url is None else url, ("ws", "wss"), "--url", URL).geturl()
        self._roots = list(dict.fromkeys(map(deribit_root, coins)))
        for root in self._roots:
            if products.venue(root) is not DERIBIT:
                known = ", ".join(_coin(each.root) for each in BUILT_IN.values() if each.venue is DERIBIT)
                raise RefusedError(f"{_coin(root)} is not among Deribit's options; choose from {known}")

    async def run(self, intake: Intake) -> None:
        async with open_socket(self._url, not intake.was_whole) as socket, asyncio.TaskGroup() as tasks:
            session = _DeribitSession(socket, intake, self._roots)
            tasks.create_task(read(socket, intake, session.translate))
            tasks.create_task(session.answer_tests())
            await session.begin()
            tasks.create_task(ask_for_settlements(intake, session.settle))
            await session.keep_up()


class _DeribitSession:
    """One connection: its calls, its subscriptions and the state of its instruments."""

    def __init__(self, socket: ClientConnection, intake: Intake, roots: list[str]) -> None:
        self._socket = socket
        self._intake = intake
        self._roots = roots
        self._indices = {f"deribit_price_index.{_index(root)}": root for root in roots}
        self._numbers = count(1)
        self._replies: dict[int | str | None, asyncio.Future[RpcMessage]] = {}
        self._is_tested = asyncio.Event()
        self._next_subscription = 0.0
        self._contracts: dict[str, Contract] = {}
        self._slots: dict[str, int] = {}
        """Of the instruments that are subscribed to."""
        self._prices: dict[str, tuple[float, float]] = {}
        self._shut: set[str] = set()
        """Instruments that cannot be traded, locked indices, and `_MAINTENANCE` while that lasts."""
        self._refused: set[str] = set()
        """Instruments whose channel Deribit has refused. They are asked for again when the list is next read."""

    async def begin(self) -> None:
        """Subscribe to everything that is wanted, and gather the first book."""
        await self._call("public/set_heartbeat", object, interval=_HEARTBEAT_SECONDS)
        await self._list()
        states = [f"instrument.state.option.{currency}" for currency in self._currencies()]
        await self._subscribe([*self._indices, *states])
        with suppress(_CallError):
            await self._subscribe(["platform_state"])
        with suppress(_CallError):
            # That channel tells only of changes, so the locks that are already in force must be asked for.
            locks = await self._call("public/status", Locks)
            self._shut.update(map(_index, self._roots) if locks.locked in (True, "true") else locks.locked_indices)
        if self._intake.max_days is None:
            await self._add(list(self._contracts))
        else:
            await self._add(self._wanted(await self._call("public/get_time", int) * _NS_PER_MILLISECOND))
        if self._refused and not self._slots:
            raise CutOffError("every subscription to quotes was refused")
        self._intake.whole()

    async def keep_up(self) -> None:
        """Follow new listings and drop expired ones. Read the list again now and then, as a notice may be missed."""
        listed_at = time.monotonic()
        while True:
            await asyncio.sleep(_UPKEEP_SECONDS)
            if time.monotonic() - listed_at >= _RELIST_SECONDS:
                await self._list()
                self._refused.clear()
                listed_at = time.monotonic()
            if not (now := self._intake.clock.ts):
                continue
            if new := [name for name in self._wanted(now) if name not in self._slots and name not in self._refused]:
                with self._intake.gathering():
                    await self._add(new)
            await self._drop_expired(now)

    async def settle(self, maturity: Maturity) -> None:
        """Ask for a maturity's delivery price."""
        root, expiry = maturity
        with suppress(_CallError):
            deliveries = await self._call(
                "public/get_delivery_prices", DeliveryPrices, index_name=_index(root), count=10
            )
            for delivery in deliveries.data:
                if delivery.date == expiry:
                    self._intake.settle(maturity, delivery.delivery_price)

    async def answer_tests(self) -> None:
        """Answer each test request, since Deribit closes a connection that does not."""
        while await self._is_tested.wait():
            self._is_tested.clear()
            await self._send(next(self._numbers), "public/test", {})

    def translate(self, text: bytes) -> None:
        """Pass a notification to the intake, or a reply to the call that waits for it."""
        message = _read_message(text)
        if message.params is None:
            if (reply := self._replies.get(message.id)) and not reply.done():
                reply.set_result(message)
            elif message.id is None:
                raise ValueError("it is neither a notification nor a reply")
            return
        channel, data = message.params.channel, message.params.data
        if channel.startswith("quote."):
            quote, name = _read_quote(data), channel[6:]
            if name in self._slots:
                self._prices[name] = quote.best_bid_price or 0.0, quote.best_ask_price or 0.0
                self._intake.quote(self._slots[name], quote.timestamp * _NS_PER_MILLISECOND, *self._standing(name))
        elif channel in self._indices:
            level = msgspec.json.decode(data, type=IndexPrice)
            self._intake.level(self._indices[channel], level.timestamp * _NS_PER_MILLISECOND, level.price)
        elif channel.startswith("instrument.state."):
            self._note(msgspec.json.decode(data, type=Instrument))
        elif channel == "platform_state":
            self._note_platform(msgspec.json.decode(data, type=PlatformState))
        elif message.params.type == "test_request":
            self._is_tested.set()

    async def _list(self) -> None:
        """Read the list of instruments. On the first connection, refuse a coin that has none."""
        for currency in self._currencies():
            try:
                listed = await self._call("public/get_instruments", list[msgspec.Raw], currency=currency, kind="option")
            except _CallError as error:
                if error.code not in _BAD_ARGUMENT:
                    raise
                listed = []
            for each in listed:
                try:
                    instrument = msgspec.json.decode(each, type=Instrument)
                    instrument.state = (instrument.state or "open") if instrument.is_active else "inactive"
                    self._note(instrument)
                except ValueError as error:
                    self._intake.unreadable(error)
        missing = set(self._roots) - {contract.root for contract in self._contracts.values()}
        if missing and not self._intake.was_whole:
            raise RefusedError(f"Deribit lists no options on {_coin(min(missing))}")

    def _note(self, instrument: Instrument) -> None:
        """Remember an instrument of one of our roots, and whether it can be traded."""
        name = instrument.instrument_name
        if (contract := parse_symbol(name)).root in self._roots:
            self._intake.slot(contract)
            self._contracts[name] = contract
            if instrument.state in _OPEN_STATES | _SHUT_STATES:
                self._set_shut(name, instrument.state in _SHUT_STATES, [name])

    def _note_platform(self, state: PlatformState) -> None:
        """Withdraw the affected quotes during a lock or maintenance at Deribit, and restore them afterwards."""
        if state.maintenance is not None:
            self._set_shut(_MAINTENANCE, state.maintenance, list(self._contracts))
            log.warning(
                "Deribit's maintenance has %s.", "begun, so all quotes are withdrawn" if state.maintenance else "ended"
            )
        if state.price_index:
            names = [name for name, contract in self._contracts.items() if _index(contract.root) == state.price_index]
            self._set_shut(state.price_index, state.locked, names)

    def _set_shut(self, what: str, is_shut: bool, names: list[str]) -> None:
        """Withdraw the named instruments' quotes when something stops trading, and restore them when it resumes."""
        if is_shut != (what in self._shut):
            self._shut ^= {what}
            self._intake.digest()
            for name in names:
                if name in self._prices and self._intake.clock.ts:
                    self._intake.quote(self._slots[name], self._intake.clock.ts, *self._standing(name))

    def _standing(self, name: str) -> tuple[float, float]:
        """Return an instrument's bid and ask, or zeros while it cannot be traded."""
        if self._shut and self._shut & {name, _index(self._contracts[name].root), _MAINTENANCE}:
            return 0.0, 0.0
        return self._prices[name]

    def _wanted(self, now: int) -> list[str]:
        maturities = {contract[:2] for contract in self._contracts.values()}
        wanted = {maturity for maturity in maturities if self._intake.wants(maturity, now)}
        return [name for name, contract in self._contracts.items() if contract[:2] in wanted]

    async def _add(self, names: list[str]) -> None:
        """Subscribe to instruments and then fetch their prices. In that order, no change falls between the two."""
        self._slots |= {name: self._intake.slot(self._contracts[name]) for name in names}
        for channel in await self._subscribe([f"quote.{name}" for name in names]):
            # Without its channel, a price from the snapshot would stand for the whole connection.
            name = channel.removeprefix("quote.")
            self._refused.add(name)
            self._prices.pop(name, None)
            del self._slots[name]
        for currency in self._currencies():
            try:
                method = "public/get_book_summary_by_currency"
                self._fill(await self._call(method, list[msgspec.Raw], currency=currency, kind="option"))
            except _CallError as error:
                if error.code != _UNKNOWN_METHOD:
                    raise
                await asyncio.sleep(_UPKEEP_SECONDS)

    def _fill(self, summaries: list[msgspec.Raw]) -> None:
        self._intake.digest()
        rows = []
        for each in summaries:
            try:
                summary = msgspec.json.decode(each, type=BookSummary)
                ts = (summary.creation_timestamp or 0) * _NS_PER_MILLISECOND or self._intake.clock.ts
                if (name := summary.instrument_name) in self._slots and name not in self._prices:
                    self._prices[name] = summary.bid_price or 0.0, summary.ask_price or 0.0
                    rows.append((np.int64(ts), self._slots[name], *self._standing(name)))
            except (ValueError, OverflowError) as error:
                self._intake.unreadable(error)
        self._intake.fill(np.array(rows, ROW))

    async def _drop_expired(self, now: int) -> None:
        listing = self._intake.cache.listing
        expired = [name for name, contract in self._contracts.items() if listing(contract[:2]).last_trading <= now]
        channels = [f"quote.{name}" for name in expired if self._slots.pop(name, None) is not None]
        for name in expired:
            del self._contracts[name]
            self._prices.pop(name, None)
            self._shut.discard(name)
        with suppress(_CallError):
            await self._change_channels("public/unsubscribe", channels)

    async def _subscribe(self, channels: list[str]) -> set[str]:
        """Subscribe to channels. Warn of those that Deribit's reply leaves out, and return them."""
        if refused := set(channels) - await self._change_channels("public/subscribe", channels):
            more = f" and {len(refused) - 1:,} more" if len(refused) > 1 else ""
            log.warning("Deribit refused the channel %s%s, so that data is left out.", min(refused), more)
        return refused

    async def _change_channels(self, method: str, channels: list[str]) -> set[str]:
        """Subscribe or unsubscribe within Deribit's rate limit, and return the channels that it accepted."""
        accepted: set[str] = set()
        for start in range(0, len(channels), _CHANNELS_PER_CALL):
            earliest = time.monotonic() - _SUBSCRIBE_BURST * _SUBSCRIBE_SECONDS
            self._next_subscription = max(self._next_subscription, earliest) + _SUBSCRIBE_SECONDS
            await asyncio.sleep(self._next_subscription - time.monotonic())
            accepted.update(await self._call(method, list[str], channels=channels[start : start + _CHANNELS_PER_CALL]))
        return accepted

    async def _call(self, method: str, shape: type[T], **parameters: Any) -> T:
        """Call a method, and return its result decoded as `shape`."""
        number = next(self._numbers)
        self._replies[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(_REPLY_SECONDS):
                await self._send(number, method, parameters)
                reply = await self._replies[number]
            if reply.error:
                raise _CallError(method, reply.error)
            return msgspec.json.decode(reply.result, type=shape)
        except TimeoutError:
            raise CutOffError(f"{method} had no reply within {_REPLY_SECONDS:g} s") from None
        except ValueError as error:
            self._intake.unreadable(error)
            raise _CallError(method, RpcError(message="the reply is unreadable")) from None
        finally:
            del self._replies[number]

    async def _send(self, number: int, method: str, parameters: dict[str, Any]) -> None:
        request = {"jsonrpc": "2.0", "id": number, "method": method, "params": parameters}
        await self._socket.send(msgspec.json.encode(request), text=True)

    def _currencies(self) -> list[str]:
        return sorted({_coin(root).rpartition("_")[2] for root in self._roots})


def _coin(root: str) -> str:
    return root.removesuffix(".DERIBIT")


def _index(root: str) -> str:
    return root.lower() if "_" in root else f"{_coin(root).lower()}_usd"
