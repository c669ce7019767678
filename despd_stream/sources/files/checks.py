"""Checks the guesses made in reading a table against the rest of that table, before anything is fitted.

Where the table shows what is right, a guess is corrected with a note. Where the evidence conflicts, reading stops with
the cause and the flag that settles it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache

import numpy as np
from numpy.typing import NDArray

from despd_stream.errors import FileError
from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND, NS_PER_YEAR, to_ns
from despd_stream.market.products import WEEKLY_ROOTS, ProductTable, is_monthly
from despd_stream.market.symbols import coin_root
from despd_stream.market.venue import Venue
from despd_stream.messages.ticks import Maturity
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.records import MaturityNumbers, Records
from despd_stream.sources.files.rows.columns import SYMBOL_COLUMNS, TIME_COLUMNS, Columns
from despd_stream.sources.files.rows.contracts import ContractRules
from despd_stream.sources.files.rows.evidence import FEWEST_TRADES, TableEvidence
from despd_stream.sources.files.rows.roots import lists_last_trading_days, monthly_after, underlying_of

# A download takes minutes, and delayed quotes may come with trades that are not delayed.
_DOWNLOAD_NS = 30 * 60 * NS_PER_SECOND
_HOUR_NS = 3600 * NS_PER_SECOND
_MANY_ROWS = 10
_FEWEST_OLD_STRIKES = 5
_HIGHEST_CARRY = 0.1


@dataclass
class Findings:
    """What the tables that were read say about their products. It is settled once all of them are in."""

    settles_at: dict[Maturity, datetime] = field(default_factory=dict)
    """The hours of expiry that the tables state for roots whose hour is not known."""
    flagged: dict[str, str] = field(default_factory=dict)
    """Each underlying to which `--root` was applied, with the first file that has it."""

    def merge(self, other: "Findings") -> None:
        self.settles_at |= other.settles_at
        self.flagged = other.flagged | self.flagged

    def settle(self, products: ProductTable, flag: str | None) -> None:
        """Record in `products` the settlement times that the files state.

        Raises FileError if `--root` would merge different underlyings.
        """
        if len(self.flagged) > 1:
            files = " and ".join(f"{name} in {file}" for name, file in sorted(self.flagged.items())[:3])
            raise FileError(f"--root {flag} would merge {files}; leave --root out, or read the files separately")
        for (root, expiry), moment in self.settles_at.items():
            products.set_settlement(root, expiry, moment)


class TableChecks:
    """Checks one table: `chunk` corrects each chunk of its records, and `finish` judges the table as a whole.

    Args:
        all_maturities: Returns the maturities of the whole table, which takes a pass through it.
    """

    def __init__(
        self,
        table: TextTable,
        columns: Columns,
        options: ReadOptions,
        rules: ContractRules,
        evidence: TableEvidence,
        findings: Findings,
        all_maturities: Callable[[], set[Maturity]],
        note: Callable[[str], None],
    ) -> None:
        self._table, self._columns, self._options, self._rules = table, columns, options, rules
        self._products, self._evidence, self._findings, self._note = rules.products, evidence, findings, note
        self._all_maturities = cache(all_maturities)
        self._in_dollars: dict[str, bool] = {}
        self._latest_quote: dict[Venue, int] = {}
        self._old_strikes: dict[str, set[float]] = {}

    def chunk(self, records: Records, listed: MaturityNumbers, is_one_chain: bool) -> tuple[Records, list[Maturity]]:
        """Check a chunk of records. Return those to keep, and the corrected maturity for each number in `listed`."""
        if not (self._rules.root or self._columns.of("root", "am_settled", *SYMBOL_COLUMNS)):
            self._give_live_quotes_to_the_weekly(records, listed)
        keep = np.ones(len(records), bool)
        for root in dict.fromkeys(root for root, _ in listed if root):
            product = self._products.get(root)
            rows = np.flatnonzero(np.array([each == root for each, _ in listed])[records["maturity"]])
            if not len(rows):
                continue
            if "last_trade" in self._columns:
                latest = int((records["ts"][rows] + records["delay"][rows] * np.int64(NS_PER_SECOND)).max())
                self._latest_quote[product.venue] = max(latest, self._latest_quote.get(product.venue, 0))
            if is_one_chain:
                self._check_days(records["ts"][rows], product.venue)
            if product.premium == "coin":
                self._check_premiums(root, records[rows])
            elif product.exercise != "european" and not self._options.strikes:
                keep[rows] = ~self._from_before_a_split(root, records[rows], list(listed))
        return records if keep.all() else records[keep], [self._meant(maturity) for maturity in listed]

    def stated_hour(self, maturity: Maturity, moment: datetime | None) -> None:
        """Record the table's time of expiry as the settlement time, if the maturity has only the default time.

        The default is 16:00 in New York. A note tells the user when the stated time is used or is set aside.
        """
        root, expiry = maturity
        if not root or not moment:
            return
        is_default, is_real = self._products.has_default_hour(root, expiry), self._evidence.is_real_hour(moment)
        lead = self._products.settlement_ns(root, expiry) - to_ns(moment)
        if is_default and is_real:
            self._findings.settles_at[maturity] = moment
            self._note(f"{root} is taken to settle at the hour that the file states, {moment:%H:%M %Z}")
        elif lead > _HOUR_NS and is_real:
            # A later hour is only the end of the day, or the deadline for exercise.
            self._note(
                f"the file's hour of expiry, {moment:%H:%M %Z}, is ignored, because the hour of {root} is already known"
            )
        elif abs(lead) > _HOUR_NS and is_default:
            self._note(
                f"the file's hour of expiry, {moment:%H:%M %Z}, is ignored, because it may stand for a plain date or "
                f"the US close; if {root} does settle then, give that time as settles_at in its settings"
            )

    def finish(self) -> None:
        """Raise FileError if the quotes are dated before the table's own trades, and report what was left out."""
        for venue, latest in self._latest_quote.items():
            self._check_trades(venue, latest)
        if self._options.root and not self._rules.flagged and (self._rules.root or self._rules.underlying):
            tickers = self._evidence.underlyings or self._evidence.named_tickers(self._products)
            if len(underlyings := {underlying_of(ticker, self._products) for ticker in tickers}) == 1:
                self._findings.flagged.setdefault(underlyings.pop(), self._table.name)
        for root, strikes in self._old_strikes.items():
            self._note(
                f"left out {len(strikes)} strikes of {root} from {min(strikes):g} to {max(strikes):g}, whose quotes "
                "contradict the underlying's price and may be from before a split (use --strikes to choose the "
                "strikes yourself)"
            )

    def _check_trades(self, venue: Venue, latest_quote: int) -> None:
        """Raise FileError if the table's last trades are later than its quotes.

        A quote cannot be older than the trades that are shown beside it. If quotes are taken as the close although the
        last trade was hours earlier, a note says so.
        """
        trades = self._evidence.trade_times(venue)
        if not trades:
            return
        day, is_close = (
            venue.local(latest_quote).date(),
            latest_quote == venue.close_ns(venue.local(latest_quote).date()),
        )
        # A close stands for its whole day, on which trading goes on after it.
        limit = max(latest_quote + _DOWNLOAD_NS, venue.day_end_ns(day) + 4 * _HOUR_NS if is_close else 0)
        if venue.is_always_open and is_close:
            limit = venue.day_end_ns(day)
        later = [trade for trade in trades if trade > limit]
        if len(later) >= min(FEWEST_TRADES, len(trades)) or (later and not self._evidence.has_clocked_trades):
            if not self._are_last_trading_days(trades, venue):
                raise FileError(self._trades_conflict(venue.local(latest_quote), venue.local(trades[-1])))
            return
        is_early = venue.local(trades[-1]).date() == day and trades[-1] < latest_quote - 2 * _HOUR_NS
        if is_close and is_early and len(trades) >= _MANY_ROWS and self._evidence.has_exact_trades:
            self._note(
                f"its quotes are taken as the close, but its last trade was at {venue.local(trades[-1]):%H:%M} "
                f"{venue.city} time; if the quotes are from then, give that time with --as-of"
            )

    def _are_last_trading_days(self, trades: list[int], venue: Venue) -> bool:
        """Tell whether the column holds each contract's last trading day, which brokers also call last trade date."""
        expiries = {expiry for _, expiry in self._all_maturities()}
        days = {venue.local(trade).date() for trade in trades}
        is_near = all(any(0 <= (expiry - day).days <= 3 for expiry in expiries) for day in days)
        return is_near and len(trades) <= len(expiries)

    def _trades_conflict(self, quoted: datetime, traded: datetime) -> str:
        names = [name for name in TIME_COLUMNS if name in self._columns]
        source = f"the column {self._table.header[self._columns.positions[names[0]]]!r}" if names else "--as-of"
        flags = "".join(f"--column {name}= " for name in names)
        # The time of a trade without a zone is only the earliest that it can mean.
        form = "%Y-%m-%d %H:%M %Z" if self._evidence.has_exact_trades or quoted.date() == traded.date() else "%Y-%m-%d"
        zone = ", or --timezone if its times are in another zone" * bool(names and quoted.date() == traded.date())
        return (
            f"{self._table.name}: {source} dates the quotes {quoted:%Y-%m-%d %H:%M %Z}, but the file has trades as "
            f"late as {traded:{form}}; pass {flags}--as-of with the time of the quotes{zone} "
            "(--column last_trade= turns this check off)"
        )

    def _check_days(self, ts: NDArray[np.int64], venue: Venue) -> None:
        """Add a note if the rows of a single chain are dated on different days.

        Only the last day's rows would be fitted.
        """
        names = [name for name in TIME_COLUMNS if name in self._columns]
        days = {venue.trade_date(each) for each in np.unique(ts // _HOUR_NS * _HOUR_NS).tolist()}
        if names and len(days) > (1 if len(ts) >= _MANY_ROWS and not venue.is_always_open else 2):
            self._note(
                "each contract occurs once, but on different days, so only the last day's would be fitted; if those "
                f"days are dates of last trades, pass --column {names[0]}= --as-of WHEN"
            )

    def _check_premiums(self, root: str, records: Records) -> None:
        """Find out whether a root with premiums in coin is quoted in dollars. No call is worth more than one coin."""
        bids = records["bid"][records["is_call"] & (records["bid"] > 0)]
        if root in self._in_dollars or len(bids) < _FEWEST_OLD_STRIKES:
            return
        self._in_dollars[root] = bool(np.mean(bids > 1) > 0.25) and root not in self._products.overrides
        if self._in_dollars[root]:
            self._note(
                f"the premiums of {root} are in dollars and not in coin, so its root is changed to {_in_dollars(root)}"
            )

    def _from_before_a_split(self, root: str, records: Records, maturities: Sequence[Maturity]) -> NDArray[np.bool_]:
        """Return a mask of the records whose strikes are left over from before a stock split.

        Their quotes fit another price of the underlying. If most quotes near the money contradict the present price
        too, nothing is marked and a note is added instead.
        """
        is_old = np.zeros(len(records), bool)
        spot, strike, is_call, ask = records["level"], records["strike"], records["is_call"], records["ask"]
        if np.isnan(spot).all():
            return is_old
        settles = np.array([self._products.settlement_ns(*each) if each[0] == root else 0 for each in maturities])
        carry = np.exp(-_HIGHEST_CARRY * (settles[records["maturity"]] - records["ts"]).clip(0) / NS_PER_YEAR)
        intrinsic = np.where(is_call, spot * carry - strike, strike * carry - spot)
        # The margins are wide, so that quotes which are merely stale are left to the estimator.
        floor = 0.75 * intrinsic - 0.15 * spot
        is_wrong = ((ask > 0) & (ask < floor)) | (is_call & (records["bid"] > 1.1 * spot))
        if len(np.unique(strike[is_wrong])) < _FEWEST_OLD_STRIKES:
            return is_old
        keys = records["ts"] // NS_PER_DAY * len(maturities) + records["maturity"]
        for key in np.unique(keys[is_wrong]):
            rows = keys == key
            is_old[rows] = _old_ladder(strike[rows], spot[rows], is_wrong[rows], ((ask > 0) & (floor > 0))[rows])
        is_near = (ask > 0) & (np.abs(np.log(strike / spot)) < 0.2)
        if not is_near.any() or is_old[is_near].mean() > 0.5:
            self._note(
                f"the quotes of {root} contradict the underlying's price, which may have been adjusted for a later "
                "split; --column underlying= reads them without it"
            )
            return np.zeros(len(records), bool)
        if is_old.any():
            self._old_strikes.setdefault(root, set()).update(strike[is_old].tolist())
        return is_old

    def _give_live_quotes_to_the_weekly(self, records: Records, listed: MaturityNumbers) -> None:
        """Move a monthly expiry's quotes to the PM-settled root once the AM-settled one has stopped trading."""
        for (root, expiry), number in list(listed.items()):
            if weekly := WEEKLY_ROOTS.get(root):
                start, end = (self._products.last_trading_ns(each, expiry) for each in (root, weekly))
                rows = (records["maturity"] == number) & (records["ts"] >= start) & (records["ts"] < end)
                if rows.any():
                    records["maturity"][rows] = listed[weekly, expiry]
                    self._note(
                        f"some quotes of a monthly expiry are dated after {root} has stopped trading, so they are "
                        f"taken as {weekly}"
                    )

    def _meant(self, maturity: Maturity) -> Maturity:
        """Return the maturity that the table really means, with its root or its expiry corrected.

        A coin's root is replaced if its premiums are quoted in dollars. An expiry that is listed by its last trading
        day is moved to the day of settlement.
        """
        root, expiry = maturity
        if self._in_dollars.get(root):
            return _in_dollars(root), expiry
        if "root" not in self._columns or self._columns.of(*SYMBOL_COLUMNS):
            return maturity
        monthly = monthly_after(maturity, self._products)
        if not monthly or not lists_last_trading_days(root, self._all_maturities(), self._products):
            return maturity
        self._note(
            f"the expiries of {root} are taken as last trading days, as brokers list them, so each is moved to the "
            f"next morning (if they are weeklies, pass --column root= --root {WEEKLY_ROOTS[root]})"
        )
        return root, monthly


def product_notes(maturity: Maturity, products: ProductTable) -> list[str]:
    """Return the notes for the user on what is doubtful about a maturity's product, whatever the file's format."""
    root, expiry = maturity
    if warning := products.warning(root, expiry):
        return [warning]
    if (
        root in WEEKLY_ROOTS
        and root != "VIX"
        and products.get(root).settlement == "AM"
        and not is_monthly(root, expiry)
    ):
        eve = ", or the last trading day of a monthly one" if monthly_after(maturity, products) else ""
        return [
            f"{root} is taken as AM-settled, although some expiries are not monthly and may be "
            f"{WEEKLY_ROOTS[root]}'s{eve}; --root ^{root} chooses by expiry (with --column root= if the file has roots)"
        ]
    return []


def _in_dollars(root: str) -> str:
    return coin_root(root.partition(".")[0], "crypto")


def _old_ladder(
    strike: NDArray[np.float64], spot: NDArray[np.float64], is_wrong: NDArray[np.bool_], is_tested: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return a mask of one expiry's strikes that are left over from before a split or a reverse split.

    The old strikes lie above the price after a split, and below it after a reverse split. On each side, they are those
    beyond the last strike whose deep in-the-money quote fits the price.
    """
    is_old = np.zeros(len(strike), bool)
    has_wrong_quote = np.isin(strike, strike[is_wrong])
    for distance in (strike - spot, spot - strike):
        last_good = distance[is_tested & ~has_wrong_quote].max(initial=0)
        beyond = has_wrong_quote & (distance > last_good)
        if len(np.unique(strike[beyond])) >= _FEWEST_OLD_STRIKES - 2:
            is_old |= (distance >= distance[beyond].min()) | (has_wrong_quote & (distance > 0))
    return is_old
