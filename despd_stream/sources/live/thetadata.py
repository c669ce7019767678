"""ThetaData (https://docs.thetadata.us), through a running Theta Terminal, version 3.

Its WebSocket streams each contract that is asked for, with strikes in tenths of a cent. Its REST port gives the listed
contracts with their newest quotes, and the day's closing values. Times are New York's.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from itertools import count
from urllib.parse import SplitResult

import httpx
import msgspec
import numpy as np
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from despd_stream.market.calendar import NEW_YORK, NS_PER_SECOND, to_ns
from despd_stream.market.products import BUILT_IN, ProductTable
from despd_stream.market.symbols import Contract
from despd_stream.market.venues import US
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.live.connections import ask_for_settlements, open_socket, read, split_url
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.quote_cache import ROW
from despd_stream.sources.live.source import CutOffError, RefusedError, us_roots
from despd_stream.sources.live.thetadata_rest import ContractKey, CsvRow, TerminalRest, firm_prices

log = logging.getLogger(__name__)

URL = "ws://127.0.0.1:25520/v1/events"
REST_URL = "http://127.0.0.1:25503"

_STREAM_PORT, _REST_PORT = 25520, 25503
_NS_PER_MILLISECOND = 10**6
_MILLISECONDS_PER_HOUR = 3_600_000
_REQUEST_SECONDS = 60.0
_REPLY_SECONDS = 5.0
_GOODBYE_SECONDS = 2.0
_UPKEEP_SECONDS = 0.5
_RELIST_SECONDS = 15.0
# Options that settle on the opening prints have an index of their own for it.
_OPENING_VALUES = {"SPX": "SET", "RUT": "RLS", "VIX": "VRO", "NDX": "XQO"}
_NO_INDEX = {
    "INVALID_PERMS": "the subscription covers no indices",
    "MAX_STREAMS_REACHED": "the subscription allows no more index streams",
    "ERROR": "the terminal could not start the stream",
}
_INDICES = {product.underlying for product in BUILT_IN.values() if product.venue is US}


class _StreamHeader(msgspec.Struct, gc=False):
    """The type of a message, the state of the terminal, and the answer to a request if the message is one."""

    type: str
    status: str = "CONNECTED"
    response: str = ""
    req_id: int | None = None


class _StreamContract(msgspec.Struct, gc=False):
    """An option or an index, as the stream names it."""

    root: str = ""
    expiration: int = 0
    strike: int = 0
    right: str = ""


class _StreamQuote(msgspec.Struct, gc=False):
    """The best bid and ask, with the exchange's condition code for each."""

    date: int
    ms_of_day: int
    bid: float | None
    ask: float | None
    bid_condition: int = 0
    ask_condition: int = 0


class _StreamTrade(msgspec.Struct, gc=False):
    """A trade. The level of an index comes as one."""

    date: int
    ms_of_day: int
    price: float


class _StreamMessage(msgspec.Struct, gc=False):
    """One message of the stream."""

    header: _StreamHeader
    contract: _StreamContract | None = None
    quote: _StreamQuote | None = None
    trade: _StreamTrade | None = None


_read_message = msgspec.json.Decoder(_StreamMessage, strict=False).decode


class ThetaData:
    """The live source for the options with the given roots. It holds what must outlast a connection."""

    name = "ThetaData"
    # The terminal sends its status every second.
    silence_seconds = 10.0

    def __init__(
        self, roots: Sequence[str], products: ProductTable, url: str | None = None, rest_url: str | None = None
    ) -> None:
        self.roots = us_roots(roots, products)
        self.numbers = count()
        """The terminal needs each request's id to be higher than the last, even over a new connection."""
        self.has_stopped_streams = False
        self.told: set[str] = set()
        given = split_url(URL if url is None else url, ("ws", "wss", "http", "https"), "--url", URL)
        is_stream = given.scheme.startswith("ws")
        stream = given if is_stream else _beside(given, given.scheme.replace("http", "ws"), _REST_PORT, _STREAM_PORT)
        rest = _beside(given, given.scheme.replace("ws", "http"), _STREAM_PORT, _REST_PORT) if is_stream else given
        if rest_url is not None:
            rest = split_url(rest_url, ("http", "https"), "--rest-url", REST_URL)
        self._url = stream._replace(path=stream.path.rstrip("/") or "/v1/events").geturl()
        self._rest_url = rest.geturl().rstrip("/").removesuffix("/v3") + "/v3"

    async def run(self, intake: Intake) -> None:
        async with (
            httpx.AsyncClient(base_url=self._rest_url, timeout=_REQUEST_SECONDS, trust_env=False) as http,
            open_socket(self._url, not intake.was_whole) as socket,
        ):
            session = _ThetaDataSession(self, socket, http, intake)
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(read(socket, intake, session.translate))
                    await session.begin()
                    tasks.create_task(ask_for_settlements(intake, session.settle))
                    await session.keep_up()
            finally:
                if intake.is_stopping:
                    await session.end_streams()

    def tell_once(self, warning: str) -> None:
        if warning not in self.told:
            self.told.add(warning)
            log.warning("%s", warning)


class _ThetaDataSession:
    """One connection to the terminal, and the streams that it has asked for."""

    def __init__(self, vendor: ThetaData, socket: ClientConnection, http: httpx.AsyncClient, intake: Intake) -> None:
        self._vendor = vendor
        self._socket = socket
        self._rest = TerminalRest(http, intake)
        self._intake = intake
        underlyings = {intake.products.get(root).underlying: root for root in vendor.roots}
        self._indices = {name: root for name, root in underlyings.items() if name in _INDICES}
        self._slots: dict[ContractKey, int] = {}
        self._replies: dict[int | None, str | None] = {}
        self._status = "CONNECTED"

    async def begin(self) -> None:
        """Subscribe to the options and their indices, and gather the first book."""
        quotes = await self._rest.snapshot(self._vendor.roots)
        if not self._intake.was_whole:
            for root in set(self._vendor.roots) - {key[0] for key in quotes}:
                # While the market is shut there is no snapshot, even of a root that exists.
                if not await self._rest.expiries(root):
                    raise RefusedError(f"ThetaData lists no options with the root {root}")
        await self._add(quotes)
        replies = await self._request("INDEX", "TRADE", True, [{"root": name} for name in self._indices])
        if "MAX_STREAMS_REACHED" in replies and not self._vendor.has_stopped_streams:
            await self._stop_all_streams()
        for name, reply in zip(self._indices, replies, strict=True):
            if reply in _NO_INDEX:
                warning = f"ThetaData sends no levels of {name}, because {_NO_INDEX[reply]}."
                self._vendor.tell_once(f"{warning} The level that the options imply is used.")
        self._require_link()
        self._intake.whole()

    async def end_streams(self) -> None:
        """Unsubscribe from everything. The terminal would keep the streams, and they count against the plan's limit."""
        # Reading the answers shows that the terminal has seen every request before the connection closes.
        reading = asyncio.create_task(read(self._socket, self._intake, self.translate))
        try:
            with suppress(TimeoutError, ConnectionClosed):
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    await self._request("INDEX", "TRADE", False, [{"root": name} for name in self._indices])
                    await self._request("OPTION", "QUOTE", False, list(map(_named, self._slots)))
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)

    async def keep_up(self) -> None:
        """Look for new listings every few seconds, since the terminal gives no notice of them."""
        clock = self._intake.clock
        listed_at, listed_ts = time.monotonic(), clock.ts
        while True:
            await asyncio.sleep(_UPKEEP_SECONDS)
            if max(time.monotonic() - listed_at, (clock.ts - listed_ts) / NS_PER_SECOND) >= _RELIST_SECONDS:
                await self._drop_expired()
                with self._intake.gathering():
                    await self._add(await self._rest.snapshot(self._vendor.roots))
                listed_at, listed_ts = time.monotonic(), clock.ts

    async def settle(self, maturity: Maturity) -> None:
        """Ask for the closing value that settles a maturity. It is published at about 17:15."""
        product, day = self._intake.products.get(maturity[0]), f"{US.session_on_or_before(maturity[1]):%Y%m%d}"
        symbol = _OPENING_VALUES.get(product.underlying) if product.settlement == "AM" else product.underlying
        path = "/index/history/eod" if product.underlying in _INDICES else "/stock/history/eod"
        try:
            with suppress(CutOffError):
                for row in await self._rest.get(path, symbol=symbol, start_date=day, end_date=day) if symbol else []:
                    if close := float(row["close"]):
                        self._intake.settle(maturity, close)
        except RefusedError:
            self._vendor.tell_once(
                f"ThetaData does not give the close of {symbol}. Enter the settlement with despd settle."
            )
        except (KeyError, TypeError, ValueError):
            self._intake.unreadable(f"the closing value of {symbol} is missing")

    def translate(self, text: bytes) -> None:
        """Pass a quote or an index level to the intake, and note the answers to requests."""
        message = _read_message(text)
        header, contract = message.header, message.contract
        self._status = header.status
        if self._intake.is_whole:
            self._require_link()
        if header.type == "QUOTE":
            if contract is None or (quote := message.quote) is None:
                raise ValueError("a quote has no contract or no prices")
            slot = self._slots.get((contract.root, contract.expiration, contract.strike, contract.right))
            if slot is not None:
                prices = firm_prices(quote.bid or 0.0, quote.ask or 0.0, quote.bid_condition, quote.ask_condition)
                self._intake.quote(slot, _instant(quote.date, quote.ms_of_day), *prices)
        elif header.type == "TRADE" and contract and not contract.strike and (trade := message.trade):
            if contract.root in self._indices:
                self._intake.level(self._indices[contract.root], _instant(trade.date, trade.ms_of_day), trade.price)
        elif header.type == "REQ_RESPONSE" and header.req_id in self._replies:
            self._replies[header.req_id] = header.response

    def _require_link(self) -> None:
        """Raise unless the terminal says that it is connected. It also knows DISCONNECTED, UNVERIFIED and ERROR."""
        if self._status != "CONNECTED":
            raise CutOffError(f"the terminal has no connection to ThetaData (its status is {self._status:.20})")

    async def _add(self, quotes: dict[ContractKey, CsvRow]) -> None:
        """Subscribe to the new contracts, nearest expiry first. Then take a snapshot of what changed meanwhile."""
        intake = self._intake
        if not (new := sorted(quotes.keys() - self._slots.keys(), key=lambda key: (key[1], key))):
            return
        times = sorted(row[0] for key in new if (row := self._rest.read_quote(0, quotes[key])))
        now = max([intake.clock.ts, *times[-2:][:1]])
        for key in new:
            try:
                if now and intake.wants(_maturity(key), now):
                    self._slots[key] = intake.slot(Contract(*_maturity(key), key[2] / 1000, key[3] == "C"))
            except ValueError as error:
                intake.unreadable(error)
        if new := [key for key in new if key in self._slots]:
            replies = await self._request("OPTION", "QUOTE", True, list(map(_named, new)))
            await self._check(dict(zip(new, replies, strict=True)), now)
            quotes = await self._rest.snapshot(self._vendor.roots)
            rows = [
                row for key in new if key in quotes and (row := self._rest.read_quote(self._slots[key], quotes[key]))
            ]
            intake.fill(np.array(rows, ROW))

    async def _check(self, replies: dict[ContractKey, str | None], now: int) -> None:
        """Raise an error if the terminal refused a stream.

        If the subscription's limit of streams was reached, fewer expiries are followed from the next connection on.
        """
        if "INVALID_PERMS" in replies.values():
            raise RefusedError("the ThetaData subscription does not cover streams of option quotes")
        if "ERROR" in replies.values():
            raise CutOffError("the terminal could not start a stream")
        if not (refused := [key for key, reply in replies.items() if reply == "MAX_STREAMS_REACHED"]):
            return
        # Streams outlive their connection, so at first the cause may be those that an earlier run left.
        if self._vendor.has_stopped_streams:
            streamed = sorted(self._slots, key=lambda key: key[1])
            first_left_out = streamed[-len(refused)]
            if first_left_out[1] == streamed[0][1]:
                raise RefusedError(
                    "the ThetaData subscription allows too few streams to follow even the nearest expiry"
                )
            self._intake.max_days = days = (_maturity(first_left_out)[1] - US.trade_date(now)).days - 1
            log.warning("The subscription allows too few streams for all expiries: going on with --max-days %d.", days)
        await self._stop_all_streams()

    async def _stop_all_streams(self) -> None:
        """Stop every stream of the terminal, and raise CutOffError so that the next connection starts afresh."""
        self._vendor.has_stopped_streams = True
        await self._socket.send('{"msg_type": "STOP"}')
        raise CutOffError("the limit of streams was reached")

    async def _drop_expired(self) -> None:
        listing, now = self._intake.cache.listing, self._intake.clock.ts
        ended = {each for each in {key[:2] for key in self._slots} if listing(_maturity(each)).last_trading <= now}
        expired = [key for key in self._slots if key[:2] in ended]
        for key in expired:
            del self._slots[key]
        for key in expired:
            await self._send("OPTION", "QUOTE", False, _named(key))

    async def _request(self, kind: str, stream: str, add: bool, contracts: list[dict[str, object]]) -> list[str | None]:
        """Start or stop streams, and return the terminal's answers once all are in or no more come."""
        self._replies = {}
        for contract in contracts:
            await self._send(kind, stream, add, contract, is_awaited=True)
        waiting, deadline = 0, 0.0
        while missing := list(self._replies.values()).count(None):
            if missing != waiting:
                waiting, deadline = missing, time.monotonic() + _REPLY_SECONDS
            elif time.monotonic() > deadline:
                break
            await asyncio.sleep(0.02)
        return list(self._replies.values())

    async def _send(self, kind: str, stream: str, add: bool, contract: object, is_awaited: bool = False) -> None:
        number = next(self._vendor.numbers)
        if is_awaited:
            self._replies[number] = None
        request = {"msg_type": "STREAM", "sec_type": kind, "req_type": stream, "add": add, "id": number}
        await self._socket.send(msgspec.json.encode(request | {"contract": contract}), text=True)


def _beside(address: SplitResult, scheme: str, usual_port: int, other_port: int) -> SplitResult:
    """Derive the terminal's WebSocket address from its REST address, or the other way round.

    The result has `other_port` if the given address has `usual_port`. Otherwise it keeps the same port.
    """
    place = address.netloc
    if address.port == usual_port:
        place = f"{place.rpartition(':')[0]}:{other_port}"
    return SplitResult(scheme, place, "", "", "")


def _instant(day: int, milliseconds: int) -> int:
    hour, rest = divmod(milliseconds, _MILLISECONDS_PER_HOUR)
    return _hour_ns(day, hour) + rest * _NS_PER_MILLISECOND


@lru_cache(maxsize=64)
def _hour_ns(day: int, hour: int) -> int:
    return to_ns(datetime(day // 10_000, day // 100 % 100, day % 100, hour, tzinfo=NEW_YORK))


def _maturity(key: tuple[str, int] | ContractKey) -> Maturity:
    return key[0], date(key[1] // 10_000, key[1] // 100 % 100, key[1] % 100)


def _named(key: ContractKey) -> dict[str, object]:
    return dict(zip(("root", "expiration", "strike", "right"), key, strict=True))
