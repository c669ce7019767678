"""Decodes a record of the quotes topic into ticks, and says why any part of it is refused."""

from typing import NamedTuple

from pydantic import ValidationError
from pydantic_core import from_json, to_json

from despd_stream.market.calendar import to_ns
from despd_stream.messages import columns, events
from despd_stream.messages.quick import read_quickly
from despd_stream.messages.ticks import Kind, Maturity, Tick


class Refusal(NamedTuple):
    """Input that was not used: one of a few fixed codes, the reason in words, and the input itself."""

    code: str
    reason: str
    payload: bytes


Decoded = tuple[Maturity | None, list[Tick], list[Refusal]]

_KINDS = {kind.name.lower(): int(kind) for kind in Kind}
_MAX_REASON_LENGTH = 300


def decode(record: bytes) -> Decoded:
    """Return a record's maturity (None if nothing in it is valid), its valid events, and why the rest are not."""
    if len(record) > events.MAX_RECORD_BYTES:
        reason = f"the record has {len(record):,} bytes, and the limit is {events.MAX_RECORD_BYTES:,}"
        return None, [], [Refusal("too_large", reason, record)]
    if record.startswith(columns.SIGNATURE):
        return _read_columns(record)
    try:
        maturity, ticks = read_quickly(record)
    except (ValueError, RecursionError):
        return read_carefully(record)
    return maturity, ticks, []


def maturity_of_columns(record: bytes) -> Maturity | None:
    """Return the maturity of a columnar record with a sound header, or None for any other record."""
    if record.startswith(columns.SIGNATURE):
        try:
            return columns.read_header(record)[0]
        except ValueError:
            return None
    return None


def _read_columns(record: bytes) -> Decoded:
    # Reading files and sending ticks need no compiled code, which is slow to import.
    from despd_stream.messages.unpacking import FAULTS, unpack

    try:
        maturity, _ = columns.read_header(record)
    except ValueError as error:
        return None, [], [Refusal("invalid_columns", f"a columnar record cannot be read: {error}", record)]
    ticks, refusals = [], []
    for index, tick in enumerate(unpack([record])[0].tolist()):
        if fault := FAULTS.get(tick[1]):
            payload = to_json(columns.element(record, index), inf_nan_mode="strings")
            refusals.append(Refusal("invalid_event", f"element {index}: {fault}", payload))
        else:
            ticks.append(tick)
    return maturity if ticks else None, ticks, refusals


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
    """Return a validated event's maturity and tick."""
    ts, kind = to_ns(event.ts), _KINDS[event.type]
    if isinstance(event, events.Quote):
        root, expiry, strike, is_call = event.contract()
        contract = strike if is_call else -strike
        return (root, expiry), (ts, kind, contract, event.bid or 0.0, event.ask or 0.0, event.underlying or 0.0)
    level = 0.0 if isinstance(event, events.Heartbeat) else event.price
    return (event.root, event.expiry), (ts, kind, 0.0, 0.0, 0.0, level)


def _explain(error: ValidationError) -> str:
    """Put a validation error into a short reason for a dead letter."""
    problems = []
    for problem in error.errors(include_url=False, include_input=False):
        if problem["type"].startswith("union_tag"):
            return f"type: should be one of {', '.join(_KINDS)}"
        if not problem["loc"]:
            return "an event should be a JSON object"
        message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        problems.append(": ".join([*map(str, problem["loc"][1:]), message]))
    return "; ".join(problems)[:_MAX_REASON_LENGTH]
