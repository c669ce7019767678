"""From a record's bytes, or a batch's columns, to ticks.

The models in `events` define what is valid and explain what is not. Checking with them takes ten times too long for a
full feed, so a record first goes to a quick reader, which accepts only what the models accept and gives up otherwise.
"""

from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError
from pydantic_core import from_json, to_json

from despd_stream.market.calendar import to_ns
from despd_stream.messages import events
from despd_stream.messages.ticks import Kind, Maturity, Ticks

Tick = tuple[int, int, float, float, float, float]
"""An event's time, kind, contract, bid, ask and level, with 0 for what it lacks.

A contract is its strike, negated for a put. A plain tuple, because anything with names costs more than decoding does.
"""


class Refusal(NamedTuple):
    """Input that was not used: one of a few fixed codes, the reason in words, and the input itself."""

    code: str
    reason: str
    payload: bytes


Decoded = tuple[Maturity | None, list[Tick], list[Refusal]]

_QUOTE = int(Kind.QUOTE)
_KINDS = {kind.name.lower(): int(kind) for kind in Kind}
_MAX_REASON_LENGTH = 300


def decode(record: bytes) -> Decoded:
    """Return a record's maturity (None if nothing in it is valid), its valid events, and why the rest are not."""
    if len(record) > events.MAX_RECORD_BYTES:
        reason = f"the record has {len(record):,} bytes, and the limit is {events.MAX_RECORD_BYTES:,}"
        return None, [], [Refusal("too_large", reason, record)]
    try:
        return read_quickly(record)
    except (ValueError, TypeError, RecursionError):
        return read_carefully(record)


def encode(maturity: Maturity, tick: Tick) -> bytes:
    """Return a tick as the event that it stands for."""
    ts, kind, contract, bid, ask, level = tick
    event: dict[str, object] = {
        "type": Kind(kind).name.lower(),
        "ts": _EPOCH + ts // 1000 * _MICROSECOND,
        "root": maturity[0],
        "expiry": maturity[1],
    }
    if kind == _QUOTE:
        event |= {"strike": abs(contract), "right": "C" if contract > 0 else "P", "bid": bid, "ask": ask}
    if level:
        event["underlying" if kind == _QUOTE else "price"] = level
    return msgspec.json.encode(event)


def contracts(ticks: Ticks) -> NDArray[np.float64]:
    return np.where(ticks.is_call, ticks.strike, -ticks.strike)


def rows(ticks: Ticks) -> list[Tick]:
    columns = ticks.ts, ticks.kind, contracts(ticks), ticks.bid, ticks.ask, np.fmax(ticks.level, 0.0)
    return list(zip(*(column.tolist() for column in columns), strict=True))


def read_carefully(record: bytes) -> Decoded:
    """Check each event of a record against the models."""
    try:
        # NaN is not JSON, but many encoders write it: reading it here spares the rest of its batch.
        document = from_json(record.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=True)
    except ValueError as error:
        reason = str(error).replace("recursion limit exceeded", "nested too deeply")
        return None, [], [Refusal("invalid_json", f"invalid JSON: {reason}", record)]
    is_batch = isinstance(document, list)
    elements = document if is_batch else [document]
    if len(elements) > events.MAX_EVENTS_PER_RECORD:
        reason = f"the record has {len(elements):,} elements, and the limit is {events.MAX_EVENTS_PER_RECORD:,}"
        return None, [], [Refusal("too_large", reason, record)]

    maturity, ticks, refusals = None, [], []
    for index, element in enumerate(elements):
        try:
            own, tick = _flatten(events.EVENT.validate_python(element))
        except ValidationError as error:
            code, reason = "invalid_event", _explain(error)
        else:
            maturity = maturity or own
            if own == maturity:
                ticks.append(tick)
                continue
            code = "mixed_maturities"
            reason = f"an event of {events.maturity_key(*own)} in a record of {events.maturity_key(*maturity)}"
        if is_batch:
            refusals.append(Refusal(code, f"element {index}: {reason}", to_json(element)))
        else:
            refusals.append(Refusal(code, reason, record))
    return maturity, ticks, refusals


def _flatten(event: events.Event) -> tuple[Maturity, Tick]:
    ts, kind = to_ns(event.ts), _KINDS[event.type]
    if isinstance(event, events.Quote):
        root, expiry, strike, is_call = event.contract()
        contract = strike if is_call else -strike
        return (root, expiry), (ts, kind, contract, event.bid or 0.0, event.ask or 0.0, event.underlying or 0.0)
    level = 0.0 if isinstance(event, events.Heartbeat) else event.price
    return (event.root, event.expiry), (ts, kind, 0.0, 0.0, 0.0, level)


def _explain(error: ValidationError) -> str:
    problems = []
    for problem in error.errors(include_url=False, include_input=False):
        if problem["type"].startswith("union_tag"):
            return f"type: should be one of {', '.join(_KINDS)}"
        if not problem["loc"]:
            return "an event should be a JSON object"
        message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        problems.append(": ".join([*map(str, problem["loc"][1:]), message]))
    return "; ".join(problems)[:_MAX_REASON_LENGTH]


_Price = Annotated[float, msgspec.Meta(gt=0, le=events.MAX_PRICE)]
_PriceOrZero = Annotated[float, msgspec.Meta(ge=0, le=events.MAX_PRICE)]


class _Quote(msgspec.Struct, tag="quote", gc=False):
    ts: str
    bid: _PriceOrZero | None
    ask: _PriceOrZero | None
    root: str | None = None
    expiry: str | None = None
    strike: _Price | None = None
    right: Literal["C", "P"] | None = None
    symbol: str | None = None
    underlying: _PriceOrZero | None = None


class _Underlying(msgspec.Struct, tag="underlying", gc=False):
    ts: str
    root: str
    expiry: str
    price: _Price


class _Heartbeat(msgspec.Struct, tag="heartbeat", gc=False):
    ts: str
    root: str
    expiry: str


_Frequent = _Quote | _Underlying | _Heartbeat
_parse = msgspec.json.Decoder(_Frequent | list[_Frequent]).decode
_read_time = datetime.fromisoformat
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# A year inside the models' range at either end, so that no offset can carry a time across it.
_EARLIEST_NS = to_ns(datetime(events.EARLIEST_YEAR + 2, 1, 1, tzinfo=UTC))
_LATEST_NS = to_ns(datetime(events.LATEST_YEAR - 1, 1, 1, tzinfo=UTC))


def read_quickly(record: bytes) -> Decoded:
    """Read a faultless record of the frequent kinds. Raises ValueError, TypeError or RecursionError for any other."""
    parsed = _parse(record)
    ticks: list[Tick] = []
    maturity = root = expiry = time = None
    ts = 0
    for event in parsed if type(parsed) is list else (parsed,):
        if event.ts != time:
            time = event.ts
            ts = (_read_time(time) - _EPOCH) // _MICROSECOND * 1000
            if not _EARLIEST_NS < ts < _LATEST_NS:
                raise ValueError(time)

        own_root, own_expiry = event.root, event.expiry
        if type(event) is _Quote:
            if event.symbol is not None:
                own_root, own_expiry, contract = _read_symbol(
                    event.symbol, own_root, own_expiry, event.strike, event.right
                )
            elif event.strike and event.right:
                contract = event.strike if event.right == "C" else -event.strike
            else:
                raise ValueError("no contract")
            ticks.append((ts, _QUOTE, contract, event.bid or 0.0, event.ask or 0.0, event.underlying or 0.0))
        elif type(event) is _Underlying:
            ticks.append((ts, Kind.UNDERLYING, 0.0, 0.0, 0.0, event.price))
        else:
            ticks.append((ts, Kind.HEARTBEAT, 0.0, 0.0, 0.0, 0.0))

        if maturity is None:
            root, expiry = own_root, own_expiry
            maturity = _read_maturity(root, expiry)
        elif own_root != root or own_expiry != expiry:
            raise ValueError("mixed maturities")
    return maturity, ticks, []


@lru_cache(maxsize=8192)
def _read_maturity(root: str | None, expiry: str | None) -> tuple[str, date]:
    event = events.Heartbeat.model_validate({"ts": "2000-01-01T00:00:00Z", "root": root, "expiry": expiry})
    return event.root, event.expiry


@lru_cache(maxsize=65_536)
def _read_symbol(
    symbol: str, root: str | None, expiry: str | None, strike: float | None, right: str | None
) -> tuple[str, str, float]:
    names = {"symbol": symbol, "root": root, "expiry": expiry, "strike": strike, "right": right}
    contract = events.Quote.model_validate({"ts": "2000-01-01T00:00:00Z", "bid": 0, "ask": 0, **names}).contract()
    return contract.root, contract.expiry.isoformat(), contract.strike if contract.is_call else -contract.strike
