"""What a table says beside its quotes: tickers in its name and titles, hours of expiry, and the times of trades.

The readers consult it before they fall back on a default, and `checks` tests their guesses against it.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, tzinfo
from functools import cached_property
from pathlib import PurePath
from zoneinfo import ZoneInfo

import numpy as np

from despd_stream.market.calendar import NEW_YORK, clock_ns
from despd_stream.market.products import ProductTable, index_name, root_for
from despd_stream.market.symbols import coin_of, coin_root
from despd_stream.market.venue import Venue
from despd_stream.sources.files.dates import When, order_shown, parse_moment
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.numbers import readings
from despd_stream.sources.files.options import DateOrder, DecimalMark
from despd_stream.sources.files.rows.columns import Columns
from despd_stream.sources.files.rows.contracts import is_ticker, split_strike
from despd_stream.text import tidy

FEWEST_TRADES = 3
"""So many different trades count as evidence, where one or two might be wrong."""
ORDINARY_WORDS = (
    "(?:quote|option|chain|call|put|price|data|table|file|export|download|snapshot|sample|test|part|book|sheet|day|eod"
    "|tick|my|the|standard|stdin|frame|tmp)s?"
)
_MONTHS = "jan|feb|mar|apr|may|june?|july?|aug|sept?|oct|nov|dec"
_JOINED_WORDS = re.compile(
    rf"(?:{ORDINARY_WORDS})*(.*?)(?:{ORDINARY_WORDS}|opts?|vols?|daily|{_MONTHS})*", re.IGNORECASE
)
_LONG_NAMES = {
    r"NASDAQ.?100": "NDX",
    r"RUSSELL": "RUT",
    r"EURO.?STOXX|SX5E|ESTX.?50": "OESX",
    r"BANK.?NIFTY|NIFTY.?BANK": "BANKNIFTY",
    r"BITCOIN": "BTC",
    r"ETHEREUM": "ETH",
}
# These are not built in, but their strikes could pass for those of SPX.
_OTHER_INDICES = frozenset({"FTSE", "UKX", "CAC", "SMI", "ASX", "XJO", "IBEX", "HSCEI", "OMXS", "OEX", "XEO", "DJX"})
_COIN_VENUES = ("DERIBIT", "OKX", "BINANCE", "BYBIT")
_NO_HOUR = ((0, 0), (23, 59))
_MIDNIGHT_ZONES = (UTC, NEW_YORK, ZoneInfo("America/Chicago"))
_US_AFTERNOON = time(15), time(18)
_FEWEST_STRIKES = 20
_LOWEST_COIN_STRIKE, _HIGHEST_COIN_PREMIUM = 500, 1.5


class TableEvidence:
    """Answers questions about one table. Each answer is worked out when it is first needed."""

    def __init__(
        self, table: TextTable, columns: Columns, order: DateOrder | None, decimal: DecimalMark, zone: tzinfo | None
    ) -> None:
        self._table, self._columns, self.order, self.decimal, self._zone = table, columns, order, decimal, zone

    def named_tickers(self, products: ProductTable) -> dict[str, str]:
        """Return the known tickers in the titles, the file's name or its folder's, each with where it was found."""
        path = PurePath(self._table.name)
        titles = " ".join(cell for row in self._table.titles for cell in row)
        found = dict.fromkeys(_tickers_in(titles, products), "title")
        found |= dict.fromkeys(_tickers_in(path.name, products), "name")
        folder = index_name(path.parent.name)
        return found or ({folder: "folder's name"} if products.get(folder).known else {})

    @cached_property
    def underlyings(self) -> set[str]:
        """The tickers in the column of underlyings, from every row."""
        scanned = self._table.scan(self._columns.of("index"))
        return {index_name(cell) for cells in scanned for cell in cells if is_ticker(cell)}

    @cached_property
    def strikes(self) -> list[float]:
        """A sample of the table's distinct strikes, from the first rows and as many more as it takes to find enough.

        The first rows alone may only repeat the lowest strike many times.
        """
        cells: set[str] = set()
        for count, more in enumerate(self._table.scan(self._columns.of("strike"))):
            cells |= more
            if count and len(cells) >= _FEWEST_STRIKES:
                break
        return self._positive([split_strike(cell)[0] for cell in cells])

    @cached_property
    def has_coin_premiums(self) -> bool:
        """Whether the prices are fractions of the underlying: strikes in the hundreds or more, and no price above 1."""
        asks = self._positive(self._table.cells(self._columns.of("ask", "call_ask", "mid")))
        if not asks or np.quantile(asks, 0.9) > _HIGHEST_COIN_PREMIUM or not any(round(ask, 2) != ask for ask in asks):
            return False
        return max(self.strikes, default=0) > _LOWEST_COIN_STRIKE

    @cached_property
    def stated_expiries(self) -> list[datetime]:
        """The moments of expiry in the first rows that have a time of day."""
        positions = self._columns.of("expiry", "expiry_time")
        rows = set(next(self._table.look_ahead(positions)).iter_rows()) if positions else ()
        return [moment for row in rows if (moment := self.stated_expiry(*row))]

    @property
    def expiry_hours(self) -> list[datetime]:
        """The stated moments of expiry whose time of day can be believed, as `is_real_hour` decides."""
        return [moment for moment in self.stated_expiries if self.is_real_hour(moment)]

    def stated_expiry(self, expiry: str | None, hour: str | None = None) -> datetime | None:
        """Return the moment of expiry in a row's cells, or None if they give only a date."""
        day, clock = next(self._moments([hour, f"{tidy(expiry)} {tidy(hour)}", expiry]), (None, None))
        if day is None or clock is None or (clock.hour, clock.minute) in _NO_HOUR:
            return None
        # Vendors write the US close without a zone, even beside quote times in UTC.
        is_us_close = not self._zone and _US_AFTERNOON[0] <= clock.replace(tzinfo=None) <= _US_AFTERNOON[1]
        return datetime.combine(day, clock, clock.tzinfo or (NEW_YORK if is_us_close else self._zone_of_quotes))

    @staticmethod
    def is_real_hour(moment: datetime) -> bool:
        """Tell whether a stated moment of expiry gives a real time of settlement.

        Midnight in another zone does not, because it stands for a plain date. Nor does the US close, which is written
        as anything from 15:00 to 18:00.
        """
        if any(moment.astimezone(zone).time() == time(0) for zone in _MIDNIGHT_ZONES):
            return False
        return not _US_AFTERNOON[0] <= moment.astimezone(NEW_YORK).time() <= _US_AFTERNOON[1]

    @cached_property
    def expires_like_coins(self) -> bool:
        """Whether the stated hours of expiry are all 08:00, in UTC or with no zone."""
        hours = [{moment.time(), moment.astimezone(UTC).time()} for moment in self.expiry_hours]
        return bool(hours) and all(time(8) in each for each in hours)

    def trade_times(self, venue: Venue) -> list[int]:
        """Return the distinct times of the last trades in order.

        A trade without a zone gets the earliest time that it can mean, and one without a clock the start of its day,
        so that a trade is never taken to be later than it was.
        """
        zones = {venue.zone, UTC, self._zone or UTC}
        return sorted(
            min(clock_ns(day, clock, zone) for zone in ([clock.tzinfo] if clock.tzinfo else zones))
            if clock and clock.replace(tzinfo=None) != time(0)
            else clock_ns(day, time(0), venue.zone)
            for day, clock in self._trades
        )

    @cached_property
    def has_clocked_trades(self) -> bool:
        """Whether the last trades have times of day, and not only dates."""
        return len({clock for _, clock in self._trades}) > 1

    @cached_property
    def has_exact_trades(self) -> bool:
        """Whether the times of the last trades have clocks and zones."""
        return all(clock and clock.tzinfo for _, clock in self._trades)

    @cached_property
    def has_moving_quotes(self) -> bool:
        """Whether several contracts have more than one bid, which shows that the market was open."""
        contract = self._columns.of("symbol", "call_symbol", "root", "index", "expiry", "strike", "right", "is_call")
        bid = self._columns.of("bid", "call_bid", "mid")[:1]
        day = self._columns.of("time", "downloaded", "date")[:1]
        for chunk in self._table.look_ahead([*contract, *bid, *day]):
            if chunk.height and not 1 < chunk[:, -1].n_unique() < chunk.height:
                continue
            quotes = chunk[:, :-1].unique()
            contracts = quotes[:, :-1].n_unique()
            if quotes.height > 1.2 * contracts and not chunk.drop(chunk.columns[-2]).is_duplicated().any():
                return True
        return False

    @cached_property
    def _trades(self) -> list[When]:
        """The dates and times in the column of last trades, or only the latest of them if they sort as text.

        Dates written year first and Unix times sort as text, which saves parsing them all.
        """
        cells = sorted({cell for more in self._table.scan(self._columns.of("last_trade")) for cell in more})
        sortable = [cell for cell in cells if re.match(r"\d{4}-|\d{10}", cell)]
        cells = sortable[-200:] if len(sortable) > len(cells) / 2 else cells
        order = self.order or order_shown(cells)
        orders: list[DateOrder] = [order] if order else ["mdy", "dmy"]
        # Where day and month cannot be told apart, the earlier reading is the safe one.
        choices = ([when for each in orders for when in self._moments([cell], each)] for cell in cells)
        return [min(whens, key=lambda when: when[0]) for whens in choices if whens]

    @cached_property
    def _zone_of_quotes(self) -> tzinfo:
        cells = [cell for place in self._columns.of("time", "date") for cell in self._table.sample[place][:1]]
        zones = (clock.tzinfo for _, clock in self._moments(cells) if clock and clock.tzinfo)
        return self._zone or next(zones, NEW_YORK)

    def _moments(self, cells: Sequence[str | None], order: DateOrder | None = None) -> Iterator[When]:
        for cell in cells:
            with suppress(ValueError):
                day, clock = parse_moment(tidy(cell), order or self.order)
                if day:
                    yield day, clock

    def _positive(self, cells: list[str]) -> list[float]:
        return [value for cell in cells if (value := readings(cell).get(self.decimal, 0)) > 0]


def _tickers_in(text: str, products: ProductTable) -> set[str]:
    """Return the known tickers and coins in a text, also those joined to ordinary words, as in 012017NDXquotes."""
    for pattern, ticker in _LONG_NAMES.items():
        text = re.sub(pattern, f" {ticker} ", text, flags=re.IGNORECASE)
    runs = re.findall("[A-Za-z]+", text)
    words = {word.upper() for run in runs for word in (run, *re.findall("[A-Z]{3,}?(?=[A-Z][a-z]|$)|[A-Z]{3,}", run))}
    words |= {match[1].upper() for run in runs if (match := _JOINED_WORDS.fullmatch(run))}
    venue = next((name for name in _COIN_VENUES if name in words), None)
    coins = {coin_root(coin, venue) if venue else coin for word in words if (coin := coin_of(word))}
    known = {word for word in words if word and products.get(root_for(word, date(2000, 1, 1))).known}
    return coins | known or words & _OTHER_INDICES
