"""Theta Terminal 3: its stream and its REST answers, here on one port."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from despd_stream.market.calendar import NEW_YORK, from_ns
from despd_stream.market.symbols import Contract
from scripts.servers import HOST
from scripts.stand_ins.vendor import Client, Quotes, SocketVendor, frame

_NO_PERMISSION, _NO_DATA = (471, "no permission"), (472, "no data found")
_FIRM, _HALTED = 50, 17
_INDEX = "SPX"
_CLOSING_VALUES = {"SPX": "SPXW", "SET": "SPX"}


class ThetaData(SocketVendor):
    name = "thetadata"
    path = "/v1/events"

    def __init__(self) -> None:
        super().__init__()
        self.entitlements = {"OPTION", "INDEX"}
        self.most_streams = 15_000
        self.most_index_streams = 3
        self.allows_all_expiries = True
        self.status = "CONNECTED"
        self.streams: set[tuple[Any, ...]] = set()
        """They belong to the terminal, and outlive a connection."""

    @property
    def rest_url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def arguments(self, *roots: str) -> list[str]:
        return [*super().arguments(*roots), "--rest-url", self.rest_url]

    def greet(self, client: Client) -> None:
        client.gets_keep_alives = True

    def encode(self, client: Client, ts: int, quotes: Quotes, levels: Mapping[str, float]) -> bytes:
        messages = [self._quote(ts, contract, *prices, _FIRM) for contract, prices in quotes.items()]
        if (_INDEX,) in self.streams:
            contract = {"security_type": "INDEX", "root": _INDEX}
            trades = ({**_when(ts), "sequence": 0, "size": 0, "price": price} for price in levels.values())
            messages += [self._message("TRADE", contract=contract, trade=trade) for trade in trades]
        return b"".join(messages) if self.status == "CONNECTED" else b""

    def keep_alive(self, client: Client) -> bytes:
        return self._message("STATUS")

    def halt(self, contract: Contract, condition: int = _HALTED) -> None:
        self.send(self._quote(self.now, contract, *self.book[contract][1:], condition))

    def answer(self, client: Client, request: str | bytes) -> bytes:
        asked = json.loads(request)
        if asked["msg_type"] == "STOP":
            self.streams.clear()
            return b""
        stream, response = tuple(asked["contract"].values()), "SUBSCRIBED"
        if asked["sec_type"] not in self.entitlements:
            response = "INVALID_PERMS"
        elif (asked["sec_type"], asked["req_type"]) not in (("OPTION", "QUOTE"), ("INDEX", "TRADE")):
            response = "ERROR"
        elif not asked["add"]:
            self.streams.discard(stream)
        elif stream not in self.streams and self._is_at_limit(is_index=len(stream) == 1):
            response = "MAX_STREAMS_REACHED"
        else:
            self.streams.add(stream)
        return self._message("REQ_RESPONSE", {"response": response, "req_id": asked["id"]})

    def answer_http(self, path: str) -> tuple[int, str]:
        address = urlsplit(path)
        query = dict(parse_qsl(address.query))
        listed = [contract for contract in self.book if contract.root == query.get("symbol")]
        match address.path:
            case "/v3/option/list/expirations":
                return _table([{"symbol": root, "expiration": day} for root, day in {each[:2] for each in listed}])
            case "/v3/option/snapshot/quote" if query["expiration"] == "*" and not self.allows_all_expiries:
                return _NO_PERMISSION
            case "/v3/option/snapshot/quote":
                today = from_ns(self.now, NEW_YORK).date()
                asked = [each for each in listed if query["expiration"] in ("*", f"{each.expiry:%Y%m%d}")]
                return _table([self._row(contract) for contract in asked if contract.expiry >= today])
            case "/v3/index/history/eod" if "INDEX" in self.entitlements:
                maturity = _CLOSING_VALUES.get(query["symbol"]), date.fromisoformat(query["start_date"])
                return _table([{"open": 0, "close": close} for close in [self.settlements.get(maturity)] if close])
            case "/v3/index/history/eod":
                return _NO_PERMISSION
        return super().answer_http(path)

    def _is_at_limit(self, is_index: bool) -> bool:
        if is_index:
            return sum(len(stream) == 1 for stream in self.streams) >= self.most_index_streams
        return len(self.streams) >= self.most_streams

    def _row(self, contract: Contract) -> dict[str, object]:
        ts, bid, ask = self.book[contract]
        return {
            "timestamp": from_ns(ts, NEW_YORK).replace(tzinfo=None).isoformat(timespec="milliseconds"),
            "symbol": contract.root,
            "expiration": contract.expiry,
            "strike": f"{contract.strike:.3f}",
            "right": "CALL" if contract.is_call else "PUT",
            **_sides(bid, ask, _FIRM),
        }

    def _quote(self, ts: int, contract: Contract, bid: float, ask: float, condition: int) -> bytes:
        root, expiry, strike, is_call = contract
        stream = root, int(f"{expiry:%Y%m%d}"), round(strike * 1000), "C" if is_call else "P"
        if stream not in self.streams:
            return b""
        named = dict(zip(("security_type", "root", "expiration", "strike", "right"), ("OPTION", *stream), strict=True))
        return self._message("QUOTE", contract=named, quote=_when(ts) | _sides(bid, ask, condition))

    def _message(self, kind: str, header: dict[str, object] | None = None, **body: object) -> bytes:
        header = {"type": kind, "status": self.status, **(header or {})}
        return frame(json.dumps({"header": header, **body}).encode())


def _when(ts: int) -> dict[str, int]:
    local = from_ns(ts, NEW_YORK)
    seconds = 3600 * local.hour + 60 * local.minute + local.second
    return {"date": int(f"{local:%Y%m%d}"), "ms_of_day": 1000 * seconds + local.microsecond // 1000}


def _sides(bid: float, ask: float, condition: int) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for side, price in (("bid", bid), ("ask", ask)):
        fields |= {f"{side}_size": 10 * (price > 0), f"{side}_exchange": 5, side: price, f"{side}_condition": condition}
    return fields


def _table(rows: list[dict[str, object]]) -> tuple[int, str]:
    if not rows:
        return _NO_DATA
    return 200, "".join(",".join(map(str, line)) + "\r\n" for line in [rows[0], *(row.values() for row in rows)])
