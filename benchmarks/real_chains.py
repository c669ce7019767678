"""Chains from the real quote files, which are not part of the project: DESPD_REAL_DATA names their folder."""

import os
from datetime import date
from pathlib import Path

import numpy as np

from despd_stream import Chain
from despd_stream.market.products import ProductTable
from despd_stream.messages.ticks import Kind
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes

REAL_DAY = "spxw_2018-01-05_1min.csv.gz"
FOUR_WEEKS = date(2018, 2, 2)


class NoRealQuotesError(Exception):
    """DESPD_REAL_DATA is not set."""


def path(name: str) -> Path:
    folder = os.environ.get("DESPD_REAL_DATA")
    if not folder:
        raise NoRealQuotesError(f"set DESPD_REAL_DATA to the folder that holds {name}")
    return Path(folder, name)


def chains(name: str, expiry: date | None = None) -> list[Chain]:
    """Return every snapshot of a file that lists the whole chain at each time, while its maturity trades."""
    return [chain for _, chain in dated_chains(name, expiry)]


def dated_chains(name: str, expiry: date | None = None) -> list[tuple[tuple[date, date], Chain]]:
    """Return the same snapshots, each with its own date and its expiry."""
    products, found = ProductTable(), []
    with open_quotes([path(name)], options=ReadOptions(), products=products) as source:
        for batch in source.batches():
            for number, maturity in enumerate(batch.maturities):
                if expiry not in (None, maturity[1]):
                    continue
                quotes = batch[(batch.maturity == number) & (batch.kind == Kind.QUOTE)]
                for ts in np.unique(quotes.ts[quotes.ts < products.last_trading_ns(*maturity)]).tolist():
                    now, years = quotes[quotes.ts == ts], products.years(*maturity, ts)
                    dates = products.venue(maturity[0]).local(ts).date(), maturity[1]
                    found.append((dates, Chain(now.strike, now.is_call, now.bid, now.ask, years, tick=0.05)))
    return found
