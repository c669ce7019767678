"""Reads the service's own input events, by the rules of the quotes topic."""

from collections.abc import Iterator
from itertools import islice

import msgspec
import numpy as np

from despd_stream.errors import FileError
from despd_stream.messages.decoding import decode
from despd_stream.messages.events import MAX_RECORD_BYTES
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.json_values import is_json_lines, json_texts, parse_json
from despd_stream.sources.files.records import NO_ROW, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.text import TOO_LONG

_CHUNK_ROWS = 30_000


def read_events(document: Document, maturities: MaturityNumbers, report: Report) -> Iterator[Records]:
    """A line holds an event, or an array of events."""
    rows = []
    good_events = 0
    for number, text in _records(document):
        if text == TOO_LONG:
            report.reject(document.name, number, f"is longer than the limit of {MAX_RECORD_BYTES:,} bytes")
            continue
        maturity, ticks, refusals = decode(text)
        for refusal in refusals:
            report.reject(document.name, number, refusal.reason)
        if maturity:
            good_events += len(ticks)
            rows += [
                (maturities[maturity], ts, kind, abs(contract), contract > 0, bid, ask, level or np.nan, *NO_ROW)
                for ts, kind, contract, bid, ask, level in ticks
            ]
        if len(rows) >= _CHUNK_ROWS:
            yield np.array(rows, RECORD)
            rows = []
    yield np.array(rows, RECORD)
    report.require_rows(document.name, good_events)


def _records(document: Document) -> Iterator[tuple[int, bytes]]:
    """Yield the lines or, of a file that is all one array, the elements, which may then be of any maturities."""
    starts_array = document.head().lstrip().startswith("[")
    if is_json_lines(document) and not (starts_array and len(list(islice(_lines(document), 2))) == 1):
        yield from _lines(document)
        return
    document.check_size()
    try:
        value = parse_json(next(json_texts(document))[1])
    except ValueError as error:
        raise FileError(f"{document.name}: {error}") from None
    yield from enumerate(map(msgspec.json.encode, value if isinstance(value, list) else [value]), 1)


def _lines(document: Document) -> Iterator[tuple[int, bytes]]:
    return json_texts(document, MAX_RECORD_BYTES)
