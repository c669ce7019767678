"""Plays a scenario out as ticks."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.ticks import Kind, Maturity, Ticks
from despd_stream.sources.synthetic.makers import PromptMaker, RestingMaker
from despd_stream.sources.synthetic.quotes import RATE, list_contracts
from despd_stream.sources.synthetic.scenario import Freeze, Scenario
from despd_stream.sources.synthetic.truth import TrueDensity, index_path

_OPENING_LEVEL = 5000.0
_OPENING_VOLATILITY = 0.15
_DIVIDEND_YIELD = 0.013
_SHOCK = 0.003
_PRODUCTS = ProductTable()

# Time, kind, strike, right, bid, ask and level of some events of one maturity.
_Rows = tuple[NDArray[Any], ...]


@dataclass(frozen=True)
class QuoteRound:
    """One round of events from `ts` on, and the true density of each maturity until the next round."""

    ts: int
    ticks: Ticks
    truths: dict[Maturity, TrueDensity]


class _Listing:
    """The contracts of one maturity on one day, as its feed shows them. A sound feed sends only what has changed."""

    def __init__(self, truth: TrueDensity, scenario: Scenario, times: range, random: np.random.Generator) -> None:
        self._strike, self._is_call = list_contracts(truth, scenario.strikes)
        self._scenario, self._times, self._random = scenario, times, random
        self._maker = (RestingMaker if scenario.resting else PromptMaker)(self._strike.size, random)
        self._frozen: NDArray[np.bool_] | None = None
        self._bid = self._ask = np.full(self._strike.size, np.nan)
        self.send_anew(times[0])

    def send_anew(self, ts: int) -> None:
        """Give each contract the time at which its first quote from `ts` on is sent."""
        self._due = np.full(self._strike.size, ts)
        if milliseconds := round(self._scenario.fill_seconds * 1000):
            self._due += self._random.integers(milliseconds, size=self._due.size) * 10**6

    def requote(self, truth: TrueDensity, ts: int) -> _Rows:
        """Return the quotes of the step that begins at `ts`."""
        bid, ask = self._maker.requote(truth.price(self._strike, self._is_call), self._times.step / 1e9)
        is_sent = (bid != self._bid) | (ask != self._ask)
        if self._frozen is not None:
            bid = np.where(self._frozen, self._bid, bid)
            ask = ask if self._scenario.freeze == Freeze.BIDS else np.where(self._frozen, self._ask, ask)
        elif ts >= self._scenario.frozen_from(self._times):
            self._frozen = self._strike < (truth.forward if self._scenario.freeze == Freeze.WING else np.inf)
        self._bid, self._ask = bid, ask
        is_sent = (is_sent | (self._due >= ts)) & (self._due < ts + self._times.step)
        stamps, count = np.maximum(self._due[is_sent], ts), is_sent.sum()
        contracts = (column[is_sent] for column in (self._strike, self._is_call, bid, ask))
        return (stamps, np.full(count, Kind.QUOTE, np.uint8), *contracts, np.full(count, np.nan))


def simulate(scenario: Scenario) -> Iterator[QuoteRound]:
    """Yield a scenario's rounds of events.

    Each day opens with whole books and new strikes, and closes with a settlement or a heartbeat for each maturity.
    """
    # Not a generator itself, so that a day too short for the steps is refused before anything is played.
    return _play(scenario, {day: scenario.times(day) for day in scenario.trading_days()})


def _play(scenario: Scenario, schedule: dict[date, range]) -> Iterator[QuoteRound]:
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
        listings = {each: _Listing(_truth(each, times[0], level), scenario, times, random) for each in live}
        gap = scenario.gap(times)
        for ts, level, fearful in zip(times, levels, fear, strict=False):
            if ts in gap:
                continue
            if ts - times.step in gap:
                for listing in listings.values():
                    listing.send_anew(ts)
            truths = {maturity: _truth(maturity, ts, level, fearful) for maturity in live}
            index = [_event(ts, Kind.UNDERLYING, level)] if scenario.index else []
            rows = {each: _join([*index, listings[each].requote(truths[each], ts)]) for each in live}
            yield QuoteRound(ts, _ticks(rows), truths)
        close, level = US.close_ns(day), levels[-1]
        yield _settle(live, close, level)
        live = [maturity for maturity in live if not _settles(maturity, close)]


def _truth(maturity: Maturity, ts: int, level: float, fearful: bool = False) -> TrueDensity:
    years = _PRODUCTS.years(*maturity, ts)
    # Volatility rises as the index falls, within bounds.
    volatility = _OPENING_VOLATILITY * np.exp(0.5 * np.tanh(-25 * np.log(level / _OPENING_LEVEL)))
    return TrueDensity.skewed(level * np.exp((RATE - _DIVIDEND_YIELD) * years), years, volatility, RATE, fearful)


def _settles(maturity: Maturity, ts: int) -> bool:
    return _PRODUCTS.settlement_ns(*maturity) <= ts


def _settle(live: list[Maturity], ts: int, level: float) -> QuoteRound:
    """Return a round of events with a settlement for each maturity that is due, and a heartbeat for each other one."""
    heartbeat, settlement = _event(ts, Kind.HEARTBEAT, np.nan), _event(ts, Kind.SETTLEMENT, level)
    rows = {maturity: settlement if _settles(maturity, ts) else heartbeat for maturity in live}
    return QuoteRound(ts, _ticks(rows), {})


def _event(ts: int, kind: Kind, level: float) -> _Rows:
    unused = np.zeros(1)
    return np.array([ts]), np.array([kind], np.uint8), unused, np.zeros(1, bool), unused, unused, np.array([level])


def _join(parts: list[_Rows]) -> _Rows:
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _ticks(rows: dict[Maturity, _Rows]) -> Ticks:
    maturity = np.repeat(np.arange(len(rows), dtype=np.int32), [len(part[0]) for part in rows.values()])
    ticks = Ticks(tuple(rows), maturity, *_join(list(rows.values())))
    return ticks[ticks.ts.argsort(kind="stable")]
