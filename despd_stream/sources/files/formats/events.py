"""Reads the service's own input events, by the rules of the quotes topic."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from itertools import islice
from math import nan
from operator import attrgetter
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.calendar import to_ns
from despd_stream.messages.decoding import decode
from despd_stream.messages.events import EARLIEST_YEAR, LATEST_YEAR, MAX_PRICE, MAX_RECORD_BYTES
from despd_stream.messages.ticks import Kind
from despd_stream.sources.files.errors import CutShortError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.json_values import (
    is_json_lines,
    json_texts,
    line_blocks,
    numbered,
    parse_json,
    up_to_cut,
)
from despd_stream.sources.files.formats.tables import Reject
from despd_stream.sources.files.records import NO_ROW, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.text import TOO_LONG

_ROWS_IN_A_CHUNK = 50_000
_MOST_CONTRACTS = 1 << 18
_OPAQUE = np.dtype((np.void, RECORD.itemsize))
_Price = Annotated[float, msgspec.Meta(ge=0, le=MAX_PRICE)]
_Times = list[Annotated[datetime, msgspec.Meta(tz=True)]]


def read_events(document: Document, maturities: MaturityNumbers, report: Report) -> Iterator[Records]:
    """Yield the records of a file of events, such as a recording. One that was cut short is read up to the cut."""
    chunk: list[Records] = []
    good_events, has_lines = 0, False
    blocks, bulk = _blocks(document), _BulkDecoder(maturities)
    for first, lines in blocks if report.strict else up_to_cut(blocks, partial(report.note, document.name)):
        has_lines = has_lines or not all(map(bytes.isspace, lines))
        records = bulk.decode(lines)
        if records is None:
            records = _decode_each(first, lines, maturities, partial(report.reject, document.name))
        good_events += len(records)
        chunk.append(records.view(_OPAQUE))
        if sum(map(len, chunk)) >= _ROWS_IN_A_CHUNK:
            yield np.concatenate(chunk).view(RECORD)
            chunk = []
    if chunk:
        yield np.concatenate(chunk).view(RECORD)
    if has_lines:
        report.require_rows(document.name, good_events)


def _decode_each(first: int, lines: list[bytes], maturities: MaturityNumbers, reject: Reject) -> Records:
    """Decode lines one by one, as the service does, and reject those that it would refuse."""
    rows = []
    for number, text in numbered([(first, lines)]):
        if text == TOO_LONG:
            reject(number, f"is longer than the limit of {MAX_RECORD_BYTES:,} bytes")
            continue
        maturity, ticks, refusals = decode(text)
        for refusal in refusals:
            reject(number, refusal.reason)
        if maturity:
            rows += [
                (maturities[maturity], ts, kind, abs(contract), contract > 0, bid, ask, level or nan, *NO_ROW)
                for ts, kind, contract, bid, ask, level in ticks
            ]
    return np.array(rows, RECORD)


class _EventLine(msgspec.Struct, gc=False):
    """The fields of any single event. NaN marks a price that is absent, and None one that is null."""

    type: Literal["quote", "underlying", "settlement", "heartbeat"]
    ts: str
    root: str | None = None
    expiry: str | None = None
    strike: float | None = None
    right: str | None = None
    symbol: str | None = None
    bid: _Price | None = nan
    ask: _Price | None = nan
    underlying: _Price | None = None
    price: _Price = 0.0


class _BulkDecoder:
    """Decodes a block of faultless lines of one event each into columns, several times faster than one by one.

    The service's decoder checks the first event of each contract. Later events copy that record, and add their own
    time and prices.
    """

    def __init__(self, maturities: MaturityNumbers) -> None:
        self._maturities = maturities
        self._parse = msgspec.json.Decoder(_EventLine).decode
        self._places: dict[tuple[Any, ...], int] = {}
        self._templates = np.empty(0, _OPAQUE)

    def decode(self, lines: list[bytes]) -> Records | None:
        """Return the records of the lines, or None if any line is a batch or has a fault."""
        try:
            events = list(map(self._parse, lines))
            times = [event.ts for event in events]
            instants = _instants(list(dict.fromkeys(times)))
            records = self._copy_templates(events, lines)
        except (ValueError, RecursionError):
            return None
        records["ts"] = np.fromiter(map(instants.__getitem__, times), np.int64, len(times))
        is_quote = records["kind"] == Kind.QUOTE
        records["bid"] = np.where(is_quote, _column([event.bid or 0.0 for event in events]), 0)
        records["ask"] = np.where(is_quote, _column([event.ask or 0.0 for event in events]), 0)
        records["level"] = _column([event.underlying or nan for event in events])
        for row in np.flatnonzero(~is_quote).tolist():
            records["level"][row] = nan if events[row].type == "heartbeat" else events[row].price
        is_incomplete = np.isnan(records["bid"] + records["ask"]) | (records["level"] == 0)
        return None if is_incomplete.any() else records

    def _copy_templates(self, events: list[_EventLine], lines: list[bytes]) -> Records:
        """Return a record with the maturity, kind and contract of each event. Raises ValueError for a wrong one."""
        if len(self._places) > _MOST_CONTRACTS:
            self._places, self._templates = {}, self._templates[:0]
        contract_of = attrgetter("type", "root", "expiry", "strike", "right", "symbol")
        places = list(map(self._places.get, map(contract_of, events)))
        if None in places:
            new = {contract_of(each): line for each, line, at in zip(events, lines, places, strict=True) if at is None}
            templates = _decode_each(0, list(new.values()), self._maturities, _refuse)
            self._places |= {contract: place for place, contract in enumerate(new, len(self._places))}
            self._templates = np.concatenate([self._templates, templates.view(_OPAQUE)])
            places = list(map(self._places.get, map(contract_of, events)))
        return self._templates.take(np.array(places, np.intp)).view(RECORD)


def _refuse(line: int, reason: str) -> None:
    raise ValueError(reason)


def _column(values: list[float]) -> Any:
    return np.fromiter(values, np.float64, len(values))


def _instants(texts: list[str]) -> dict[str, int]:
    """Convert RFC 3339 times. Raises ValueError for any that the service would not accept."""
    times = msgspec.convert(texts, _Times)
    if not all(EARLIEST_YEAR < time.year < LATEST_YEAR for time in times):
        raise ValueError("a year is out of range")
    return dict(zip(texts, map(to_ns, times), strict=True))


def _blocks(document: Document) -> Iterator[tuple[int, list[bytes]]]:
    """Yield blocks of lines. If the file is all one array, its elements count as its lines."""
    if is_json_lines(document) and not _is_one_array(document):
        yield from line_blocks(document, MAX_RECORD_BYTES)
        return
    document.check_size()
    try:
        value = parse_json(next(json_texts(document))[1])
    except ValueError as error:
        raise FileError(f"{document.name}: {error}") from None
    yield 1, list(map(msgspec.json.encode, value if isinstance(value, list) else [value]))


def _is_one_array(document: Document) -> bool:
    try:
        lines = json_texts(document, MAX_RECORD_BYTES)
        return document.head().lstrip().startswith("[") and len(list(islice(lines, 2))) == 1
    except CutShortError:
        return False
