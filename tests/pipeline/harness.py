"""Synthetic events for one maturity, and a pipeline that keeps what it publishes."""

import asyncio
import json
from collections import Counter
from datetime import date, datetime, timedelta
from functools import cache
from types import SimpleNamespace

import numpy as np

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.calendar import NEW_YORK
from despd_stream.market.products import ProductTable
from despd_stream.messages.columns import encode_columns
from despd_stream.messages.decoding import decode
from despd_stream.messages.ticks import Ticks
from despd_stream.pipeline.engine import Pipeline
from despd_stream.pipeline.observer import Observer
from despd_stream.sources.synthetic.quotes import synthetic_chain

START = datetime(2025, 5, 5, 10, tzinfo=NEW_YORK)
EXPIRY = date(2025, 5, 12)
KEY = "SPXW:2025-05-12"
DAY = 86_400
SETTLES = 7 * DAY + 6 * 3600


def event(kind, seconds, expiry=EXPIRY, **fields):
    ts = (START + timedelta(seconds=seconds)).isoformat()
    return {"type": kind, "ts": ts, "root": "SPXW", "expiry": str(expiry), **fields}


def quote(seconds, strike=5000, bid=1.0, ask=2.0, right="C", **fields):
    return event("quote", seconds, strike=strike, right=right, bid=bid, ask=ask, **fields)


@cache
def _prices(forward):
    """The same strikes at any forward. The 5th to 95th percentiles lie about 180 points either side of it."""
    base = synthetic_chain(years=7 / 365, forward=5000.0, strikes=40)
    truth = synthetic_chain(years=7 / 365, forward=float(forward), strikes=40).truth
    prices = truth.price(base.strike, base.is_call).tolist()
    return [
        (strike, max(round(price - 0.3, 2), 0), round(price + 0.3, 2), "C" if is_call else "P")
        for strike, is_call, price in zip(base.strike.tolist(), base.is_call.tolist(), prices, strict=True)
    ]


def chain(seconds, forward=5000, **fields):
    return [quote(seconds, *row, **fields) for row in _prices(forward)]


def market(seconds, level, **fields):
    """The index and the whole chain at one level."""
    return [event("underlying", seconds, price=level, **fields), *chain(seconds, level, **fields)]


def in_columns(events):
    maturity, rows, _ = decode(json.dumps(events).encode())
    ts, kind, contract, bid, ask, level = map(np.array, zip(*rows, strict=True))
    return encode_columns(maturity, Ticks((maturity,), 0 * ts, ts, kind, abs(contract), contract > 0, bid, ask, level))


def records(events):
    return [SimpleNamespace(value=each if isinstance(each, bytes) else json.dumps(each).encode()) for each in events]


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


class Harness(Observer):
    def __init__(self, *, live=False, tracking=None, estimator=None, **settings):
        self.results, self.rejections, self.counts = [], [], Counter()
        self.failures = []
        self.sink_is_open = asyncio.Event()
        self.sink_is_open.set()
        self.sink_error = None
        self.pipeline = Pipeline(
            PipelineSettings(**settings),
            self._sink,
            fit_options=FitOptions(),
            tracking=tracking or TrackingSettings(),
            products=ProductTable(),
            live=live,
            observer=self,
            **({"estimator": estimator} if estimator else {}),
        )

    async def __aenter__(self):
        await self.pipeline.__aenter__()
        return self

    async def __aexit__(self, *error):
        await self.pipeline.__aexit__(*error)

    def submit(self, events, partition=0, is_behind=False):
        self.rejections += self.pipeline.submit(partition, records(events), is_behind=is_behind)

    async def send(self, events, partition=0):
        self.submit(events, partition)
        await self.pipeline.drain()

    def of(self, kind):
        return [result for result in self.results if result.type == kind]

    def codes(self):
        return [rejection.code for rejection in self.rejections]

    def promised(self):
        """The results that depend on the input alone."""
        kept = (r for r in self.results if r.type in ("alert", "anchor") or (r.type == "pit" and r.final))
        return [result.model_dump_json() for result in kept if result.expiry == EXPIRY]

    async def _sink(self, output):
        await self.sink_is_open.wait()
        if self.sink_error:
            raise self.sink_error
        self.results += output.results

    def ignored(self, reason, count):
        self.counts[reason] += count

    def skipped(self, key):
        self.counts["skipped"] += 1

    def fit_retried(self, key, reason):
        self.counts["retried"] += 1

    def failed(self, key, stage, error):
        self.failures.append((key, stage, repr(error)))

    def forgotten(self, key):
        self.counts["forgotten"] += 1
