"""The REST port of Theta Terminal 3, which gives the listed contracts with their newest quotes, and closing values."""

import csv
from datetime import date, datetime

import httpx
import numpy as np

from despd_stream.market.calendar import NEW_YORK, to_ns
from despd_stream.sources.live.connections import describe
from despd_stream.sources.live.intake import Intake
from despd_stream.sources.live.source import CutOffError, RefusedError

ContractKey = tuple[str, int, int, str]
"""A contract as the stream names it: root, expiry as YYYYMMDD, strike in tenths of a cent, and C or P."""
CsvRow = dict[str, str]

_NO_PERMISSION, _NO_DATA = 471, 472
_LASTING_STATUSES = (401, 403, 404, 410, 473)
# The list of expiries goes back for years. No root has more than this many that still trade.
_MOST_EXPIRIES = 120
# The vendor's codes for a quote in a halt, and for one that nobody stands behind, as in the opening rotation.
_HALTED = frozenset({17, 18, 19, 20, 22, 24, 25, 26, 27, 29, 30, *range(32, 41), 66, 67, 68})
_NOT_FIRM = frozenset({2, 21, 28, 70, 71})
_VOID = _HALTED | _NOT_FIRM


class NotInPlanError(RefusedError):
    """The user's subscription does not cover a request."""


def firm_prices(bid: float, ask: float, bid_condition: int, ask_condition: int) -> tuple[float, float]:
    """Return the bid and ask, or zeros if a condition code says that the quote cannot be traded on."""
    return (0.0, 0.0) if bid_condition in _VOID or ask_condition in _VOID else (bid, ask)


class TerminalRest:
    """Asks the terminal's REST port, and reads its answers."""

    def __init__(self, http: httpx.AsyncClient, intake: Intake) -> None:
        self._http = http
        self._intake = intake
        self._may_ask_for_all_expiries = True

    async def snapshot(self, roots: list[str]) -> dict[ContractKey, CsvRow]:
        """Return the newest quote of every contract with these roots."""
        quotes = {}
        for root in roots:
            for row in await self._quote_rows(root):
                try:
                    expiry, strike = int(row["expiration"].replace("-", "")), round(float(row["strike"]) * 1000)
                    right = {"C": "C", "P": "P"}[row["right"][:1].upper()]
                except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
                    self._intake.unreadable("a row of the snapshot names no contract")
                else:
                    if row.get("symbol", root) == root:
                        quotes[root, expiry, strike, right] = row
        return quotes

    async def expiries(self, root: str) -> list[date]:
        """Return the expiries that a root has ever had, in order."""
        rows = await self.get("/option/list/expirations", symbol=root)
        try:
            return sorted(date.fromisoformat(row["expiration"]) for row in rows)
        except (KeyError, TypeError, ValueError):
            raise CutOffError(f"the list of {root}'s expiries is unreadable") from None

    def read_quote(self, slot: int, row: CsvRow) -> tuple[int, int, float, float] | None:
        """Return the time, slot, bid and ask of a snapshot's row, or None if the row is unreadable."""
        try:
            moment = datetime.fromisoformat(row["timestamp"])
            conditions = (int(row.get(f"{side}_condition") or 0) for side in ("bid", "ask"))
            prices = firm_prices(float(row["bid"] or 0), float(row["ask"] or 0), *conditions)
            return int(np.int64(to_ns(moment if moment.tzinfo else moment.replace(tzinfo=NEW_YORK)))), slot, *prices
        except (KeyError, OverflowError, TypeError, ValueError):
            self._intake.unreadable("a row of the snapshot has no time or no prices")
            return None

    async def get(self, path: str, **parameters: str) -> list[CsvRow]:
        """Return the rows of an answer, which is CSV unless another format is asked for."""
        try:
            response = await self._http.get(path, params=parameters)
        except httpx.HTTPError as error:
            raise CutOffError(
                f"the terminal's REST port {self._http.base_url.port} failed ({describe(error)})"
            ) from None
        status = response.status_code
        if status == _NO_DATA:
            return []
        if status in (_NO_PERMISSION, 403):
            raise NotInPlanError(f"the ThetaData subscription does not cover {path} for {parameters['symbol']}")
        if not response.is_success:
            is_lasting = status in _LASTING_STATUSES and not self._intake.was_whole
            raise (RefusedError if is_lasting else CutOffError)(
                f"port {self._http.base_url.port} answered {path} for {parameters['symbol']} with HTTP {status}"
                + "; it should be the REST port of Theta Terminal 3 (--rest-url)" * (status in (404, 410))
            )
        try:
            return list(csv.DictReader(response.text.splitlines()))
        except csv.Error:
            raise CutOffError(f"the answer to {path} is not CSV") from None

    async def _quote_rows(self, root: str) -> list[CsvRow]:
        """Ask for all of a root's quotes at once or, if the plan does not allow that, expiry by expiry."""
        path = "/option/snapshot/quote"
        if self._may_ask_for_all_expiries:
            try:
                return await self.get(path, symbol=root, expiration="*")
            except NotInPlanError:
                self._may_ask_for_all_expiries = False
        rows, now = [], self._intake.clock.ts
        for expiry in (await self.expiries(root))[-_MOST_EXPIRIES:]:
            if not now or self._intake.wants((root, expiry), now):
                rows += await self.get(path, symbol=root, expiration=f"{expiry:%Y%m%d}")
        return rows
