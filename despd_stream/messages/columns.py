"""The columnar record: one maturity's events as arrays of numbers, which are read with no Python loop.

All numbers are little-endian. The header is followed by one column each of `ts` (int64), `strike`, `bid`, `ask` and
`level` (float64), and `type` (one letter).
"""

import struct
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from despd_stream.market.calendar import from_ns, to_ns
from despd_stream.messages import events
from despd_stream.messages.ticks import Kind, Maturity, Ticks

# No JSON text begins with this byte.
SIGNATURE = b"\xffDQ"
VERSION = 1
HEADER = struct.Struct("<3sB12sII")
"""Signature, version, root padded with zeros, expiry as YYYYMMDD, and the number of events."""
EVENT_BYTES = 41
CALL, PUT, UNDERLYING, SETTLEMENT, HEARTBEAT = b"CPUSH"
FIRST_NS, LAST_NS = (to_ns(datetime(year, 1, 1, tzinfo=UTC)) for year in (events.EARLIEST_YEAR + 1, events.LATEST_YEAR))

_LETTERS = np.array([CALL, UNDERLYING, SETTLEMENT, HEARTBEAT], np.uint8)


def encode_columns(maturity: Maturity, ticks: Ticks) -> bytes:
    """Return one maturity's ticks as a columnar record."""
    root, expiry = maturity
    header = HEADER.pack(SIGNATURE, VERSION, root.encode(), int(f"{expiry:%Y%m%d}"), len(ticks))
    is_quote = ticks.kind == Kind.QUOTE
    letters = np.where(is_quote & ~ticks.is_call, np.uint8(PUT), _LETTERS[ticks.kind])
    quoted = np.where(is_quote, [ticks.strike, ticks.bid, ticks.ask], 0.0)
    columns = ticks.ts.astype("<i8"), quoted.astype("<f8"), np.fmax(ticks.level, 0.0).astype("<f8"), letters
    return header + b"".join(column.tobytes() for column in columns)


def read_header(record: bytes) -> tuple[Maturity, int]:
    """Return the maturity and the number of events. Raises ValueError unless the record is as its header says."""
    maturity, count = _read_header(record[: HEADER.size])
    if len(record) != (size := HEADER.size + count * EVENT_BYTES):
        raise ValueError(f"it has {len(record):,} bytes, and {count:,} events take {size:,}")
    return maturity, count


def element(record: bytes, index: int) -> dict[str, object]:
    """Return one event of a record as it stands, for a dead letter."""
    (root, expiry), count = read_header(record)
    found: dict[str, object] = {"type": chr(record[index - count]), "root": root, "expiry": expiry}
    for column, name in enumerate(("ts", "strike", "bid", "ask", "level")):
        (found[name],) = struct.unpack_from(
            "<d" if column else "<q", record, HEADER.size + 8 * (column * count + index)
        )
    return found


@lru_cache(maxsize=16_384)
def _read_header(header: bytes) -> tuple[Maturity, int]:
    if len(header) < HEADER.size:
        raise ValueError(f"it ends within its header of {HEADER.size} bytes")
    _, version, root, expiry, count = HEADER.unpack(header)
    if version != VERSION:
        raise ValueError(f"it has version {version}, and this release reads version {VERSION}")
    if not 0 < count <= events.MAX_EVENTS_PER_RECORD:
        raise ValueError(f"it has {count:,} events, and may have from 1 to {events.MAX_EVENTS_PER_RECORD:,}")
    return _read_maturity(root, expiry), count


@lru_cache(maxsize=8192)
def _read_maturity(root: bytes, expiry: int) -> Maturity:
    try:
        day = date(expiry // 10_000, expiry // 100 % 100, expiry % 100)
    except ValueError:
        raise ValueError(f"its expiry {expiry} is not a date written as YYYYMMDD") from None
    try:
        event = events.Heartbeat(ts=from_ns(FIRST_NS, UTC), root=root.rstrip(b"\0").decode(), expiry=day)
    except ValueError:
        raise ValueError(f"its root {root!r} and expiry {day} are not those of a maturity") from None
    return event.root, event.expiry
