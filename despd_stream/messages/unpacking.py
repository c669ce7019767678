"""Reads columnar records into packed ticks, in compiled code."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from despd_stream.jit import kernel
from despd_stream.messages.columns import (
    CALL,
    EVENT_BYTES,
    FIRST_NS,
    HEADER,
    HEARTBEAT,
    LAST_NS,
    PUT,
    SETTLEMENT,
    UNDERLYING,
)
from despd_stream.messages.events import EARLIEST_YEAR, LATEST_YEAR, MAX_PRICE
from despd_stream.messages.ticks import PACKED, Kind, PackedTicks

_HEADER_BYTES = HEADER.size
_QUOTE, _UNDERLYING, _SETTLEMENT, _HEARTBEAT = map(int, Kind)
_BAD_TYPE, _BAD_TIME, _BAD_STRIKE, _BAD_PRICE, _BAD_LEVEL = range(-1, -6, -1)

FAULTS = {
    _BAD_TYPE: "type: should be one of C, P, U, S, H",
    _BAD_TIME: f"ts: should be in nanoseconds, and lie after {EARLIEST_YEAR} and before {LATEST_YEAR}",
    _BAD_STRIKE: f"strike: should be above 0 and at most {MAX_PRICE:g}",
    _BAD_PRICE: f"bid and ask: should be from 0 to {MAX_PRICE:g}",
    _BAD_LEVEL: f"level: should be above 0, or 0 beside a quote, and at most {MAX_PRICE:g}",
}
"""What is wrong with an event, by the negative kind that it is given."""


def unpack(records: Sequence[bytes]) -> tuple[PackedTicks, int]:
    """Return the events of records that `read_header` has accepted, and how many of them have faults."""
    data = bytearray().join(records)
    ticks = np.empty((len(data) - _HEADER_BYTES * len(records)) // EVENT_BYTES, PACKED)
    return ticks, _unpack(np.frombuffer(data, np.uint8), ticks)


def warm_up() -> None:
    """Load the kernel, or compile it."""
    unpack([])


@kernel
def _unpack(data: NDArray[np.uint8], ticks: PackedTicks) -> int:
    start = done = faults = 0
    while start < len(data):
        start += _HEADER_BYTES
        count = data[start - 4 : start].view(np.int32)[0]
        numbers, letters = data[start : start + 40 * count], data[start + 40 * count :]
        times, prices = numbers.view(np.int64), numbers.view(np.float64)
        for i in range(count):
            tick, ts, letter = ticks[done + i], times[i], letters[i]
            strike, bid, ask = prices[count + i], prices[2 * count + i], prices[3 * count + i]
            level = 0.0 if letter == HEARTBEAT else prices[4 * count + i]
            kind = _kind(letter, ts, strike, bid, ask, level)
            if kind != _QUOTE:
                strike = bid = ask = 0.0
            tick["ts"], tick["kind"], tick["contract"] = ts - ts % 1000, kind, -strike if letter == PUT else strike
            # Adding 0 turns a negative zero into the usual one, which has another checksum.
            tick["bid"], tick["ask"], tick["level"] = bid + 0.0, ask + 0.0, level
            faults += kind < 0
        start, done = start + EVENT_BYTES * count, done + count
    return faults


@kernel
def _kind(letter: int, ts: int, strike: float, bid: float, ask: float, level: float) -> int:
    if not FIRST_NS <= ts < LAST_NS:
        return _BAD_TIME
    if not 0 <= level <= MAX_PRICE:
        return _BAD_LEVEL
    if letter in (CALL, PUT):
        if not 0 < strike <= MAX_PRICE:
            return _BAD_STRIKE
        return _QUOTE if 0 <= bid <= MAX_PRICE and 0 <= ask <= MAX_PRICE else _BAD_PRICE
    if letter in (UNDERLYING, SETTLEMENT):
        return _BAD_LEVEL if level == 0 else _UNDERLYING if letter == UNDERLYING else _SETTLEMENT
    return _HEARTBEAT if letter == HEARTBEAT else _BAD_TYPE
