"""A broker's REST interface, for `despd live poll`. It gives its chain as plain CSV, and as Tradier and Massive do."""

import asyncio
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from despd_stream.market.calendar import from_ns
from despd_stream.market.symbols import Contract
from scripts.servers import HOST
from scripts.stand_ins.vendor import Quotes, Vendor

KEY = "standInKey7Q"

_PAGE = 50


class Reply(NamedTuple):
    """An HTTP reply. One that `is_endless` sends its body again and again, slowly."""

    status: int = 200
    body: bytes = b""
    headers: str = ""
    is_endless: bool = False


class Broker(Vendor):
    """Answers each request that has the key with its book, unless `troubles` holds replies to give first."""

    name = "poll"

    def __init__(self) -> None:
        super().__init__()
        self.level = 0.0
        self.key = KEY
        self.troubles: list[Reply] = []
        self.request_times: list[float] = []

    @property
    def address(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def url(self) -> str:
        return f"{self.address}/chain.csv"

    def arguments(self, *roots: str) -> list[str]:
        return [*super().arguments(*roots), "--header", f"Authorization: Bearer {KEY}", "--every", "0.1"]

    def publish(self, ts: int, quotes: Quotes, levels: Mapping[str, float] | None = None) -> None:
        super().publish(ts, quotes)
        self.level = next(iter((levels or {}).values()), self.level)

    async def _listen(self) -> Any:
        return await asyncio.start_server(self._talk, HOST, 0)

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            request = (await reader.readuntil(b"\r\n\r\n")).decode()
            self.request_times.append(asyncio.get_running_loop().time())
            reply = self._answer(request)
            writer.write(f"HTTP/1.1 {reply.status} -\r\nConnection: close\r\n{reply.headers}\r\n".encode() + reply.body)
            while reply.is_endless and not reader.at_eof():
                await asyncio.sleep(0.02)
                writer.write(reply.body)
                await writer.drain()
        writer.close()

    def _answer(self, request: str) -> Reply:
        if self.is_down:
            return Reply(503)
        if self.troubles:
            return self.troubles.pop(0)
        if f"Bearer {self.key}\r\n" not in request:
            return Reply(401, b"Invalid Access Token")
        address = urlsplit(request.split()[1])
        query = dict(parse_qsl(address.query))
        match address.path:
            case "/chain.csv" | "/untimed.csv":
                return Reply(body=self._csv(is_timed=address.path == "/chain.csv"))
            case "/v1/markets/options/expirations" if query.get("includeAllRoots") == "true":
                days = sorted({str(contract.expiry) for contract in self.book})
                return _json({"expirations": {"date": days if len(days) > 1 else days[0]}})
            case "/v1/markets/options/chains":
                own = [contract for contract in self.book if str(contract.expiry) == query["expiration"]]
                return _json({"options": {"option": list(map(self._tradier_option, own))} if own else None})
            case "/v1/markets/quotes":
                return _json({"quotes": {"quote": {"symbol": query["symbols"], "type": "index", "last": self.level}}})
            case "/v3/snapshot/options/I:SPX":
                start, contracts = int(query.get("cursor", 0)), list(self.book)
                page: dict[str, object] = {"results": list(map(self._massive_contract, contracts[start:][:_PAGE]))}
                if start + _PAGE < len(contracts):
                    page["next_url"] = f"{self.address}{address.path}?cursor={start + _PAGE}"
                return _json({"status": "OK", **page})
        return Reply(404)

    def _csv(self, is_timed: bool) -> bytes:
        when = f"{from_ns(self.now).isoformat()}," * is_timed
        lines = [
            f"{when}{root},{expiry},{strike},{'C' if is_call else 'P'},{bid},{ask},{self.level}"
            for (root, expiry, strike, is_call), (_, bid, ask) in self.book.items()
        ]
        header = "quote_datetime," * is_timed + "root,expiration,strike,option_type,bid,ask,underlying_price"
        return "\n".join([header, *lines, ""]).encode()

    def _tradier_option(self, contract: Contract) -> dict[str, object]:
        ts, bid, ask = self.book[contract]
        times = {"trade_date": 0, "bid_date": ts // 10**6, "ask_date": ts // 10**6}
        return {"symbol": _symbol(contract), "root_symbol": contract.root, "bid": bid or None, "ask": ask, **times}

    def _massive_contract(self, contract: Contract) -> dict[str, object]:
        ts, bid, ask = self.book[contract]
        return {
            "details": {"ticker": f"O:{_symbol(contract)}", "strike_price": contract.strike},
            "last_quote": {"bid": bid, "ask": ask, "last_updated": ts, "timeframe": "REAL-TIME"},
            "underlying_asset": {"ticker": "I:SPX", "value": self.level},
        }


def _json(content: object) -> Reply:
    return Reply(body=json.dumps(content).encode(), headers="Content-Type: application/json\r\n")


def _symbol(contract: Contract) -> str:
    root, expiry, strike, is_call = contract
    return f"{root}{expiry:%y%m%d}{'C' if is_call else 'P'}{round(strike * 1000):08}"
