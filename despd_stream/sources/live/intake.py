"""Takes the quotes that a vendor's module has translated, and decides which of them are sent on."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from despd_stream.market.calendar import NS_PER_DAY
from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import Contract
from despd_stream.messages.events import MAX_PRICE
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.live.backlog import Backlog
from despd_stream.sources.live.clock import Clock
from despd_stream.sources.live.quote_cache import ROW, ListedMaturity, QuoteCache, Rows

log = logging.getLogger(__name__)

# From 1972 to 2189, which is within what events allow.
_TIMES = range(2 * 366 * NS_PER_DAY, 220 * 365 * NS_PER_DAY)
# How long after it was due a settlement is asked for, and how long it is then watched for a correction.
_SETTLEMENT_WAIT_NS = 7 * NS_PER_DAY
_CORRECTION_SECONDS = 3 * 3600
# A contract's slot is given to another this long after expiry, when no vendor's replay can still quote it.
_KEEP_EXPIRED_NS = 2 * NS_PER_DAY


def snapshot_time(times: NDArray[np.int64]) -> int:
    """Return the time of a snapshot: that of its newest row but one, since a time that stands alone may be wrong."""
    return int(np.sort(times)[-2:][0])


class Intake:
    """Collects one vendor's quotes in the quote cache, and queues those of the followed maturities in the backlog.

    A connection begins by gathering a book, and nothing of it is sent until the vendor's module calls `whole`.
    A bid of 0 is no bid, and an ask of 0 withdraws the quote. A contract is named by its slot in the cache.
    """

    def __init__(self, products: ProductTable, max_days: int | None = None) -> None:
        self.products = products
        self.max_days = max_days
        self.clock = Clock()
        self.cache = QuoteCache(products)
        self.backlog = Backlog(self.cache)
        self.settlements: list[tuple[ListedMaturity, float]] = []
        self.is_whole = False
        self.was_whole = False
        self.messages = 0
        """How often the vendor has been heard. Its module adds to this."""
        self.is_resting = False
        """Set by a source that polls while it waits for its next turn, so that the wait is not taken for silence."""
        self.is_stopping = False
        """Set before the last connection is cancelled, so that the source can tidy up."""
        self.vendor_time: int | None = None
        """The time in the last keep-alive, where they carry one."""
        self.quote_count = 0
        self.unreadable_count = 0
        self._single: list[tuple[int, int, float, float]] = []
        self._raw: list[Rows] = []
        self._is_gathering = False
        self._next_cleanup = 0
        self._unsettled: dict[ListedMaturity, float | None] = {}

    def slot(self, contract: Contract) -> int:
        """Return the contract's slot in the cache. Raise ValueError for a contract that no event could name."""
        if not (0 < contract.strike <= MAX_PRICE and 1971 < contract.expiry.year < 2190):
            raise ValueError("a contract has an impossible strike or expiry")
        return self.cache.slot(contract)

    def wants(self, maturity: Maturity, now: int) -> bool:
        """Tell whether a maturity still trades at `now`, and expires within `max_days`."""
        days = (maturity[1] - self.products.venue(maturity[0]).trade_date(now)).days
        return now < self.cache.listing(maturity).last_trading and (self.max_days is None or days <= self.max_days)

    def quote(self, slot: int, ts: int, bid: float, ask: float) -> None:
        """Take one quote from the vendor's stream."""
        if _TIMES.start <= ts < _TIMES.stop:
            self._single.append((ts, slot, bid, ask))
        else:
            self.unreadable("its time is impossible")

    def quotes(self, rows: Rows) -> None:
        """Take an array of quotes from the vendor's stream."""
        self._gather_singles()
        self._raw.append(rows)

    def level(self, root: str, ts: int, price: float) -> None:
        """Take a level of the index that a root's options settle on."""
        if price:
            self.quote(self.cache.index_slot(root), ts, price, price)

    def fill(self, rows: Rows) -> None:
        """Take quotes from a snapshot, except for contracts that the stream has quoted, since those are newer."""
        self.digest()
        rows = self._sound(rows)
        if len(rows) and not self.is_whole:
            self.clock.reach(snapshot_time(rows["ts"]))
        rows = rows[~self.cache.entries["is_streamed"][rows["slot"]]]
        self.cache.update(rows, is_streamed=False)
        self.quote_count += len(rows)
        if self.is_whole:
            self.backlog.add(self.cache.rows(rows["slot"][self.cache.are_followed(rows["slot"])], self.clock.ts))

    def replace_book(self, rows: Rows, levels: Mapping[str, float]) -> None:
        """Take a snapshot of all contracts with each root's index level, and send it as of one instant."""
        self.cut_off()
        self.fill(rows)
        for root, price in levels.items():
            self.level(root, self.clock.ts, price)
        self.whole()
        # Heartbeats stop here, since nothing says that these quotes still stand later.
        self.vendor_time = self.clock.ts

    def reach(self, ts: int) -> None:
        """Process the quotes that have arrived, and advance the clock to the present time as the vendor states it."""
        self.digest(may_wait=False)
        if ts in _TIMES:
            self.clock.reach(ts)

    def whole(self, is_continued: bool = False) -> None:
        """Declare the book complete, and send all of it.

        Contracts that this connection has not quoted are withdrawn, unless `is_continued` says that the vendor has
        replayed the gap since the last connection.
        """
        self.digest(may_wait=False)
        if not is_continued:
            self.cache.withdraw(~self.cache.entries["is_current"])
        self.is_whole = self.was_whole = True
        for listing in self.cache.listings:
            if listing.is_followed:
                self._keep_todays_quotes(listing)
                self._send_book(listing)
        self._follow_listings()

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Hold back new maturities while their books are fetched, so that none is anchored on part of a book."""
        self._is_gathering = True
        try:
            yield
        finally:
            self._is_gathering = False

    def cut_off(self) -> None:
        """Note that the connection is lost, so that the book is no longer current."""
        self.digest(may_wait=False)
        self.cache.doubt()
        self.is_whole, self.vendor_time = False, None

    def due(self) -> list[Maturity]:
        """Return the maturities whose settlement should be asked for: it is missing, or may yet be corrected."""
        now = self.clock.now()
        self._stop_awaiting(now)
        return [listing.maturity for listing in self._unsettled if listing.settlement <= now]

    def await_settlement(self, maturity: Maturity) -> None:
        """Ask the vendor for the settlement of a maturity that an earlier run followed, once it is due."""
        self._unsettled.setdefault(self.cache.listing(maturity), None)

    def settle(self, maturity: Maturity, price: float) -> None:
        """Queue a maturity's settlement price, if it is the first or a correction."""
        listing = self.cache.listing(maturity)
        if not 0 < price <= MAX_PRICE:
            self.unreadable("a settlement price is impossible")
        elif self._unsettled.get(listing, price) != price:
            self._unsettled[listing], listing.settled_at = price, time.monotonic()
            self.settlements.append((listing, price))

    def unreadable(self, reason: object, count: int = 1) -> None:
        """Count messages that are passed over. The log tells of the first, the tenth, the hundredth and so on."""
        before, self.unreadable_count = self.unreadable_count, self.unreadable_count + count
        if not before or len(str(before)) < len(str(self.unreadable_count)):
            log.warning("Skipped an unreadable message (%s so far): %.200s.", f"{self.unreadable_count:,}", reason)

    def digest(self, may_wait: bool = True) -> None:
        """Move the quotes that have arrived into the cache and the backlog."""
        self.clock.count_time()
        self._gather_singles()
        if self._raw:
            rows, self._raw = self._sound(np.concatenate(self._raw)), []
            if len(rows):
                self._take(rows, may_wait)
        if self.is_whole:
            self._follow_listings()
            self.backlog.merge_if_behind(self.clock.ts)

    def drop_expired(self) -> None:
        """Once a day, forget the maturities that are over. Call it when no tick waits in the backlog."""
        if (now := self.clock.ts) >= self._next_cleanup:
            self._next_cleanup = now + NS_PER_DAY
            self._stop_awaiting(now)
            expired = {listing for listing in self.cache.listings if listing.last_trading + _KEEP_EXPIRED_NS < now}
            self.cache.drop({listing for listing in expired - self._unsettled.keys() if not listing.is_followed})

    def _stop_awaiting(self, now: int) -> None:
        """Give up the settlements that are long overdue, and stop watching old ones for corrections."""
        for listing in list(self._unsettled):
            is_final = listing.settled_at is not None and time.monotonic() - listing.settled_at > _CORRECTION_SECONDS
            if is_final or now > listing.settlement + _SETTLEMENT_WAIT_NS:
                del self._unsettled[listing]

    def _take(self, rows: Rows, may_wait: bool) -> None:
        """Stamp quotes with the clock, store them, and queue the index levels and the followed maturities' quotes."""
        stamps = self.clock.stamp(rows["ts"], may_wait)
        if len(stamps) < len(rows):
            rows, self._raw = rows[:-1], [rows[-1:].copy()]
        is_sent = rows["slot"] < 0
        quotes = rows[~is_sent]
        self.cache.update(quotes, is_streamed=True)
        self.quote_count += len(quotes)
        if self.is_whole:
            is_sent[~is_sent] = self.cache.are_followed(quotes["slot"])
        rows["ts"] = stamps
        self.backlog.add(rows[is_sent])

    def _gather_singles(self) -> None:
        if self._single:
            self._raw.append(np.array(self._single, ROW))
            self._single = []

    def _sound(self, rows: Rows) -> Rows:
        """Return the rows whose time and prices are possible, and count the others as unreadable."""
        is_sound = (rows["ts"] >= _TIMES.start) & (rows["ts"] < _TIMES.stop)
        for prices in (rows["bid"], rows["ask"]):
            is_sound &= (prices >= 0) & (prices <= MAX_PRICE)
        if is_sound.all():
            return rows
        self.unreadable("a price or a time is impossible", int((~is_sound).sum()))
        sound: Rows = rows[is_sound]
        return sound

    def _follow_listings(self) -> None:
        """Start to follow each wanted maturity that has got its first quote."""
        if self._is_gathering or not self.clock.ts:
            return
        waiting = [each for each in self.cache.listings if not each.is_followed and self.clock.ts < each.last_trading]
        if waiting := [listing for listing in waiting if self.wants(listing.maturity, self.clock.ts)]:
            quoted = self.cache.count_quotes()
            for listing in waiting:
                if quoted[listing.number] and listing.settled_at is None and self._keep_todays_quotes(listing):
                    listing.is_followed, self._unsettled[listing] = True, None
                    self._send_book(listing)

    def _send_book(self, listing: ListedMaturity) -> None:
        """Queue all the contracts of a maturity as one snapshot.

        Contracts without a quote are sent too, since the service may hold a quote from before this process began.
        """
        self.backlog.add(self.cache.rows(self.cache.slots_of(listing), self.clock.ts))

    def _keep_todays_quotes(self, listing: ListedMaturity) -> bool:
        """Withdraw a maturity's quotes of earlier trade dates, and tell whether any quote is left."""
        opened, _ = self.products.venue(listing.maturity[0]).book_bounds(self.clock.ts)
        entries = self.cache.entries
        is_own = entries["listing"] == listing.number
        self.cache.withdraw(is_own & (entries["ts"] < opened))
        return bool(entries["ask"][is_own].any())
