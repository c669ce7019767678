"""Encodes ticks as the JSON objects of the quotes topic."""

from typing import Any

import msgspec
import numpy as np

from despd_stream.market.calendar import from_ns
from despd_stream.messages.ticks import Kind, Maturity, Tick, Ticks

_TYPES = {kind.value: kind.name.lower() for kind in Kind}


def events(ticks: Ticks) -> list[dict[str, Any]]:
    """Return each tick as the dictionary of its JSON event."""
    stamps = {ts: from_ns(ts).isoformat() for ts in np.unique(ticks.ts).tolist()}
    names = {index: _name(ticks.maturities[index]) for index in np.unique(ticks.maturity).tolist()}
    return [
        _event(names[index], stamps[tick[0]], tick)
        for index, tick in zip(ticks.maturity.tolist(), ticks.rows(), strict=True)
    ]


def encode(maturity: Maturity, tick: Tick) -> bytes:
    """Return one tick as a JSON event."""
    return msgspec.json.encode(_event(_name(maturity), from_ns(tick[0]).isoformat(), tick))


def _name(maturity: Maturity) -> dict[str, str]:
    return {"root": maturity[0], "expiry": maturity[1].isoformat()}


def _event(name: dict[str, str], stamp: str, tick: Tick) -> dict[str, Any]:
    _, kind, contract, bid, ask, level = tick
    event: dict[str, Any] = {"type": _TYPES[kind], "ts": stamp, **name}
    if event["type"] == "quote":
        event.update(strike=abs(contract), right="C" if contract > 0 else "P", bid=bid, ask=ask)
        if level:
            event["underlying"] = level
    elif event["type"] != "heartbeat":
        event["price"] = level
    return event
