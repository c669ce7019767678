"""Turns the backlog into records of the quotes topic, each with one maturity's quotes, levels and heartbeats."""

import time
from collections.abc import Iterator

import numpy as np

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.messages.ticks import Kind
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.quote_cache import ListedMaturity, Rows, Slots
from despd_stream.sources.live.records import EVENT, Record, one_event, records_of

_BATCH_EVENTS = 30_000
_HEARTBEAT_SECONDS = 1.0
# How late a tick may be before the snapshot that it belongs to is closed, and before a heartbeat passes it.
_CLOSING_MARGIN_NS = NS_PER_SECOND // 10
_HEARTBEAT_MARGIN_NS = NS_PER_SECOND
_NOWHERE = np.empty(0, np.int64)


class Batcher:
    """Groups ticks by maturity, and adds the heartbeats that close snapshots and show that the feed is alive."""

    def __init__(self, intake: Intake, interval_ns: int) -> None:
        self._intake = intake
        self._interval_ns = interval_ns
        self._open_until: dict[ListedMaturity, int] = {}
        self._sent_at: dict[ListedMaturity, float] = {}
        self._messages_answered = 0
        self._answered_at = 0.0

    def take(self, is_last: bool = False) -> list[Record]:
        """Return the next records. `is_last` tells that no more ticks will come, so that snapshots may be closed."""
        intake = self._intake
        intake.digest(may_wait=not is_last)
        if not intake.was_whole:
            return []
        rows = intake.backlog.take(_BATCH_EVENTS)
        events = {listing: [own] for listing, own in self._ticks(rows)}
        reached = int(rows["ts"][-1]) if intake.backlog else intake.clock.ts
        if intake.is_whole:
            if not intake.backlog:
                reached = self._close_when_quiet(is_last)
            for listing, ts in self._heartbeats(reached, set(events)).items():
                events.setdefault(listing, []).append(one_event(Kind.HEARTBEAT, min(ts, listing.last_trading)))
        for listing, price in list(intake.settlements):
            if not intake.backlog or reached > listing.settlement:
                intake.settlements.remove((listing, price))
                events.setdefault(listing, []).append(one_event(Kind.SETTLEMENT, listing.settlement, price))
                self._let_go(listing)
        for listing in [listing for listing in self._sent_at if reached > listing.last_trading]:
            if listing not in self._open_until:
                self._let_go(listing)
        if not intake.backlog:
            intake.drop_expired()
        return [record for listing, own in events.items() for record in records_of(listing.maturity, own)]

    def _ticks(self, rows: Rows) -> Iterator[tuple[ListedMaturity, Rows]]:
        """Yield each followed maturity with its events: its quotes and its index's levels, until it stops trading."""
        cache, slots = self._intake.cache, rows["slot"]
        if not (len(rows) and cache.listings):
            return
        is_level, entries = slots < 0, cache.entries[np.maximum(slots, 0)]
        events = np.zeros(len(rows), EVENT)
        events["ts"], events["kind"] = rows["ts"], np.where(is_level, Kind.UNDERLYING, Kind.QUOTE)
        events["strike"], events["is_call"] = entries["strike"], entries["is_call"]
        events["bid"], events["ask"], events["level"] = rows["bid"], rows["ask"], rows["bid"] * is_level
        places = _places(np.where(is_level, slots, entries["listing"]))
        for listing in cache.listings:
            quotes, levels = places.get(listing.number, _NOWHERE), places.get(listing.index_slot, _NOWHERE)
            if not listing.is_followed:
                continue
            if events["ts"][-1] >= listing.last_trading:
                quotes = quotes[events["ts"][quotes] < listing.last_trading]
                levels = levels[events["ts"][levels] <= listing.last_trading]
            if not len(own := np.union1d(quotes, levels) if len(levels) else quotes):
                continue
            if len(quotes):
                newest = int(events["ts"][quotes[-1]])
                self._open_until[listing] = newest - newest % self._interval_ns + self._interval_ns
            if events["ts"][own[-1]] >= self._open_until.get(listing, 0):
                self._open_until.pop(listing, None)
            self._sent_at[listing] = time.monotonic()
            yield listing, events.take(own)

    def _close_when_quiet(self, is_last: bool) -> int:
        """Move the clock to the end of the open interval once that has passed, and return the clock's time."""
        clock = self._intake.clock
        end = max(self._open_until.values(), default=0)
        if is_last or end <= clock.now() - _CLOSING_MARGIN_NS:
            clock.ts = max(clock.ts, end)
        return clock.ts

    def _heartbeats(self, reached: int, busy: set[ListedMaturity]) -> dict[ListedMaturity, int]:
        """Return the maturities that need a heartbeat, with its time.

        A maturity needs one when time has passed the end of its open snapshot. An idle maturity also gets one in each
        second in which the vendor has been heard.
        """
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

    def _let_go(self, listing: ListedMaturity) -> None:
        """Stop following a maturity."""
        listing.is_followed = False
        self._open_until.pop(listing, None)
        self._sent_at.pop(listing, None)


def _places(numbers: Slots) -> dict[int, Slots]:
    """Return, for each distinct number, the positions at which it stands."""
    order = numbers.argsort(kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))
