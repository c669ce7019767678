"""Reads the service's own input events from JSON Lines, by the rules of the quotes topic."""

from collections.abc import Iterator

import numpy as np

from despd_stream.messages.decoding import decode
from despd_stream.sources.files.errors import FileError, WrongKindError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.records import NO_ROW, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report

_BLOCK_BYTES = 1 << 22


def read_events(document: Document, maturities: MaturityNumbers, report: Report) -> Iterator[Records]:
    """A line holds an event, or an array of events."""
    number = good_events = 0
    for block in document.blocks(_BLOCK_BYTES):
        rows = []
        for line in block.splitlines(keepends=True):
            number += 1
            if not line.strip():
                continue
            maturity, ticks, refusals = decode(line)
            if refusals and not ticks:
                _check_document(document.name, line, number)
            for refusal in refusals:
                report.reject(document.name, number, refusal.reason)
            if maturity:
                rows += [
                    (maturities[maturity], ts, kind, abs(contract), contract > 0, bid, ask, level or np.nan, *NO_ROW)
                    for ts, kind, contract, bid, ask, level in ticks
                ]
        good_events += len(rows)
        yield np.array(rows, RECORD)
    report.require_rows(document.name, good_events)


def _check_document(name: str, line: bytes, number: int) -> None:
    """Raise if a refused line shows that something is wrong with the whole file."""
    text = line.strip()
    if number == 1 and text in (b"{", b"["):
        raise WrongKindError(f"{name}: is JSON spread over many lines; events need one line each (JSON Lines)")
    if number == 1 and b'"as_of"' in text and b'"id"' in text:
        raise WrongKindError(f"{name}: holds results, not quotes")
    unclosed = text.count(b"{") + text.count(b"[") > text.count(b"}") + text.count(b"]")
    if unclosed and not line.endswith(b"\n"):
        raise FileError(f"{name}: is truncated in the middle of line {number}; fetch it again or remove that line")
