"""Reads the service's own input events, by the rules of the quotes topic."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import msgspec
import numpy as np

from despd_stream.errors import FileError
from despd_stream.messages.decoding import decode
from despd_stream.messages.events import MAX_RECORD_BYTES
from despd_stream.sources.files.errors import CutShortError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.json_values import is_json_lines, json_texts, parse_json, up_to_cut
from despd_stream.sources.files.records import NO_ROW, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.text import TOO_LONG

_CHUNK_ROWS = 30_000


def read_events(document: Document, maturities: MaturityNumbers, report: Report) -> Iterator[Records]:
    """Yield the records of a file of events, such as a recording. One that was cut short is read up to the cut."""
    rows = []
    good_events, has_lines = 0, False
    lines = _records(document)
    for number, text in lines if report.strict else up_to_cut(lines, partial(report.note, document.name)):
        has_lines = True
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
    if has_lines:
        report.require_rows(document.name, good_events)


def _records(document: Document) -> Iterator[tuple[int, bytes]]:
    """Yield the lines or, of a file that is all one array, the elements, which may then be of any maturities."""
    if is_json_lines(document) and not _is_one_array(document):
        yield from _lines(document)
        return
    document.check_size()
    try:
        value = parse_json(next(json_texts(document))[1])
    except ValueError as error:
        raise FileError(f"{document.name}: {error}") from None
    yield from enumerate(map(msgspec.json.encode, value if isinstance(value, list) else [value]), 1)


def _is_one_array(document: Document) -> bool:
    try:
        return document.head().lstrip().startswith("[") and len(list(islice(_lines(document), 2))) == 1
    except CutShortError:
        return False


def _lines(document: Document) -> Iterator[tuple[int, bytes]]:
    return json_texts(document, MAX_RECORD_BYTES)
