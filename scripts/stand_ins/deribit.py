"""Deribit's public JSON-RPC methods and channels, with their limits."""

import json
import time
from collections.abc import Mapping
from typing import Any

from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import Contract
from scripts.stand_ins.vendor import Client, Quotes, SocketVendor, frame

_PRODUCTS = ProductTable()
_MOST_CHANNELS = 500
_SUBSCRIPTIONS_PER_SECOND, _BURST = 3.3, 10


class _RpcError(Exception):
    pass


class Deribit(SocketVendor):
    name = "deribit"
    path = "/ws/api/v2"

    def __init__(self) -> None:
        super().__init__()
        self.tests_answered = 0
        self.errors: list[str] = []
        self.refused: set[Contract] = set()
        self.locked_indices: list[str] = []
        self._credit, self._credited_at = float(_BURST), time.monotonic()

    def announce(self, client: Client, contracts: list[Contract]) -> bytes:
        return b"".join(self._state(client, each, state) for each in contracts for state in ("inactive", "open"))

    def encode(self, client: Client, ts: int, quotes: Quotes, levels: Mapping[str, float]) -> bytes:
        timestamp, notices = ts // 10**6, []
        for contract, (bid, ask) in quotes.items():
            data = {"timestamp": timestamp, "instrument_name": _name(contract)}
            for side, price in (("bid", bid), ("ask", ask)):
                data |= {f"best_{side}_price": price, f"best_{side}_amount": 5.0 if price else 0.0}
            notices.append(_notice(client, f"quote.{_name(contract)}", data))
        for root, price in levels.items():
            data = {"timestamp": timestamp, "price": price, "index_name": _index(root)}
            notices.append(_notice(client, f"deribit_price_index.{_index(root)}", data))
        return b"".join(notices)

    def keep_alive(self, client: Client) -> bytes:
        return _message(method="heartbeat", params={"type": "test_request"})

    def halt(self, contract: Contract) -> None:
        for client in self.clients:
            client.write(self._state(client, contract, "halted"))

    def announce_platform(self, **state: object) -> None:
        """Tell of a lock, with `price_index` and `locked`, or of `maintenance`."""
        for client in self.clients:
            client.write(_notice(client, "platform_state", state))

    def answer(self, client: Client, request: str | bytes) -> bytes:
        call = json.loads(request)
        try:
            return _message(id=call["id"], result=self._result(client, call["method"], call["params"]))
        except _RpcError as error:
            self.errors.append(error.args[1])
            return _message(id=call["id"], error={"code": error.args[0], "message": error.args[1]})

    def _result(self, client: Client, method: str, params: dict[str, Any]) -> Any:
        match method:
            case "public/set_heartbeat" if params["interval"] >= 10:
                client.gets_keep_alives = True
                return "ok"
            case "public/test":
                self.tests_answered += 1
                return {"version": "1.2.26"}
            case "public/status":
                return {"locked": "partial" if self.locked_indices else "false", "locked_indices": self.locked_indices}
            case "public/get_time":
                return self.now // 10**6
            case "public/get_instruments":
                return [_instrument(contract) for contract in self._listed(params)]
            case "public/get_book_summary_by_currency":
                return [self._summary(contract) for contract in self._listed(params)]
            case "public/get_delivery_prices":
                settled = [each for each in sorted(self.settlements) if _index(each[0]) == params["index_name"]]
                data = [{"date": str(each[1]), "delivery_price": self.settlements[each]} for each in reversed(settled)]
                return {"data": data[: params.get("count", 10)], "records_total": len(data)}
            case "public/subscribe" if len(params["channels"]) <= _MOST_CHANNELS:
                self._spend_credit()
                accepted = set(params["channels"]) - {f"quote.{_name(contract)}" for contract in self.refused}
                client.subscriptions |= accepted
                return sorted(accepted)
            case "public/unsubscribe":
                client.subscriptions -= set(params["channels"])
                return params["channels"]
            case "public/set_heartbeat" | "public/subscribe":
                raise _RpcError(-32602, "Invalid params")
        raise _RpcError(-32601, "Method not found")

    def _listed(self, params: dict[str, Any]) -> list[Contract]:
        if params["kind"] != "option" or params["currency"] not in ("BTC", "ETH", "USDC"):
            raise _RpcError(-32602, "Invalid params")
        own = [contract for contract in self.book if _coin(contract.root) == params["currency"]]
        return [contract for contract in own if self.now < _PRODUCTS.settlement_ns(*contract[:2])]

    def _summary(self, contract: Contract) -> dict[str, Any]:
        _, bid, ask = self.book[contract]
        prices = {"bid_price": bid or None, "ask_price": ask or None, "mid_price": None, "volume": 0.0}
        return {"instrument_name": _name(contract), "creation_timestamp": self.now // 10**6, **prices}

    def _state(self, client: Client, contract: Contract, state: str) -> bytes:
        data = {"timestamp": self.now // 10**6, "state": state, "instrument_name": _name(contract)}
        return _notice(client, f"instrument.state.option.{_coin(contract.root)}", data)

    def _spend_credit(self) -> None:
        now = time.monotonic()
        self._credit = min(self._credit + (now - self._credited_at) * _SUBSCRIPTIONS_PER_SECOND, _BURST)
        self._credited_at = now
        if self._credit < 1:
            raise _RpcError(10028, "too_many_requests")
        self._credit -= 1


def _message(**fields: Any) -> bytes:
    return frame(json.dumps({"jsonrpc": "2.0", **fields}, separators=(",", ":")).encode())


def _notice(client: Client, channel: str, data: object) -> bytes:
    if channel not in client.subscriptions:
        return b""
    return _message(method="subscription", params={"channel": channel, "data": data})


def _instrument(contract: Contract) -> dict[str, Any]:
    return {
        "instrument_name": _name(contract),
        "kind": "option",
        "option_type": "call" if contract.is_call else "put",
        "strike": contract.strike,
        "expiration_timestamp": _PRODUCTS.settlement_ns(*contract[:2]) // 10**6,
        "is_active": True,
        "state": "open",
    }


def _name(contract: Contract) -> str:
    root, expiry, strike, is_call = contract
    return f"{_coin(root)}-{expiry.day}{expiry:%b%y}-{strike:g}-{'C' if is_call else 'P'}".upper()


def _coin(root: str) -> str:
    return root.removesuffix(".DERIBIT")


def _index(root: str) -> str:
    return f"{_coin(root).lower()}_usd"
