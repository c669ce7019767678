"""Tells what a column holds from its cells: to check a heading that has several uses, and where it is unknown.

A column is taken only if it is the one that fits. Of several none is, and the user is asked.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import date
from statistics import StatisticsError, correlation, median

from despd_stream.market.products import ProductTable, index_name
from despd_stream.market.symbols import coin_of, parse_symbol
from despd_stream.sources.files.dates import Moment, parse_moment
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.headings import plain_name
from despd_stream.sources.files.numbers import readings
from despd_stream.sources.files.rows.contracts import RIGHTS, is_old_symbol, is_symbol, is_ticker, split_strike
from despd_stream.text import tidy

Texts = Collection[str]

_DOWNLOAD = re.compile("download|fetch|pull|retriev|scrap|saved")
_TIME = re.compile("time|date|day|stamp|epoch|exp|matur|^ts|ts$|^t$")
_OTHER_DATE = re.compile("div|earn|list|first|prev")
_NOT_QUOTE_TIME = re.compile("last(?!update|quote)|trade(?!date|day)|exp|matur|settle|bar|^day.|opentime|closetime")
_OTHER_NUMBER = re.compile(
    "last|ltp|trade|open|high|low|close|settle|mid|mark|theo|change|chng|size|sz|qty|amount|vol|^oi|interest|count"
    "|^iv|iv$|delta|gamma|theta|vega|rho|rate|yield|day|dte|time|date|id$|index|seq|num|exch|unnamed|^$|^key"
)
_UNDERLYING = re.compile("underl|ticker|symbol|^(?:name|security|product|instrument|base|share|equity)$")
_FEW_ROWS = 20
_FEWEST_TICKERS = 4
_WIDEST_SPREAD = 0.25
_FEWEST_PAIRS, _CLEAR_TREND = 5, 0.9


def _mostly(test: Callable[[str], object], cells: Texts) -> bool:
    return 0 < len(cells) <= 2 * sum(count for cell, count in Counter(cells).items() if test(cell))


def _are_tickers(cells: Texts) -> bool:
    """Tell whether cells hold tickers of underlyings, which are few and repeated, rather than codes of contracts."""
    is_few = len(set(cells)) <= max(_FEWEST_TICKERS, len(cells) / 2)
    return is_few and _mostly(lambda cell: is_ticker(cell) and not readings(cell), cells)


def _are_quote_times(cells: Texts) -> bool:
    """Tell whether cells could be quote times, which they cannot if they mix bare times of day and bare dates.

    Websites show the times of last trades as such a mix.
    """
    moments = _moments(cells)
    return not (any(day is None for day, _ in moments) and any(clock is None for _, clock in moments))


_TESTS: Mapping[str, Callable[[Texts], bool]] = {
    "time": _are_quote_times,
    "last_trade": lambda cells: bool(_days(list(cells)[:_FEW_ROWS])),
    "symbol": lambda cells: _mostly(lambda cell: is_symbol(cell) or is_old_symbol(cell), cells),
    "root": lambda cells: _mostly(lambda cell: not is_symbol(cell), cells),
    "index": _are_tickers,
    "right": lambda cells: _mostly(lambda cell: cell.lower() in RIGHTS, cells),
    "underlying": lambda cells: _mostly(readings, cells),
}


def holds(ours: str, table: TextTable, position: int) -> bool:
    """Tell whether a column's cells fit our name for it. Vendors use `symbol` or `type` for different things."""
    if ours == "last_trade" and re.fullmatch(".*(?:traded?|sale)", plain_name(table.header[position])):
        # Under the heading "Last Trade", a number is a price, although 45123.5 could be a spreadsheet's date.
        return not _mostly(readings, table.sample[position]) and _TESTS[ours](table.sample[position])
    return ours not in _TESTS or _TESTS[ours](table.first_cells(position))


def has_rights(strikes: Texts) -> bool:
    """Tell whether strikes carry their right, as in 19.50C."""
    return _mostly(lambda cell: split_strike(cell)[1] is not None, strikes)


def is_call_first(table: TextTable, strike: int, first: int, second: int) -> bool | None:
    """Tell whether column `first` holds the calls' prices and `second` the puts', or return None if that is unclear.

    By put-call parity, a put less its call rises with the strike.
    """
    rows = [[_number(row[place]) for place in (strike, first, second)] for row in table.top.iter_rows()]
    pairs = [(level, other - one) for level, one, other in rows if min(level, one, other) > 0]
    try:
        trend = correlation(*zip(*pairs, strict=True)) if len(pairs) >= _FEWEST_PAIRS else 0.0
    except StatisticsError:
        return None
    return trend > 0 if abs(trend) > _CLEAR_TREND else None


def sole_right(cells: Texts) -> bool | None:
    """Return True if the rights or symbols in a column are all calls, False if they are all puts, and else None."""
    rights = {parse_symbol(cell).is_call if is_symbol(cell) else RIGHTS.get(cell.lower()) for cell in cells} - {None}
    return rights.pop() if len(rights) == 1 else None


def are_last_trades(table: TextTable, positions: Mapping[str, int], place: int) -> bool:
    """Tell whether a column of times could hold each contract's last trade rather than the time of the quotes.

    It could if every contract occurs once, and the times differ from row to row in no order.
    """
    contract = [positions[name] for name in ("symbol", "expiry", "strike", "right", "is_call") if name in positions]
    moments = [(day, str(clock)) for cell in table.sample[place] for day, clock in _moments([cell]) if day and clock]
    if len({clock for _, clock in moments}) <= _FEWEST_PAIRS or sorted(moments) in (moments, moments[::-1]):
        return False
    return bool(contract) and not table.top[:, contract].is_duplicated().any()


class ContentSearch:
    """Finds the columns that no heading names, by what their cells hold, and adds them to `positions`.

    Only the `free` columns are searched, and the names in `barred` are not looked for.
    """

    def __init__(self, table: TextTable, positions: dict[str, int], free: list[int], barred: Collection[str]) -> None:
        self._table, self._positions, self._barred = table, positions, barred
        self._free = {place: plain_name(table.header[place]) for place in free if table.sample[place]}
        self.found: list[str] = []

    def run(self, as_of: date | None) -> None:
        """Look for the columns of the contract, the time and the prices in turn. `found` lists what was added."""
        if self._lacks("call_bid", "symbol") and not {"root", "expiry", "strike"} <= self._positions.keys():
            self._take("symbol", [at for at in self._free if _mostly(is_symbol, self._cells(at)[:_FEW_ROWS])][:1])
        if self._lacks("call_bid", "symbol", "is_call", "right"):
            self._take("right", [place for place in self._free if self._are_rights(place)])
        if self._lacks("symbol", "call_symbol", "root", "index"):
            self._take("index", [place for place in self._free if self._are_underlyings(place)][:1])
        if self._lacks("symbol", "call_symbol", "expiry"):
            self._find_expiry(as_of)
        if not as_of and "time" not in self._barred:
            self._find_time()
        if self._wants("strike", "symbol", "call_symbol"):
            self._take("strike", [place for place in self._numbers() if self._are_strikes(place)])
        if self._wants("bid", "ask", "call_bid", "mid") and len(numbers := self._numbers()) == 2:
            for bid, ask in (numbers, numbers[::-1]):
                if self._are_bid_and_ask(bid, ask):
                    self._take("bid", [bid])
                    self._take("ask", [ask])

    def _wants(self, ours: str, *stand_ins: str) -> bool:
        return ours not in self._barred and self._lacks(ours, *stand_ins)

    def _lacks(self, *names: str) -> bool:
        return self._positions.keys().isdisjoint(names)

    def _cells(self, place: int) -> list[str]:
        return self._table.sample[place]

    def _take(self, ours: str, places: list[int]) -> None:
        if len(places) == 1 and ours not in self._barred:
            self._positions[ours] = places[0]
            self.found.append(ours)
            del self._free[places[0]]

    def _are_rights(self, place: int) -> bool:
        """Tell whether a column says call or put. A single letter in every row does not count: it may be any code."""
        seen: set[str] = set()
        for cells in self._table.scan([place]):
            seen |= {cell.lower() for cell in cells}
            if not _TESTS["right"](seen):
                return False
            if len({RIGHTS[cell] for cell in seen if cell in RIGHTS}) == 2:
                return True
        return all(len(cell) > 1 for cell in seen)

    def _are_underlyings(self, place: int) -> bool:
        """Tell whether a column names underlyings: known ones, or several under a heading that suggests them."""
        cells, products = self._cells(place), ProductTable()
        if not _are_tickers(cells) or _moments(cells[:1]):
            return False
        if _mostly(lambda cell: coin_of(cell) or products.get(index_name(cell)).known, cells):
            return True
        return bool(_UNDERLYING.search(self._free[place])) and len(set().union(*self._table.scan([place]))) > 1

    def _find_expiry(self, as_of: date | None) -> None:
        """Find the expiry column: one that is named for expiries, or else one whose dates lie after the quote time.

        If the quote time is not known, the column with the earliest dates stands in for it.
        """
        dated = list(filter(self._are_moments, self._free))
        stated = [self._positions[name] for name in ("time", "date", "downloaded") if name in self._positions]
        last = {place: max(days) for place in (*dated, *stated) if (days := _days(self._cells(place)))}
        now = max(filter(None, [as_of, *map(last.get, stated)]), default=min(last.values(), default=date.max))
        named = [place for place in dated if re.search("exp|matur", self._free[place])]
        self._take("expiry", named or [place for place in dated if last.get(place, now) > now])

    def _find_time(self) -> None:
        """Find the columns that hold the time and the date of the quotes.

        A column whose heading mentions quotes is preferred, and a column of download times is the last choice.
        """
        if not self._lacks("time") and _days(self._cells(self._positions["time"])[:_FEW_ROWS]):
            return
        fitting = (place for place, name in self._free.items() if not _NOT_QUOTE_TIME.search(name))
        dated = {place: _moments(self._cells(place)) for place in fitting if self._are_moments(place)}
        downloads = [place for place in dated if _DOWNLOAD.search(self._free[place])]
        quoted = [place for place in dated if "quote" in self._free[place] and place not in downloads]
        places = quoted or [place for place in dated if place not in downloads and self._lacks("downloaded")]
        clocks = [place for place in places if any(clock for _, clock in dated[place])]
        if self._lacks("time"):
            days = set() if self._lacks("date") else _days(self._cells(self._positions["date"]))
            self._take("time", [place for place in clocks if not days or _days(self._cells(place)) <= days])
        if self._lacks("date") and (self._lacks("time") or not _days(self._cells(self._positions["time"]))):
            self._take("date", [place for place in places if place in self._free and _days(self._cells(place))])
        if self._lacks("time", "date", "downloaded"):
            self._take("downloaded", downloads)

    def _are_moments(self, place: int) -> bool:
        """Tell whether a column holds dates or times. Plain numbers count only under a heading that says so."""
        name, cells = self._free[place], self._cells(place)[:_FEW_ROWS]
        if _OTHER_DATE.search(name) or (_mostly(readings, cells) and not _TIME.search(name)):
            return False
        return _mostly(lambda cell: _moments([cell]), cells) and _are_quote_times(self._cells(place))

    def _numbers(self) -> list[int]:
        unknown = (place for place, name in self._free.items() if not _OTHER_NUMBER.search(name))
        return [place for place in unknown if len(cells := set(self._cells(place))) > 1 and _mostly(readings, cells)]

    def _are_strikes(self, place: int) -> bool:
        cells = filter(readings, self._cells(place))
        return all(value > 0 and value % 0.25 == 0 for value in map(_number, cells))

    def _are_bid_and_ask(self, bid: int, ask: int) -> bool:
        pairs = [(_number(row[bid]), _number(row[ask])) for row in self._table.top.iter_rows()]
        spreads = [1 - low / high for low, high in pairs if low > 0 and high > 0]
        return bool(spreads) and min(spreads) >= 0 and 0 < median(spreads) < _WIDEST_SPREAD


def _number(cell: str | None) -> float:
    return next(iter(readings(tidy(cell)).values()), 0.0)


def _moments(cells: Texts) -> list[Moment]:
    moments = []
    for cell in set(cells):
        for order in ("mdy", "dmy"):
            with suppress(ValueError):
                moments.append(parse_moment(cell, order))
                break
    return moments


def _days(cells: Texts) -> set[date]:
    return {day for day, _ in _moments(cells) if day}
