"""What the Kafka benchmarks share: a synthetic SPX surface in motion, and real servers to send it to."""

import asyncio
import tempfile
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer

from despd_stream.market.calendar import NS_PER_SECOND, NS_PER_YEAR, from_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.columns import encode_columns
from despd_stream.messages.decoding import decode
from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.sources.synthetic.makers import RestingMaker
from despd_stream.sources.synthetic.quotes import list_contracts, quote
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.truth import TrueDensity
from scripts.deployment import DESPD, Deployment, Instance, deploy, until
from scripts.servers import Kafka, Redis

MATURITIES = 60
STRIKES = 250
QUOTES_PER_SECOND = 50_000
INTERVAL_NS = NS_PER_SECOND // 4
BURSTS_PER_INTERVAL = 5

_PARTITIONS = 12
_VOLATILITY = 0.15
_TRADING_YEAR_SHARE = 252 * 6.5 / (365 * 24)
_PRODUCTS = ProductTable()

Batch = tuple[bytes, list[dict[str, object]]]
"""A key, and quotes of its maturity."""


class _Quoter:
    """Sends a fixed number of a maturity's quotes in each interval.

    A prompt one sends those that are furthest out of date, at their true prices. A late one shows the market as it is:
    a quote rests until it is wrong, and then follows about a second later. It sends the quotes that have changed, and
    makes up the number by repeating others, as a feed does when only a size changes.
    """

    def __init__(self, maturity: Maturity, ts: int, level: float, random: np.random.Generator, late: bool) -> None:
        self._maturity = maturity
        self._random = random
        self._strike, self._is_call = list_contracts(self._truth(ts, level), STRIKES)
        self._shown = np.full(self._strike.size, np.inf)
        self._maker = RestingMaker(self._strike.size, random) if late else None

    def requote(self, ts: int, level: float, quotes: int) -> list[Batch]:
        """Return one batch for each burst of the interval that begins at `ts`."""
        price = self._truth(ts, level).price(self._strike, self._is_call)
        if self._maker:
            bid, ask = self._maker.requote(price, INTERVAL_NS / NS_PER_SECOND)
            changed = bid + ask != self._shown
            # A quote that is wrong and has yet to follow is not repeated, as its maker is not looking.
            is_right = (bid <= price) & (price <= ask)
            order = np.argsort(-2.0 * changed - is_right - self._random.uniform(size=price.size))
            chosen = self._random.permutation(order[: max(quotes, changed.sum())])
            self._shown = bid + ask
        else:
            bid, ask = quote(price, self._random.uniform(-1, 1, price.size))
            chosen = np.argsort(-np.abs(price - self._shown) / (ask - bid))[:quotes]
            self._shown[chosen] = price[chosen]
        root, expiry = self._maturity
        batches = []
        for burst, rows in enumerate(np.array_split(chosen, BURSTS_PER_INTERVAL)):
            stamp = from_ns(ts + burst * INTERVAL_NS // BURSTS_PER_INTERVAL).isoformat()
            shared = {"type": "quote", "ts": stamp, "root": root, "expiry": str(expiry), "underlying": round(level, 2)}
            columns = (column[rows].tolist() for column in (self._strike, self._is_call, bid, ask))
            events = [
                {**shared, "strike": strike, "right": "C" if is_call else "P", "bid": bid, "ask": ask}
                for strike, is_call, bid, ask in zip(*columns, strict=True)
            ]
            batches.append((maturity_key(root, expiry).encode(), events))
        return batches

    def _truth(self, ts: int, level: float) -> TrueDensity:
        return TrueDensity.skewed(level, _PRODUCTS.years(*self._maturity, ts), _VOLATILITY, 0.04)


def intervals(maturities: int = MATURITIES, late: bool = False) -> Iterator[list[Sequence[Batch]]]:
    """For ever: an interval's bursts, each with a batch for every maturity. The first interval has the whole books."""
    scenario = Scenario(maturities=maturities)
    random, level, opens = np.random.default_rng(0), 5000.0, US.regular_hours(scenario.start)[0]
    quoters = [_Quoter(maturity, opens, level, random, late) for maturity in scenario.listing(scenario.start)]
    share = -(-QUOTES_PER_SECOND * INTERVAL_NS // (NS_PER_SECOND * maturities))
    for ts in count(opens, INTERVAL_NS):
        quotes = 2 * STRIKES if ts == opens else share
        yield list(zip(*(quoter.requote(ts, level, quotes) for quoter in quoters), strict=True))
        level *= float(np.exp(_VOLATILITY * np.sqrt(INTERVAL_NS / NS_PER_YEAR / _TRADING_YEAR_SHARE) * random.normal()))


def _in_columns(events: list[dict[str, object]]) -> bytes:
    maturity, rows, _ = decode(msgspec.json.encode(events))
    ts, kind, contract, bid, ask, level = map(np.array, zip(*rows, strict=True))
    return encode_columns(maturity, Ticks((maturity,), 0 * ts, ts, kind, abs(contract), contract > 0, bid, ask, level))


def records(quotes: int, batched: bool, columnar: bool = False) -> tuple[list[tuple[bytes, bytes]], int]:
    """Keys and values for at least this many quotes, and their exact number."""
    made, total, encode = [], 0, _in_columns if columnar else msgspec.json.encode
    for bursts in intervals():
        for key, events in (batch for burst in bursts for batch in burst):
            total += len(events)
            made += [(key, encode(value)) for value in ([events] if batched else events)]
        if total >= quotes:
            break
    return made, total


@asynccontextmanager
async def servers() -> AsyncIterator[tuple[str, str, Path]]:
    with (
        tempfile.TemporaryDirectory(prefix="despd-bench-") as folder,
        Kafka(Path(folder, "kafka")) as kafka,
        Redis(Path(folder, "redis")) as redis,
    ):
        yield kafka.address, redis.url, Path(folder)


@asynccontextmanager
async def running(
    places: tuple[str, str, Path], instances: int, program: Sequence[str] = DESPD, **variables: str
) -> AsyncIterator[Deployment]:
    """A deployment whose instances have shared the partitions between them."""
    async with deploy(*places, _PARTITIONS) as deployment:
        started = [deployment.serve(program=program, **variables) for _ in range(instances)]
        for instance in started:
            await until(lambda instance=instance: _has_share(instance, instances), "the partitions to be shared")
        for instance in started:
            await instance.ready()
        yield deployment


async def _has_share(instance: Instance, instances: int) -> bool:
    return await instance.metric("despd_assigned_partitions") == _PARTITIONS // instances


async def drain(
    deployment: Deployment, loaded: Iterable[tuple[bytes, bytes]], quotes: int
) -> tuple[float, list[float]]:
    """Return the seconds that the instances take to read a loaded topic, and the CPU seconds that each spends."""

    async def totals(metric: str) -> list[float]:
        return [await instance.metric(metric) for instance in deployment.instances]

    # Inside one transaction the records are hidden from the running service, and then appear all at once.
    async with AIOKafkaProducer(
        bootstrap_servers=deployment.kafka,
        transactional_id=deployment.name,
        transaction_timeout_ms=900_000,
        max_batch_size=256 << 10,
    ) as producer:
        await producer.begin_transaction()
        for key, value in loaded:
            await producer.send(deployment.topic("quotes"), value, key)
        await producer.flush()
        cpu_before, began = await totals("process_cpu_seconds_total"), time.monotonic()
        await producer.commit_transaction()
    # Each look costs the service some time, so look often only near the end.
    while (read := sum(await totals("despd_ticks_total"))) < quotes:  # noqa: ASYNC110
        await asyncio.sleep(0.5 if read < 0.6 * quotes else 0.05)
    seconds = time.monotonic() - began
    cpu_after = await totals("process_cpu_seconds_total")
    return seconds, [after - before for before, after in zip(cpu_before, cpu_after, strict=True)]
