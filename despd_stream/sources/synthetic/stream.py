"""A scenario played out as ticks."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.ticks import Kind, Maturity, Ticks
from despd_stream.sources.synthetic.index import index_path
from despd_stream.sources.synthetic.makers import PromptMaker, RestingMaker
from despd_stream.sources.synthetic.quotes import RATE, list_contracts
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.truth import TrueDensity

_OPENING_LEVEL = 5000.0
_OPENING_VOLATILITY = 0.15
_DIVIDEND_YIELD = 0.013
_SHOCK = 0.003
_PRODUCTS = ProductTable()

# Kind, strike, right, bid, ask and level of some events of one maturity.
_Rows = tuple[NDArray[Any], ...]


@dataclass(frozen=True)
class Step:
    """The events of one instant, and the true density of each maturity quoted in it."""

    ts: int
    ticks: Ticks
    truths: dict[Maturity, TrueDensity]


class _Listing:
    """The contracts of one maturity. Only the quotes that have changed are shown."""

    def __init__(self, truth: TrueDensity, scenario: Scenario, random: np.random.Generator) -> None:
        self._strike, self._is_call = list_contracts(truth, scenario.strikes)
        self._maker = (RestingMaker if scenario.resting else PromptMaker)(self._strike.size, random)
        self._bid = self._ask = np.full(self._strike.size, np.nan)

    def requote(self, truth: TrueDensity, seconds: float) -> _Rows:
        bid, ask = self._maker.requote(truth.price(self._strike, self._is_call), seconds)
        changed = (bid != self._bid) | (ask != self._ask)
        self._bid, self._ask = bid, ask
        count = changed.sum()
        contracts = (column[changed] for column in (self._strike, self._is_call, bid, ask))
        return (np.full(count, Kind.QUOTE, np.uint8), *contracts, np.full(count, np.nan))


def simulate(scenario: Scenario) -> Iterator[Step]:
    """Each day opens with whole books and new strikes, and closes with a settlement or a heartbeat per maturity."""
    # Not a generator itself, so that a day too short for the steps is refused before anything is played.
    return _play(scenario, {day: scenario.times(day) for day in scenario.trading_days()})


def _play(scenario: Scenario, schedule: dict[date, range]) -> Iterator[Step]:
    random = np.random.default_rng(scenario.seed)
    level = _OPENING_LEVEL
    live: list[Maturity] = []
    last_day = max(schedule)
    fear = [scenario.is_fearful(step) for step in range(scenario.steps + 1)]
    for day, times in schedule.items():
        path = index_path(level, scenario.steps, scenario.sell_off if day == last_day else 0.0, random)
        levels = np.where(fear, np.round(path * (1 - _SHOCK), 2), path).tolist()
        live = list(dict.fromkeys(live + scenario.listing(day)))
        if due := [maturity for maturity in live if _settles(maturity, times[0])]:
            yield _settle(due, times[0], level)
            live = [maturity for maturity in live if maturity not in due]
        listings = {maturity: _Listing(_truth(maturity, times[0], level), scenario, random) for maturity in live}
        for ts, level, fearful in zip(times, levels, fear, strict=False):
            truths = {maturity: _truth(maturity, ts, level, fearful) for maturity in live}
            yield _quote(listings, truths, ts, level, times.step / 1e9)
        close, level = US.close_ns(day), levels[-1]
        yield _settle(live, close, level)
        live = [maturity for maturity in live if not _settles(maturity, close)]


def _truth(maturity: Maturity, ts: int, level: float, fearful: bool = False) -> TrueDensity:
    years = _PRODUCTS.years(*maturity, ts)
    # Volatility rises as the index falls, within bounds.
    volatility = _OPENING_VOLATILITY * np.exp(0.5 * np.tanh(-25 * np.log(level / _OPENING_LEVEL)))
    return TrueDensity.skewed(level * np.exp((RATE - _DIVIDEND_YIELD) * years), years, volatility, RATE, fearful)


def _quote(
    listings: dict[Maturity, _Listing], truths: dict[Maturity, TrueDensity], ts: int, level: float, seconds: float
) -> Step:
    index_level = _event(Kind.UNDERLYING, level)
    rows = {
        maturity: _join([index_level, listings[maturity].requote(truths[maturity], seconds)]) for maturity in truths
    }
    return Step(ts, _ticks(ts, rows), truths)


def _settles(maturity: Maturity, ts: int) -> bool:
    return _PRODUCTS.settlement_ns(*maturity) <= ts


def _settle(live: list[Maturity], ts: int, level: float) -> Step:
    """Settle what is due, and give the rest a heartbeat."""
    heartbeat, settlement = _event(Kind.HEARTBEAT, np.nan), _event(Kind.SETTLEMENT, level)
    rows = {maturity: settlement if _settles(maturity, ts) else heartbeat for maturity in live}
    return Step(ts, _ticks(ts, rows), {})


def _event(kind: Kind, level: float) -> _Rows:
    unused = np.zeros(1)
    return np.array([kind], np.uint8), unused, np.zeros(1, bool), unused, unused, np.array([level])


def _join(parts: list[_Rows]) -> _Rows:
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _ticks(ts: int, rows: dict[Maturity, _Rows]) -> Ticks:
    maturity = np.repeat(np.arange(len(rows), dtype=np.int32), [len(part[0]) for part in rows.values()])
    return Ticks(tuple(rows), maturity, np.full(maturity.size, ts, np.int64), *_join(list(rows.values())))
