"""A vendor's stand-in with a synthetic market, and a supervisor that follows it in this process."""

import asyncio
import json
from contextlib import asynccontextmanager
from datetime import date

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import Contract
from despd_stream.messages.decoding import decode
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.live import databento, deribit, thetadata
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.poll import Poll
from despd_stream.sources.live.supervisor import Supervisor
from scripts.stand_ins.broker import KEY
from scripts.stand_ins.databento import Databento
from scripts.stand_ins.deribit import Deribit
from scripts.stand_ins.market import Market
from scripts.stand_ins.thetadata import ThetaData

PRODUCTS = ProductTable()
STAND_INS = {"deribit": Deribit, "databento": Databento, "thetadata": ThetaData}
TODAY, NEXT_WEEK, NEXT_MONTH = date(2025, 5, 2), date(2025, 5, 9), date(2025, 5, 30)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


class Day:
    """The last four hours of today's expiry, published through a stand-in."""

    def __init__(self, vendor, strikes=30):
        self.vendor = vendor
        self.root, self.level = ("BTC.DERIBIT", 90_000.0) if vendor.name == "deribit" else ("SPXW", 5000.0)
        self.market = Market(self.root, strikes)
        self.expiries = [TODAY, NEXT_MONTH]
        self.close = PRODUCTS.last_trading_ns(self.root, TODAY)
        self.ts = self.close - 4 * 3600 * NS_PER_SECOND
        self.step(0)

    def step(self, seconds=60, move=0.0):
        self.ts += round(seconds * NS_PER_SECOND)
        self.level = round(self.level * (1 + move), 2)
        self.vendor.publish(self.ts, self.market.quotes(self.ts, self.level, self.expiries), {self.root: self.level})

    def book(self):
        return {contract: (bid, ask) for contract, (_, bid, ask) in self.vendor.book.items()}


class Follower:
    """`book` is what a reader of the records holds. While `is_open` is clear, no record is taken."""

    def __init__(self, vendor, roots, max_days, silence, **options):
        if vendor.name == "poll":
            place = {} if "command" in options else {"url": vendor.url, "headers": [f"Authorization: Bearer {KEY}"]}
            source = Poll(roots, PRODUCTS, ReadOptions(), **{"every": 0.02, **place, **options})
        elif vendor.name == "deribit":
            source = deribit.Deribit(roots, PRODUCTS, vendor.url)
        elif vendor.name == "databento":
            source = databento.Databento(roots, PRODUCTS, vendor.url, **options)
        else:
            source = thetadata.ThetaData(roots, PRODUCTS, vendor.url, vendor.rest_url)
        self.intake = Intake(PRODUCTS, max_days)
        self.supervisor = Supervisor(source, self.intake, NS_PER_SECOND // 4, silence)
        self.events, self.book = [], {}
        self.is_open = asyncio.Event()
        self.is_open.set()

    def of_type(self, name):
        return [event for event in self.events if event["type"] == name]

    async def take(self, records):
        await self.is_open.wait()
        for record in records:
            assert decode(record.as_json()) == decode(record.as_columns())
            for event in json.loads(record.as_json()):
                assert record.key == f"{event['root']}:{event['expiry']}"
                self.events.append(event)
                if event["type"] == "quote":
                    maturity = event["root"], date.fromisoformat(event["expiry"])
                    self.book[Contract(*maturity, event["strike"], event["right"] == "C")] = event["bid"], event["ask"]


@asynccontextmanager
async def following(day, roots=None, max_days=None, silence=None, waits=True, **options):
    """Follow the stand-in, once the first book has come if `waits`. What ends the supervisor is raised in the block."""
    follower, stop = Follower(day.vendor, roots or [day.root], max_days, silence, **options), asyncio.Event()
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(follower.supervisor.run(follower.take, stop))
            await until(lambda: follower.book or not waits)
            yield follower
            stop.set()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
