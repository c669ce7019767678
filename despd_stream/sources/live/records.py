"""Encodes a batch of one maturity's events as a record of the quotes topic, in JSON or in columns."""

from collections.abc import Iterator
from datetime import date
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from despd_stream.messages.columns import encode_columns
from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Kind, Maturity, Ticks
from despd_stream.sources.live.quote_cache import Rows

EVENT = np.dtype(
    [("ts", "i8"), ("kind", "u1"), ("is_call", "?"), ("strike", "f8"), ("bid", "f8"), ("ask", "f8"), ("level", "f8")],
    align=True,
)
_MOST_EVENTS = 1000


class _JsonQuote(msgspec.Struct, tag="quote", gc=False):
    """A quote event in the form that msgspec encodes quickly."""

    ts: str
    root: str
    expiry: date
    strike: float
    right: str
    bid: float
    ask: float


class Record(NamedTuple):
    """Up to a thousand events of one maturity, in time order, as an array of `EVENT`."""

    maturity: Maturity
    events: Rows

    @property
    def key(self) -> str:
        return maturity_key(*self.maturity)

    def as_columns(self) -> bytes:
        """Encode the events in the columnar format."""
        columns = (self.events[name] for name in ("ts", "kind", "strike", "is_call", "bid", "ask", "level"))
        return encode_columns(self.maturity, Ticks((self.maturity,), np.zeros(len(self.events), np.int32), *columns))

    def as_json(self) -> bytes:
        """Encode the events as a JSON list.

        All are first made into quotes, which needs no Python code for each event. The few others are then replaced.
        """
        (root, expiry), events = self
        stamps = np.datetime_as_string(events["ts"].astype("M8[ns]"), "us", "UTC").tolist()
        rights = np.where(events["is_call"], "C", "P").tolist()
        strikes, bids, asks = (events[name].tolist() for name in ("strike", "bid", "ask"))
        objects: list[object] = list(map(_JsonQuote, stamps, repeat(root), repeat(expiry), strikes, rights, bids, asks))
        for place in np.flatnonzero(events["kind"] != Kind.QUOTE).tolist():
            kind = Kind(events["kind"][place])
            price = {} if kind is Kind.HEARTBEAT else {"price": float(events["level"][place])}
            objects[place] = {"type": kind.name.lower(), "ts": stamps[place], "root": root, "expiry": expiry, **price}
        return msgspec.json.encode(objects)


def one_event(kind: Kind, ts: int, level: float = 0.0) -> Rows:
    """Return an array that holds one heartbeat, index level or settlement."""
    return np.array([(ts, kind, False, 0.0, 0.0, 0.0, level)], EVENT)


def records_of(maturity: Maturity, parts: list[Rows]) -> Iterator[Record]:
    """Join a maturity's events, and cut them into records that are small enough for Kafka."""
    events = parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=EVENT)
    for start in range(0, len(events), _MOST_EVENTS):
        yield Record(maturity, events[start : start + _MOST_EVENTS])
