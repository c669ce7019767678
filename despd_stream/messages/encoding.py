"""Ticks as the JSON objects of the quotes topic."""

from typing import Any

import numpy as np

from despd_stream.market.calendar import from_ns
from despd_stream.messages.ticks import Kind, Ticks

_TYPES = {kind.value: kind.name.lower() for kind in Kind}


def events(ticks: Ticks) -> list[dict[str, Any]]:
    stamps = {ts: from_ns(ts).isoformat() for ts in np.unique(ticks.ts).tolist()}
    names = {
        index: {"root": ticks.maturities[index][0], "expiry": ticks.maturities[index][1].isoformat()}
        for index in np.unique(ticks.maturity).tolist()
    }
    columns = (ticks.maturity, ticks.ts, ticks.kind, ticks.strike, ticks.is_call, ticks.bid, ticks.ask, ticks.level)
    objects = []
    for maturity, ts, kind, strike, is_call, bid, ask, level in zip(*(c.tolist() for c in columns), strict=True):
        event: dict[str, Any] = {"type": _TYPES[kind], "ts": stamps[ts], **names[maturity]}
        if event["type"] == "quote":
            event.update(strike=strike, right="C" if is_call else "P", bid=bid, ask=ask)
            if level > 0:
                event["underlying"] = level
        elif event["type"] != "heartbeat":
            event["price"] = level
        objects.append(event)
    return objects
