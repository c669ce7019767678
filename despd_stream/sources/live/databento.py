"""OPRA's best bids and offers from Databento's live gateway (https://databento.com/docs/api-reference-live).

The vendor's client signs in and subscribes. Quotes are read in columns straight from its bytes, since the replay that
builds the first book holds millions. OPRA carries neither index levels nor settlements.

The gateway has no snapshot of these schemas, but it replays the last day. The one-minute schema gives the first book,
and a short gap is closed by replaying the schema that is followed.
"""

import asyncio
import logging
import os
import re
import struct
import time
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import databento_dbn as dbn
import numpy as np

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.sources.live.connections import describe, split_url
from despd_stream.sources.live.databento_internals import BentoError, GatewayProtocol
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.quote_cache import ROW
from despd_stream.sources.live.source import CutOffError, RefusedError, us_roots
from despd_stream.sources.vendors.databento import (
    QUOTE_BYTES,
    QUOTE_TYPES,
    contract_of,
    prices,
    quote_layout,
    quote_time,
)

log = logging.getLogger(__name__)

KEY_VARIABLE = "DATABENTO_API_KEY"
GATEWAY = "opra-pillar.lsg.databento.com:13000"

_DATASET = "OPRA.PILLAR"
_PORT = 13000
_MINUTES = "cbbo-1m"
# The shortest that the gateway allows.
_HEARTBEAT_SECONDS = 5
_SHORT_GAP_SECONDS = 120.0
_LONGEST_REPLAY_SECONDS = 20 * 3600.0
_PRELUDE = struct.Struct("<3sBI")
_HEADER_BYTES = 16
_CONTROL_TYPES = frozenset(map(int, (dbn.RType.SYMBOL_MAPPING, dbn.RType.STATUS, dbn.RType.SYSTEM, dbn.RType.ERROR)))
_KNOWN_TYPES = frozenset(map(int, dbn.RType.variants()))
_HALTS = (dbn.StatusAction.HALT, dbn.StatusAction.PAUSE, dbn.StatusAction.SUSPEND)
_BAD_KEY = (dbn.ErrorCode.AUTH_FAILED, dbn.ErrorCode.API_KEY_DEACTIVATED)
_NO_ENTITLEMENT = ("licen", "entitle", "authoriz", "permission")
_NOT_AN_OPTION, _NOT_MAPPED = -1, -2


class Databento:
    """The live source for OPRA's options with the given roots. It remembers where the last connection ended."""

    name = "Databento"
    silence_seconds = 3.0 * _HEARTBEAT_SECONDS

    def __init__(
        self, roots: Sequence[str], products: ProductTable, url: str | None = None, schema: str = "cbbo-1s"
    ) -> None:
        self.roots = us_roots(roots, products)
        self.schema = schema
        self.newest: tuple[int, float] | None = None
        """The time of the last quote of a whole book, and when it came by the clock that also runs during sleep."""
        self.was_rejected = False
        address = GATEWAY if url is None else url.strip()
        self._address = split_url(address if "//" in address else f"tcp://{address}", ("tcp",), "--url", GATEWAY)
        self._key = os.environ.get(KEY_VARIABLE, "").strip()
        if not self._key:
            raise RefusedError(f"Databento needs a key: set {KEY_VARIABLE}")
        if not (self._key.isascii() and self._key.isprintable()):
            raise RefusedError(f"{KEY_VARIABLE} holds characters that no key has; copy the key again")

    async def run(self, intake: Intake) -> None:
        host, port = self._address.hostname or "", self._address.port or _PORT
        replayed, start = self._replay()
        session = _DatabentoSession(self, intake, is_continued=start > 0)
        try:
            transport, gateway = await asyncio.get_running_loop().create_connection(
                lambda: GatewayProtocol(self._key, _DATASET, _HEARTBEAT_SECONDS, session.receive), host, port
            )
        except OSError as error:
            raise CutOffError(f"no connection to {host}:{port} ({describe(error)})") from None
        try:
            await self._sign_in(gateway)
            symbols = [f"{root}.OPT" for root in self.roots]
            schemas = [self.schema, _MINUTES] if self.was_rejected else [self.schema, _MINUTES, "status"]
            for number, schema in enumerate(schemas):
                gateway.subscribe(schema, symbols, "parent", start if schema == replayed else None, False, number)
            gateway.start()
            raise await asyncio.shield(gateway.ended)
        finally:
            transport.abort()

    def without_key(self, text: object) -> str:
        """Return the text without the key or its last five characters, which the gateway's errors may quote."""
        return " ".join(str(text).replace(self._key, "…").replace(self._key[-5:], "…").split()).rstrip(".")

    def _replay(self) -> tuple[str, int]:
        """Return the schema to replay and the time to start from. A start of 0 means the last 24 hours."""
        if self.newest is None or self.was_rejected:
            return _MINUTES, 0
        ts, gap = self.newest[0] - NS_PER_SECOND, time.time() - self.newest[1]
        if gap < _SHORT_GAP_SECONDS:
            return self.schema, ts
        return _MINUTES, ts if gap < _LONGEST_REPLAY_SECONDS else 0

    async def _sign_in(self, gateway: GatewayProtocol) -> None:
        outcomes: list[asyncio.Future[Any]] = [gateway.authenticated, gateway.ended]
        await asyncio.wait(outcomes, return_when=asyncio.FIRST_COMPLETED)
        if not gateway.authenticated.done():
            raise gateway.ended.result()
        try:
            gateway.authenticated.result()
        except BentoError as error:
            reason = self.without_key(error)
            if "limit" in reason.lower():
                raise CutOffError(reason) from None
            raise RefusedError(f"Databento refused the key in {KEY_VARIABLE} for {_DATASET}: {reason}") from None


class _DatabentoSession:
    """Reads the records of one connection."""

    def __init__(self, vendor: Databento, intake: Intake, is_continued: bool) -> None:
        self._vendor = vendor
        self._intake = intake
        self._is_continued = is_continued
        self._rest = b""
        self._metadata: bytes | None = None
        self._slots: dict[int, int] = {}
        self._instruments: dict[int, int] = {}
        self._unknown_roots: set[str] = set()

    def receive(self, data: bytes) -> None:
        """Take the next bytes, which may end in the middle of a record."""
        self._intake.messages += 1
        data = self._rest + data
        place = self._read_metadata(data) if self._metadata is None else 0
        while self._metadata is not None and place < len(data):
            size = 4 * data[place]
            if size < _HEADER_BYTES:
                self._intake.unreadable("a record has no length")
                raise CutOffError("the stream of records is garbled")
            if place + size > len(data):
                break
            if data[place + 1] in QUOTE_TYPES and size >= QUOTE_BYTES:
                place += self._read_quotes(data, place, size)
            else:
                self._read_other(data[place : place + size])
                place += size
        self._rest = data[place:]

    def _read_metadata(self, data: bytes) -> int:
        if len(data) < _PRELUDE.size:
            return 0
        mark, _, length = _PRELUDE.unpack_from(data)
        if mark != b"DBN":
            raise CutOffError("the gateway sent something other than DBN")
        if len(data) < (end := _PRELUDE.size + length):
            return 0
        self._metadata = data[:end]
        self._decoder = self._new_decoder()
        return int(end)

    def _new_decoder(self) -> dbn.DBNDecoder:
        decoder = dbn.DBNDecoder()
        try:
            decoder.write_and_decode(self._metadata or b"")
        except dbn.DBNError as error:
            raise CutOffError(f"the gateway's metadata is unreadable ({error})") from None
        return decoder

    def _read_quotes(self, data: bytes, place: int, size: int) -> int:
        """Pass the run of quote records that begins at `place` to the intake, and return the run's length in bytes."""
        records = np.frombuffer(data, _LAYOUTS[size], (len(data) - place) // size, place)
        is_alike = (records["length"] == size // 4) & _IS_QUOTE[records["rtype"]]
        records = records if is_alike.all() else records[: is_alike.argmin()]
        rows = np.empty(len(records), ROW)
        rows["slot"] = list(map(self._slots.get, records["instrument_id"].tolist(), repeat(_NOT_MAPPED)))
        rows["ts"] = quote_time(records["ts_recv"])
        rows["bid"], rows["ask"] = prices(records["bid_px_00"]), prices(records["ask_px_00"])
        if unmapped := int((rows["slot"] == _NOT_MAPPED).sum()):
            self._intake.unreadable("a quote's instrument has no symbol", unmapped)
        is_option, is_minute = rows["slot"] >= 0, records["rtype"] == int(dbn.RType.CBBO_1M)
        self._intake.quotes(rows[is_option & ~is_minute])
        if is_minute.any():
            self._intake.fill(rows[is_option & is_minute])
        if self._intake.is_whole and (times := rows["ts"][is_option & ~is_minute]).size:
            self._vendor.newest = min(int(times[-1]), self._intake.clock.now()), time.time()
        return len(records) * size

    def _read_other(self, data: bytes) -> None:
        if data[1] not in _CONTROL_TYPES:
            if data[1] in QUOTE_TYPES or data[1] not in _KNOWN_TYPES:
                self._intake.unreadable(f"a record of type {data[1]} has {len(data)} bytes")
            return
        try:
            (record,) = self._decoder.write_and_decode(data)
            self._translate(record)
        except (dbn.DBNError, ValueError) as error:
            self._intake.unreadable(self._vendor.without_key(error))
            self._decoder = self._new_decoder()

    def _translate(self, record: object) -> None:
        if isinstance(record, dbn.SymbolMappingMsg):
            self._map(record.instrument_id, record.stype_out_symbol)
        elif isinstance(record, dbn.StatusMsg):
            if record.action in _HALTS and (slot := self._slots.get(record.instrument_id, _NOT_MAPPED)) >= 0:
                self._intake.quote(slot, quote_time(record.ts_recv), 0.0, 0.0)
        elif isinstance(record, dbn.ErrorMsg):
            self._fail(record)
        elif isinstance(record, dbn.SystemMsg):
            if record.is_heartbeat():
                # A heartbeat shows only a lull, which may come in the middle of a replay.
                self._intake.vendor_time = quote_time(record.ts_event)
            elif record.code == dbn.SystemCode.REPLAY_COMPLETED:
                self._finish_book(quote_time(record.ts_event))
            elif record.code == dbn.SystemCode.SLOW_READER_WARNING:
                log.warning("Databento says that this process has fallen behind its quotes.")

    def _map(self, instrument: int, symbol: str) -> None:
        """Tie an instrument id to its contract. Ids hold for one day, so the contract's old id is forgotten."""
        contract = contract_of(symbol)
        slot = self._intake.slot(contract) if contract and contract.root in self._vendor.roots else _NOT_AN_OPTION
        if slot >= 0 and self._slots.get(old := self._instruments.get(slot, instrument)) == slot:
            del self._slots[old]
        self._slots[instrument], self._instruments[slot] = slot, instrument

    def _finish_book(self, now: int) -> None:
        """Declare the book complete and send it, as of the gateway's present time.

        Using the present time leaves out any replayed quotes of earlier trade dates.
        """
        if not self._intake.is_whole:
            self._intake.reach(now)
            self._intake.whole(self._is_continued)
            self._vendor.was_rejected = False
            if not self._is_continued:
                self._vendor.newest = None

    def _fail(self, error: dbn.ErrorMsg) -> None:
        """Act on an error from the gateway: go on, reconnect or give up."""
        vendor, reason = self._vendor, self._vendor.without_key(error.err)
        if error.code in _BAD_KEY:
            raise RefusedError(f"Databento refused the key in {KEY_VARIABLE}: {reason}")
        if error.code == dbn.ErrorCode.SKIPPED_RECORDS_AFTER_SLOW_READING:
            # A new connection would begin with a replay, and so fall behind again. The one-minute quotes mend the book.
            log.warning("Databento skipped some quotes, because this process had fallen behind.")
            self._intake.digest()
            self._intake.cache.expect_snapshot()
            return
        if error.code == dbn.ErrorCode.SYMBOL_RESOLUTION_FAILED or "resolve" in reason.lower():
            self._leave_out_unknown_roots(reason)
            return
        is_invalid = error.code == dbn.ErrorCode.INVALID_SUBSCRIPTION
        if any(word in reason.lower() for word in _NO_ENTITLEMENT) or (is_invalid and vendor.was_rejected):
            raise RefusedError(f"Databento refused the subscription to {_DATASET}: {reason}")
        # The start may lie before what the gateway still holds. Once, ask for only what cannot be done without.
        vendor.was_rejected |= is_invalid
        if error.code == dbn.ErrorCode.REPLAY_DATA_AGED_OUT:
            vendor.newest = None
        raise CutOffError(reason)

    def _leave_out_unknown_roots(self, reason: str) -> None:
        """Warn of the roots that an error names, and go on with the others. Raise if no root is left."""
        roots = self._vendor.roots
        named = set(re.findall(r"(\w+)\.OPT", reason)).intersection(roots)
        if named and named <= self._unknown_roots:
            return  # The error comes once for each schema.
        self._unknown_roots |= named
        if len(self._unknown_roots) == len(roots):
            failure = CutOffError if self._intake.was_whole else RefusedError
            raise failure(f"Databento lists no options for {' or '.join(roots)}: {reason}")
        log.warning("Going on without a root that Databento does not know: %s.", reason)


_LAYOUTS = {size: quote_layout(size) for size in range(QUOTE_BYTES, 1024, 4)}
_IS_QUOTE = np.isin(np.arange(256), list(QUOTE_TYPES))
