"""Live ticks in the form that the pipeline takes, and as the entries of the state file's journal and inbox."""

from collections.abc import Iterable
from datetime import date
from itertools import accumulate

import msgspec
import numpy as np

from despd_stream.messages.ticks import PACKED, Kind, Maturity, PackedTicks, join
from despd_stream.sources.live.records import EVENT, Record

Batch = list[tuple[Maturity, PackedTicks]]

# Spelt out, because the state file's format must not follow a change of `PACKED` or the machine's byte order.
_STORED = np.dtype(
    [("ts", "<i8"), ("kind", "<i8"), ("contract", "<f8"), ("bid", "<f8"), ("ask", "<f8"), ("level", "<f8")]
)


def batch_of(records: list[Record]) -> Batch:
    """Convert a vendor's records to exactly the ticks that a replay of their recording would read."""
    events = np.frombuffer(b"".join([record.events.tobytes() for record in records]), EVENT)
    ticks, is_quote = np.empty(len(events), PACKED), events["kind"] == Kind.QUOTE
    # A recording's times have whole microseconds.
    ticks["ts"], ticks["kind"], ticks["level"] = events["ts"] // 1000 * 1000, events["kind"], events["level"]
    ticks["contract"] = np.where(is_quote, np.where(events["is_call"], events["strike"], -events["strike"]), 0.0)
    ticks["bid"], ticks["ask"] = events["bid"] * is_quote, events["ask"] * is_quote
    ends = accumulate(len(record.events) for record in records)
    return [(record.maturity, ticks[end - len(record.events) : end]) for record, end in zip(records, ends, strict=True)]


def records_of_batch(batch: Batch) -> list[Record]:
    """Convert ticks back to records, for the recording."""
    if not batch:
        return []
    ticks = join([own for _, own in batch])
    events = np.zeros(len(ticks), EVENT)
    for name in ("ts", "kind", "bid", "ask", "level"):
        events[name] = ticks[name]
    events["strike"], events["is_call"] = np.abs(ticks["contract"]), ticks["contract"] > 0
    ends = accumulate(len(own) for _, own in batch)
    return [Record(maturity, events[end - len(own) : end]) for (maturity, own), end in zip(batch, ends, strict=True)]


def encode_batch(batch: Batch) -> bytes:
    return msgspec.msgpack.encode(
        [(*maturity, ticks.astype(_STORED, copy=False).tobytes()) for maturity, ticks in batch]
    )


def decode_batches(entries: Iterable[bytes]) -> Batch:
    return [
        ((root, expiry), np.frombuffer(data, _STORED).astype(PACKED))
        for entry in entries
        for root, expiry, data in msgspec.msgpack.decode(entry, type=list[tuple[str, date, bytes]])
    ]
