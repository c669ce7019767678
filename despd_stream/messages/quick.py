"""Reads faultless JSON records of the frequent events, ten times as fast as the models in `events`.

It accepts only what those models accept, and reads it as they do. Any other record is left to them, since they can say
what is wrong with it.
"""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Literal

import msgspec

from despd_stream.market.calendar import to_ns
from despd_stream.messages import events
from despd_stream.messages.ticks import Kind, Maturity, Tick

_Price = Annotated[float, msgspec.Meta(gt=0, le=events.MAX_PRICE)]
_PriceOrZero = Annotated[float, msgspec.Meta(ge=0, le=events.MAX_PRICE)]
_Time = Annotated[datetime, msgspec.Meta(tz=True)]


class _QuoteStruct(msgspec.Struct, tag="quote", gc=False):
    """The fields of `events.Quote`."""

    ts: _Time
    bid: _PriceOrZero | None
    ask: _PriceOrZero | None
    root: str | None = None
    expiry: str | None = None
    strike: _Price | None = None
    right: Literal["C", "P"] | None = None
    symbol: str | None = None
    underlying: _PriceOrZero | None = None


class _UnderlyingStruct(msgspec.Struct, tag="underlying", gc=False):
    """The fields of `events.Underlying`."""

    ts: _Time
    root: str
    expiry: str
    price: _Price


class _HeartbeatStruct(msgspec.Struct, tag="heartbeat", gc=False):
    """The fields of `events.Heartbeat`."""

    ts: _Time
    root: str
    expiry: str


_Frequent = _QuoteStruct | _UnderlyingStruct | _HeartbeatStruct
_parse = msgspec.json.Decoder(_Frequent | list[_Frequent]).decode
_QUOTE, _UNDERLYING, _HEARTBEAT = map(int, (Kind.QUOTE, Kind.UNDERLYING, Kind.HEARTBEAT))
_ANY_TIME = datetime(2000, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)

# The second last seen: its start, its end, and its start in nanoseconds. Converting a datetime costs more than parsing
# the whole event, and most events fall in the same second as the one before.
_second = _ANY_TIME, _ANY_TIME, 0


def read_quickly(record: bytes) -> tuple[Maturity | None, list[Tick]]:
    """Return a record's maturity and ticks. Raise ValueError or RecursionError if it is not accepted."""
    parsed = _parse(record)
    batch = parsed if type(parsed) is list else (parsed,)
    start, end, start_ns = _second
    ticks: list[Tick] = []
    maturity = root = expiry = None
    for event in batch:
        time, own_root, own_expiry = event.ts, event.root, event.expiry
        if not start <= time < end:
            start, end, start_ns = _enter_second(time)
        ts = start_ns + time.microsecond * 1000

        if type(event) is _QuoteStruct:
            strike, right = event.strike, event.right
            if event.symbol is not None:
                own_root, own_expiry, contract = _read_symbol(event.symbol, own_root, own_expiry, strike, right)
            elif strike and right:
                contract = strike if right == "C" else -strike
            else:
                raise ValueError("no contract")
            ticks.append((ts, _QUOTE, contract, event.bid or 0.0, event.ask or 0.0, event.underlying or 0.0))
        elif type(event) is _UnderlyingStruct:
            ticks.append((ts, _UNDERLYING, 0.0, 0.0, 0.0, event.price))
        else:
            ticks.append((ts, _HEARTBEAT, 0.0, 0.0, 0.0, 0.0))

        if maturity is None:
            root, expiry = own_root, own_expiry
            maturity = read_maturity(root, expiry)
        elif own_root != root or own_expiry != expiry:
            raise ValueError("mixed maturities")
    return maturity, ticks


def _enter_second(time: datetime) -> tuple[datetime, datetime, int]:
    global _second
    # A year to spare at either end, because another offset could put the same second in another year.
    if not events.EARLIEST_YEAR + 1 < time.year < events.LATEST_YEAR - 1:
        raise ValueError("year out of range")
    start = time.replace(microsecond=0)
    second = _second = start, start + _SECOND, to_ns(start)
    return second


@lru_cache(maxsize=8192)
def read_maturity(root: str | None, expiry: str | None) -> Maturity:
    """Validate a root and an expiry, and return them as a maturity."""
    event = events.Heartbeat.model_validate({"ts": _ANY_TIME, "root": root, "expiry": expiry})
    return event.root, event.expiry


@lru_cache(maxsize=65_536)
def _read_symbol(
    symbol: str, root: str | None, expiry: str | None, strike: float | None, right: str | None
) -> tuple[str, str, float]:
    names = {"symbol": symbol, "root": root, "expiry": expiry, "strike": strike, "right": right}
    contract = events.Quote.model_validate({"ts": _ANY_TIME, "bid": 0, "ask": 0, **names}).contract()
    return contract.root, contract.expiry.isoformat(), contract.strike if contract.is_call else -contract.strike
