"""From the backlog to records of the quotes topic: one maturity each, with its index levels and heartbeats."""

import time
from collections.abc import Iterator
from datetime import UTC, date, datetime
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from despd_stream.market.calendar import NS_PER_SECOND, from_ns
from despd_stream.messages.events import maturity_key
from despd_stream.sources.live.board import Listing, Rows
from despd_stream.sources.live.intake import Intake

_BATCH_EVENTS = 30_000
_RECORD_EVENTS = 1000
_HEARTBEAT_SECONDS = 1.0
# How late a tick may be before the snapshot that it belongs to is closed, and before a heartbeat passes it.
_CLOSING_MARGIN_NS = NS_PER_SECOND // 10
_HEARTBEAT_MARGIN_NS = NS_PER_SECOND


class Record(NamedTuple):
    key: str
    value: bytes
    events: int


class _Event(msgspec.Struct, gc=False):
    ts: str | datetime
    root: str
    expiry: date


class _Quote(_Event, tag="quote"):
    strike: float
    right: str
    bid: float
    ask: float


class _Underlying(_Event, tag="underlying"):
    price: float


class _Settlement(_Event, tag="settlement"):
    price: float


class _Heartbeat(_Event, tag="heartbeat"):
    pass


class Batcher:
    def __init__(self, intake: Intake, interval_ns: int) -> None:
        self._intake = intake
        self._interval_ns = interval_ns
        self._open_until: dict[Listing, int] = {}
        self._sent_at: dict[Listing, float] = {}
        self._messages_answered = 0
        self._answered_at = 0.0

    def take(self, is_last: bool = False) -> list[Record]:
        """Return the next records. `is_last` tells that no more ticks will come, so that snapshots may be closed."""
        intake = self._intake
        intake.digest(may_wait=not is_last)
        if not intake.was_whole:
            return []
        rows = intake.backlog.take(_BATCH_EVENTS)
        events = dict(self._ticks(rows))
        reached = int(rows["ts"][-1]) if intake.backlog else intake.clock.ts
        if intake.is_whole:
            if not intake.backlog:
                reached = self._close_when_quiet(is_last)
            for listing, ts in self._heartbeats(reached, set(events)).items():
                stamp = from_ns(min(ts, listing.last_trading), UTC)
                events.setdefault(listing, []).append(_Heartbeat(stamp, *listing.maturity))
        for listing, price in list(intake.settlements):
            if not intake.backlog or reached > listing.settlement:
                intake.settlements.remove((listing, price))
                stamp = from_ns(listing.settlement, UTC)
                events.setdefault(listing, []).append(_Settlement(stamp, *listing.maturity, price))
                self._let_go(listing)
        for listing in [listing for listing in self._sent_at if reached > listing.last_trading]:
            if listing not in self._open_until:
                self._let_go(listing)
        return [record for listing, own in events.items() for record in _records(listing, own)]

    def _ticks(self, rows: Rows) -> Iterator[tuple[Listing, list[_Event]]]:
        if not len(rows):
            return
        board, slots, times = self._intake.board, rows["slot"], rows["ts"]
        entries = board.entries[np.maximum(slots, 0)] if board.listings else None
        for listing in board.listings:
            if entries is None or not listing.is_followed:
                continue
            is_quote = (entries["listing"] == listing.number) & (slots >= 0) & (times < listing.last_trading)
            own = np.flatnonzero(is_quote | (slots == listing.index_slot) & (times <= listing.last_trading))
            if not len(own):
                continue
            last = int(times[own[-1]])
            if is_quote.any():
                newest = int(times[is_quote][-1])
                self._open_until[listing] = newest - newest % self._interval_ns + self._interval_ns
            if last >= self._open_until.get(listing, 0):
                self._open_until.pop(listing, None)
            self._sent_at[listing] = time.monotonic()
            yield listing, _events(listing, rows[own], entries[own])

    def _close_when_quiet(self, is_last: bool) -> int:
        """Move the clock to the end of the open interval once that has passed, and return it."""
        clock = self._intake.clock
        end = max(self._open_until.values(), default=0)
        if is_last or end <= clock.now() - _CLOSING_MARGIN_NS:
            clock.ts = max(clock.ts, end)
        return clock.ts

    def _heartbeats(self, reached: int, busy: set[Listing]) -> dict[Listing, int]:
        """Close the snapshots that time has passed. Each second that the vendor is heard, tell the idle maturities."""
        intake, now = self._intake, time.monotonic()
        due = [listing for listing, end in self._open_until.items() if end <= reached]
        is_heard = intake.messages != self._messages_answered and now - self._answered_at >= _HEARTBEAT_SECONDS
        if is_heard and not intake.backlog:
            self._messages_answered, self._answered_at = intake.messages, now
            estimate = intake.clock.now() - _HEARTBEAT_MARGIN_NS
            reached = intake.clock.ts = max(reached, min(estimate, intake.vendor_time or estimate))
            due += [each for each, at in self._sent_at.items() if each not in busy and now - at >= _HEARTBEAT_SECONDS]
        for listing in due:
            if self._open_until.get(listing, 0) <= reached:
                self._open_until.pop(listing, None)
        return dict.fromkeys(due, reached)

    def _let_go(self, listing: Listing) -> None:
        listing.is_followed = False
        self._open_until.pop(listing, None)
        self._sent_at.pop(listing, None)


def _events(listing: Listing, rows: Rows, entries: Rows) -> list[_Event]:
    """Make quotes of all rows, which takes no Python code for each, and then put the few index levels right."""
    root, expiry = listing.maturity
    stamps = np.datetime_as_string(rows["ts"].astype("M8[ns]"), "us", "UTC").tolist()
    rights = np.where(entries["is_call"], "C", "P").tolist()
    bids, asks = rows["bid"].tolist(), rows["ask"].tolist()
    events: list[_Event] = list(
        map(_Quote, stamps, repeat(root), repeat(expiry), entries["strike"].tolist(), rights, bids, asks)
    )
    for place in np.flatnonzero(rows["slot"] < 0).tolist():
        events[place] = _Underlying(stamps[place], root, expiry, bids[place])
    return events


def _records(listing: Listing, events: list[_Event]) -> Iterator[Record]:
    for start in range(0, len(events), _RECORD_EVENTS):
        part = events[start : start + _RECORD_EVENTS]
        yield Record(maturity_key(*listing.maturity), msgspec.json.encode(part), len(part))
