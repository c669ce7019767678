"""Databento's live gateway for OPRA: the challenge, subscriptions by parent symbol, replay, and records in DBN."""

import asyncio
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import databento_dbn as dbn

from despd_stream.market.symbols import Contract
from scripts.servers import HOST
from scripts.stand_ins.vendor import Client, Quotes, Vendor

KEY = "db-StandInStandInStandIn000Q7ZX9"

_CHALLENGE = "j5pwMHz6vwXruJM4cOwQrQeQE0bImIzT"
_OPRA = 30
_MINUTE_NS = 60 * 10**9
_INTERVALS = {"cbbo-1s": dbn.RType.CBBO_1S, "cbbo-1m": dbn.RType.CBBO_1M}


class Databento(Vendor):
    name = "databento"

    def __init__(self) -> None:
        super().__init__()
        self.environment = {"DATABENTO_API_KEY": KEY}
        self.is_entitled = True
        self.requests: list[dict[str, str]] = []
        self.slow_reader_behavior = "skip"
        self.is_replay_paused = False
        """While this is set, a replay stops after its first quotes, and only heartbeats come."""
        self._history: list[tuple[int, Quotes]] = []
        self._ids: dict[Contract, int] = {}

    @property
    def url(self) -> str:
        return f"{HOST}:{self.port}"

    def publish(self, ts: int, quotes: Quotes, levels: Mapping[str, float] | None = None) -> None:
        self._history.append((ts, quotes))
        for contract in quotes:
            self._ids.setdefault(contract, 1000 + len(self._ids))
        super().publish(ts, quotes)

    def renumber(self) -> None:
        """Deal the same ids out anew, as a new day may."""
        self._ids = dict(zip(self._ids, reversed(self._ids.values()), strict=True))
        for client in self.clients:
            client.write(self.announce(client, list(self._ids)))

    def announce(self, client: Client, contracts: list[Contract]) -> bytes:
        roots = {root for _, root in client.subscriptions}
        return b"".join(self._mapping(contract) for contract in contracts if contract.root in roots)

    def encode(self, client: Client, ts: int, quotes: Quotes, levels: Mapping[str, float]) -> bytes:
        schemas = ["cbbo-1s", "cmbp-1"] + ["cbbo-1m"] * (ts % _MINUTE_NS == 0)
        return b"".join(self._records(client, schema, ts, quotes) for schema in schemas)

    def keep_alive(self, client: Client) -> bytes:
        return bytes(dbn.SystemMsg(self.now, "Heartbeat", dbn.SystemCode.HEARTBEAT))

    def garble(self) -> None:
        self.send(bytes([5, int(dbn.RType.CBBO_1S)]) + bytes(18))

    def halt(self, contract: Contract) -> None:
        status = dbn.StatusMsg(_OPRA, self._ids[contract], self.now, self.now, dbn.StatusAction.HALT)
        for client in self.clients:
            if ("status", contract.root) in client.subscriptions:
                client.write(bytes(status))

    def error(self, text: str, code: dbn.ErrorCode) -> bytes:
        return bytes(dbn.ErrorMsg(self.now, text, True, code))

    async def _listen(self) -> Any:
        return await asyncio.start_server(self._talk, HOST, 0)

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def read() -> dict[str, str]:
            line = (await reader.readuntil()).decode().strip()
            return dict(pair.split("=", 1) for pair in line.split("|"))

        if not self.is_down:
            client = self._admit(writer.transport)
            with suppress(asyncio.IncompleteReadError, ConnectionError):
                client.write(f"lsg_version=0.7.2\ncram={_CHALLENGE}\n".encode())
                if self._sign_in(client, await read()):
                    requests = []
                    while "start_session" not in (request := await read()):
                        requests.append(request)
                    await self._start(client, requests)
                    await reader.read()
            self._dismiss(client)
        writer.close()

    def _sign_in(self, client: Client, request: dict[str, str]) -> bool:
        error, self.slow_reader_behavior = None, request.get("slow_reader_behavior", "skip")
        if request["auth"] != f"{hashlib.sha256(f'{_CHALLENGE}|{KEY}'.encode()).hexdigest()}-{KEY[-5:]}":
            error = f"Authentication failed for {request['auth']}."
        elif request["dataset"] != "OPRA.PILLAR" or not self.is_entitled:
            error = f"A live data license is required to access {request['dataset']}."
        elif not 5 <= int(request["heartbeat_interval_s"]) <= 1800:
            error = "Invalid heartbeat interval."
        client.write(f"success=0|error={error}\n".encode() if error else b"success=1|session_id=7\n")
        return error is None

    async def _start(self, client: Client, requests: list[dict[str, str]]) -> None:
        self.requests += requests
        client.write(dbn.Metadata("OPRA.PILLAR", self.now, None, dbn.SType.INSTRUMENT_ID, None).encode())
        parents = {f"{contract.root}.OPT": contract.root for contract in self.book}
        for request in requests:
            for symbol in request["symbols"].split(","):
                if request["stype_in"] != "parent" or symbol not in parents:
                    text = f"Failed to resolve symbol 1/1: {symbol}"
                    client.write(self.error(text, dbn.ErrorCode.SYMBOL_RESOLUTION_FAILED))
                else:
                    client.subscriptions.add((request["schema"], parents[symbol]))
            text = f"Subscription request for {request['schema']} data succeeded"
            client.write(bytes(dbn.SystemMsg(self.now, text, dbn.SystemCode.SUBSCRIPTION_ACK)))
        client.write(self.announce(client, list(self.book)))
        client.gets_keep_alives = True
        for request in requests:
            if "start" in request:
                await self._replay(client, request["schema"], int(request["start"]))

    async def _replay(self, client: Client, schema: str, start: int) -> None:
        for ts, quotes in list(self._history):
            stamp = ts + -ts % _MINUTE_NS if schema == "cbbo-1m" else ts
            if start <= stamp <= self.now:
                client.write(self._records(client, schema, stamp, quotes))
            while self.is_replay_paused:  # noqa: ASYNC110 - the tests set a plain flag
                await asyncio.sleep(0.01)
        client.write(bytes(dbn.SystemMsg(self.now, f"Finished {schema} replay", dbn.SystemCode.REPLAY_COMPLETED)))

    def _mapping(self, contract: Contract) -> bytes:
        root, expiry, strike, is_call = contract
        symbol = f"{root:6}{expiry:%y%m%d}{'C' if is_call else 'P'}{round(strike * 1000):08}"
        names = dbn.SType.PARENT, f"{root}.OPT", dbn.SType.RAW_SYMBOL, symbol
        never = dbn.UNDEF_TIMESTAMP
        return bytes(dbn.SymbolMappingMsg(0, self._ids[contract], self.now, *names, never, never))

    def _records(self, client: Client, schema: str, ts: int, quotes: Quotes) -> bytes:
        records = []
        for contract, prices in quotes.items():
            if (schema, contract.root) in client.subscriptions:
                levels = dbn.ConsolidatedBidAskPair(*(round(each * 10**9) or dbn.UNDEF_PRICE for each in prices))
                number, none = self._ids[contract], dbn.UNDEF_PRICE
                if schema in _INTERVALS:
                    # Here `ts_event` is the time of the last trade, and there has been none.
                    head = int(_INTERVALS[schema]), _OPRA, number, dbn.UNDEF_TIMESTAMP
                    records.append(dbn.CBBOMsg(*head, none, 0, dbn.Side.NONE, ts, levels=levels))
                else:
                    head = int(dbn.RType.CMBP_1), _OPRA, number, ts - 200_000
                    records.append(dbn.CMBP1Msg(*head, none, 0, dbn.Action.ADD, dbn.Side.NONE, ts, levels=levels))
        return b"".join(map(bytes, records))
