"""Reads the service's own input events, by the rules of the quotes topic."""

from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from itertools import compress, islice
from string import ascii_lowercase
from typing import Annotated

import msgspec
import numpy as np
import polars as pl

from despd_stream.errors import FileError
from despd_stream.market.calendar import to_ns
from despd_stream.messages.decoding import decode
from despd_stream.messages.events import EARLIEST_YEAR, LATEST_YEAR, MAX_RECORD_BYTES
from despd_stream.sources.files.errors import CutShortError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.json_values import is_json_lines, json_texts, line_blocks, parse_json
from despd_stream.sources.files.formats.tables import Reject
from despd_stream.sources.files.records import NO_ROW, OPAQUE, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.text import TOO_LONG

_NUMBER = r"(?:0|[1-9][0-9]{0,8})(?:\.[0-9]+)?"  # Any such number is below the highest price that an event may have.
# A quote as `simulate` writes it, with or without a space after each colon and comma.
_USUAL_QUOTE = (
    (
        r'^\{"type":"quote","ts":"[-0-9]{10}T[0-9]{2}:[0-9]{2}:[.0-9]{2,12}(?:Z|[-+][0-9]{2}:[0-9]{2})",'
        r'"root":"[-._A-Z0-9]{1,12}","expiry":"[-0-9]{10}",'
        rf'"strike":{_NUMBER},"right":"[CP]","bid":{_NUMBER},"ask":{_NUMBER}(?:,"underlying":{_NUMBER})?\}}\n$'
    )
    .replace('":', '": ?')
    .replace(',"', ', ?"')
)
# Without its small letters and punctuation, such a line is a row of CSV with these columns.
_NOT_VALUES = ascii_lowercase.encode() + b'{}": '
_TEXTS, _NUMBERS = pl.String(), pl.Float64()
_COLUMNS = {
    "type": _TEXTS, "ts": _TEXTS, "root": _TEXTS, "expiry": _TEXTS, "strike": _NUMBERS, "right": _TEXTS,
    "bid": _NUMBERS, "ask": _NUMBERS, "underlying": _NUMBERS,
}  # fmt: skip
_FEWEST_FOR_COLUMNS = 200
_Times = list[Annotated[datetime, msgspec.Meta(tz=True)]]


def read_events(document: Document, maturities: MaturityNumbers, report: Report) -> Iterator[Records]:
    """Yield the records of a file of events, such as a recording. One that was cut short is read up to the cut."""
    good_events, has_lines, count = 0, False, 0
    try:
        for first, lines in _blocks(document):
            has_lines, count = has_lines or not all(map(bytes.isspace, lines)), first + len(lines) - 1
            records = _decode_block(first, lines, maturities, partial(report.reject, document.name))
            good_events += len(records)
            yield records
    except CutShortError:
        if report.strict:
            raise
        read = f"its first {count:,} lines were read" if count > 1 else f"it has {count or 'no'} whole line"
        report.note(
            document.name, f"the file is truncated, perhaps because its writer was killed or the disk was full; {read}"
        )
    if has_lines:
        report.require_rows(document.name, good_events)


def _decode_block(first: int, lines: list[bytes], maturities: MaturityNumbers, reject: Reject) -> Records:
    """Decode quotes of the usual form in columns, which is several times faster, and all other lines one by one."""
    try:
        quotes = _usual_quotes(lines) if len(lines) >= _FEWEST_FOR_COLUMNS else None
        # The service's decoder checks the root and expiry in the first quote of each maturity.
        named = {} if quotes is None else {at: decode(lines[at])[0] for at in quotes["first"].unique()}
    except ValueError:
        quotes = None
    is_usual = np.zeros(len(lines), bool)
    if quotes is not None and all(named.values()):
        quotes = quotes.filter(pl.col("at") != pl.col("first"))
        is_usual[quotes["at"].to_numpy()] = True

    rows, places = [], []
    for at in np.flatnonzero(~is_usual).tolist():
        own = _decode_line(lines[at], maturities, partial(reject, first + at))
        rows += own
        places += [at] * len(own)
    others = np.array(rows, RECORD)
    if quotes is None or not is_usual.any():
        return others

    records = np.zeros(quotes.height, RECORD)
    numbers = np.zeros(len(lines), np.int32)
    numbers[list(named)] = [maturities[maturity] for maturity in named.values() if maturity]
    records["maturity"] = numbers[quotes["first"].to_numpy()]
    for name in ("ts", "strike", "is_call", "bid", "ask", "level"):
        records[name] = quotes[name].to_numpy()
    order = np.concatenate([np.array(places, np.intp), quotes["at"].to_numpy()]).argsort(kind="stable")
    return np.concatenate([others.view(OPAQUE), records.view(OPAQUE)]).take(order).view(RECORD)


def _decode_line(text: bytes, maturities: MaturityNumbers, reject: Callable[[str], None]) -> list[tuple[object, ...]]:
    """Decode one line as the service does, and reject what the service would refuse."""
    if text == TOO_LONG:
        reject(f"is longer than the limit of {MAX_RECORD_BYTES:,} bytes")
    if text == TOO_LONG or text.isspace():
        return []
    maturity, ticks, refusals = decode(text)
    for refusal in refusals:
        reject(refusal.reason)
    if maturity is None:
        return []
    return [
        (maturities[maturity], ts, kind, abs(contract), contract > 0, bid, ask, level or np.nan, *NO_ROW)
        for ts, kind, contract, bid, ask, level in ticks
    ]


def _usual_quotes(lines: list[bytes]) -> pl.DataFrame | None:
    """Return the quotes of the usual form, with the place of each (`at`) and of its maturity's first quote (`first`).

    Raises ValueError if the service would refuse any of their times.
    """
    is_usual = pl.Series(lines, dtype=pl.Binary).cast(pl.String).str.contains(_USUAL_QUOTE)
    if not is_usual.any():
        return None
    # The empty first row tells the number of columns, as the last may be missing from all others.
    values = b"".join([b",,,,,,,,\n", *compress(lines, is_usual.to_list())]).translate(None, _NOT_VALUES)
    quotes = pl.read_csv(values, has_header=False, schema=_COLUMNS, quote_char=None)[1:]
    quotes = quotes.with_columns(at=is_usual.arg_true()).filter(pl.col("strike") > 0)
    texts, places = quotes.unique("ts").select("ts", "at")
    times = msgspec.convert([lines[at].split(b'"', 8)[7].decode() for at in places], _Times)
    if not all(EARLIEST_YEAR < time.year < LATEST_YEAR for time in times):
        raise ValueError("a year is out of range")
    return quotes.with_columns(
        pl.col("ts").replace_strict(texts, list(map(to_ns, times)), return_dtype=pl.Int64),
        is_call=pl.col("right") == "C",
        first=pl.col("at").first().over("root", "expiry"),
        level=pl.col("underlying").replace(0, None).fill_null(np.nan),
    )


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
