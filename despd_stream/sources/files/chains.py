"""Builds the chains that stand at the end of a stream of ticks, for fitting one moment instead of replaying all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from despd_stream.estimator.chain import Chain
from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND, clock_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venue import Venue
from despd_stream.messages.ticks import Kind, Maturity, Ticks
from despd_stream.pipeline.pacing import split
from despd_stream.sources.files.dates import parse_flag
from despd_stream.sources.files.options import DateOrder

Until = Callable[[Venue], int]
"""The last instant that counts, which a date or a time without a zone leaves to the venue."""


@dataclass(frozen=True)
class ChainSnapshot:
    """A maturity's quotes as of `ts`. `chain` is None if all of them came after it had stopped trading."""

    maturity: Maturity
    ts: int
    chain: Chain | None


@dataclass
class _StandingQuotes:
    """The newest quote of each contract of one maturity, since the `start` of its trade date."""

    start: int = 0
    ts: int = 0
    quotes: dict[float, tuple[float, float, int]] = field(default_factory=dict)
    """Bid, ask and time by contract: the strike, negated for a put."""
    spot: float | None = None

    def start_at(self, start: int) -> None:
        """Forget the quotes when a later trade date begins."""
        if start > self.start:
            self.start, self.quotes, self.spot = start, {}, None

    def update(self, ticks: Ticks, last_trading: int) -> None:
        """Update the quotes and the spot price from the ticks that come before the maturity stops trading."""
        trading = ticks[ticks.ts < last_trading]
        quotes, levels = trading[trading.kind == Kind.QUOTE], trading.level[trading.level > 0]
        if len(levels):
            self.spot = float(levels[-1])
        if len(quotes):
            # Of a contract's many ticks only the last is turned into Python's numbers.
            quotes = quotes[len(quotes) - 1 - np.unique(quotes.contracts()[::-1], return_index=True)[1]]
            prices = zip(quotes.bid.tolist(), quotes.ask.tolist(), quotes.ts.tolist(), strict=True)
            self.quotes.update(zip(quotes.contracts().tolist(), prices, strict=True))
            self.ts = int(quotes.ts.max())
        elif not self.quotes:
            self.ts = int(ticks.ts[ticks.kind == Kind.QUOTE].max(initial=self.ts))

    def snapshot(self, maturity: Maturity, products: ProductTable) -> ChainSnapshot:
        if not self.quotes:
            return ChainSnapshot(maturity, self.ts, None)
        rows = [(contract, bid, ask, self.ts - ts) for contract, (bid, ask, ts) in sorted(self.quotes.items())]
        contract, bid, ask, age_ns = np.array(rows).T
        product, years = products.get(maturity[0]), products.years(*maturity, self.ts)
        return ChainSnapshot(
            maturity,
            self.ts,
            Chain(
                np.abs(contract),
                contract > 0,
                bid,
                ask,
                years,
                tick=product.tick,
                exercise=product.exercise,
                spot=self.spot,
                premium=product.premium,
                age=age_ns / NS_PER_SECOND,
            ),
        )


def last_snapshots(batches: Iterable[Ticks], products: ProductTable, until: Until | None = None) -> list[ChainSnapshot]:
    """Return the last snapshot, up to `until`, of each maturity quoted on its venue's last trade date, by expiry."""
    books: dict[Maturity, _StandingQuotes] = {}
    newest: dict[Venue, int] = {}
    for batch in batches:
        batch = batch[batch.kind <= Kind.UNDERLYING]
        batch = batch[batch.maturity.argsort(kind="stable")]
        for ticks in split(batch, batch.maturity) if len(batch) else ():
            maturity = ticks.maturities[ticks.maturity[0]]
            venue = products.venue(maturity[0])
            ticks = ticks[ticks.ts <= until(venue)] if until else ticks
            book = books.setdefault(maturity, _StandingQuotes())
            if last := int(ticks.ts[ticks.kind == Kind.QUOTE].max(initial=0)):
                newest[venue] = max(newest.get(venue, 0), last)
                book.start_at(venue.book_bounds(last)[0])
            book.update(ticks[ticks.ts >= book.start], products.last_trading_ns(*maturity))
    # Where a book is never emptied, the last 24 hours stand in for the trade date.
    since = {
        venue: ts - NS_PER_DAY if venue.is_always_open else venue.book_bounds(ts)[0] for venue, ts in newest.items()
    }
    current = [each for each, book in books.items() if book.ts and book.ts >= since[products.venue(each[0])]]
    current.sort(key=lambda maturity: (products.settlement_ns(*maturity), maturity))
    return [books[maturity].snapshot(maturity, products) for maturity in current]


def parse_until(text: str, order: DateOrder | None, zone: tzinfo | None) -> Until:
    """Parse `--at`, and return a function that gives its instant at a venue.

    A date without a time stands for the end of that day's trading.
    """
    day, clock = parse_flag("--at", text, order)
    if clock is None:
        return lambda venue: venue.day_end_ns(day) - 1
    return lambda venue: clock_ns(day, clock, clock.tzinfo or zone or venue.zone)
