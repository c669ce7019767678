"""The live source for any broker: it fetches a whole chain again and again, and reads it as if it were a file."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.calendar import NS_PER_SECOND, from_ns, to_ns
from despd_stream.market.products import ProductTable, index_name
from despd_stream.market.symbols import Contract
from despd_stream.messages.ticks import Kind, Ticks
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.source import read_reply
from despd_stream.sources.live.fetchers import CommandFetcher, Fetcher, LastingFetchError, UrlFetcher, without_secrets
from despd_stream.sources.live.intake import Intake, snapshot_time
from despd_stream.sources.live.quote_cache import ROW, Rows
from despd_stream.sources.live.source import CutOffError, RefusedError

log = logging.getLogger(__name__)

EVERY_SECONDS = 5.0

_MOST_LEAD_NS = 120 * NS_PER_SECOND
_MOST_NOTES = 100
_LONGEST_REASON = 400


class Poll:
    """Follows the given roots through `url` or `command`. Each reply replaces the whole book."""

    silence_seconds = 60.0
    """The longest time that one reply may take."""

    def __init__(
        self,
        roots: Sequence[str],
        products: ProductTable,
        options: ReadOptions,
        *,
        url: str | None = None,
        headers: Sequence[str] = (),
        command: str | None = None,
        every: float | None = None,
    ) -> None:
        if (url is None) == (command is None):
            raise RefusedError("poll needs either --url or --command, to say where the chain comes from")
        if headers and url is None:
            raise RefusedError("--header goes with --url; a command sends its own headers")
        self._every = EVERY_SECONDS if every is None else every
        if not 0 < self._every < math.inf:
            raise RefusedError(f"--every must be a positive number of seconds, not {self._every:g}")
        self._fetcher: Fetcher = CommandFetcher(command or "") if url is None else UrlFetcher(url, headers)
        self.name = self._fetcher.name
        self._products = products
        names = list(dict.fromkeys(map(index_name, roots)))
        self._options = replace(options, only=names, root=options.root or (names[0] if len(names) == 1 else None))
        self._notes_logged: set[str] = set()

    async def run(self, intake: Intake) -> None:
        """Fetch replies and pass their quotes to the intake, until a fetch fails.

        A refusal by the server ends the program only if no reply has ever been good.
        """
        try:
            await self._poll(intake)
        except CutOffError as error:
            reason = without_secrets(str(error), self._fetcher.secrets)[:_LONGEST_REASON]
            if isinstance(error, LastingFetchError) and not intake.was_whole:
                raise RefusedError(f"cannot poll {self.name}: {reason}") from None
            raise CutOffError(reason, max(error.least_pause_seconds, self._every)) from None
        finally:
            intake.is_resting = False

    async def _poll(self, intake: Intake) -> None:
        last_time, last_prices, last_lead = 0, None, 0
        while True:
            began, intake.is_resting = time.monotonic(), False
            # The time is taken before the request, so that a sleep in the middle of it cannot make an old reply new.
            fetched = datetime.now(UTC)
            reply = await self._fetcher.fetch()
            intake.is_resting = True
            intake.messages += 1
            batches = await self._read(reply, fetched, intake)
            rows, levels = _book_of(batches, intake)
            ts, prices = snapshot_time(rows["ts"]), (rows[["slot", "bid", "ask"]].tolist(), levels)
            # The same prices with a later time are news only while a market is open. Otherwise the densities age.
            is_open = any(self._products.venue(root).is_trading(ts) for root in self._options.only)
            # One wrong time in the future would hold the clock there, so the next reply has to confirm such a time.
            lead = ts - to_ns(fetched)
            is_in_doubt, last_lead = lead > max(last_lead, 0) + _MOST_LEAD_NS, lead
            if is_in_doubt:
                intake.unreadable(f"a reply is dated {from_ns(ts):%F %T %Z}, which is in the future")
            elif prices != last_prices or (ts > last_time and is_open):
                intake.replace_book(rows, levels)
                last_time, last_prices = ts, prices
            await asyncio.sleep(began + self._every - time.monotonic())

    async def _read(self, reply: bytes, fetched: datetime, intake: Intake) -> list[Ticks]:
        try:
            batches, report = await asyncio.to_thread(read_reply, reply, fetched, self._options, self._products)
        except FileError as error:
            raise CutOffError(str(error).replace("--only ", "")) from None
        self._log_report(report, intake)
        return batches

    def _log_report(self, report: Report, intake: Intake) -> None:
        """Log each of the reader's notes once, whatever its figures are, and count the bad rows."""
        for note in report.notes():
            kind = re.sub(r"\d+", "", note)
            if kind not in self._notes_logged and len(self._notes_logged) < _MOST_NOTES:
                self._notes_logged.add(kind)
                log.info("Note on %s.", without_secrets(note, self._fetcher.secrets))
        if report.bad_rows:
            intake.unreadable(without_secrets(report.bad_row_lines()[0], self._fetcher.secrets), report.bad_rows)


def _book_of(batches: list[Ticks], intake: Intake) -> tuple[Rows, dict[str, float]]:
    """Return the quotes of a reply, and the last index level that it gives for each underlying, by one of its roots."""
    rows, levels = [], {}
    for ticks in batches:
        for ts, kind, number, strike, is_call, bid, ask, level in zip(
            *(getattr(ticks, name).tolist() for name in _COLUMNS), strict=True
        ):
            root, expiry = ticks.maturities[number]
            if kind == Kind.QUOTE:
                try:
                    rows.append((ts, intake.slot(Contract(root, expiry, strike, is_call)), bid, ask))
                except ValueError as error:
                    intake.unreadable(error)
            if level > 0 and kind in (Kind.QUOTE, Kind.UNDERLYING):
                levels[intake.cache.index_slot(root)] = root, level
    if not any(ask > 0 for *_, ask in rows):
        raise CutOffError("the reply holds no quotes with an ask")
    return np.array(rows, ROW), dict(levels.values())


_COLUMNS = ("ts", "kind", "maturity", "strike", "is_call", "bid", "ask", "level")
