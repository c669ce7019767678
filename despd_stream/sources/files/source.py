"""Quote files as one stream of ticks in time order."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import groupby
from pathlib import Path

from despd_stream.errors import FileError
from despd_stream.market.products import ProductTable, table_key
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.sources.files.formats.containers import Document, find_files, unpack
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.reader import DocumentReader
from despd_stream.sources.files.records import Records, to_ticks
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.settlements import TypicalStrikes, settlement_records
from despd_stream.sources.files.stream.ordering import TimeOrder
from despd_stream.sources.files.stream.repeats import Repeats
from despd_stream.sources.files.stream.withdrawals import with_withdrawals

_MOST_LISTED = 60


class QuoteSource:
    """Holds the events of the files that were read, and gives them out in time order.

    `report` tells what was assumed and left out. Hours of expiry that the files state are entered in `products`.
    """

    def __init__(self, options: ReadOptions, products: ProductTable) -> None:
        self._options, self.products = options, products
        self._reader = DocumentReader(options, products, self._keep)
        self.report = self._reader.report
        self._order = TimeOrder()
        self._repeats = Repeats(self._order.batches)
        self._strikes = TypicalStrikes()

    @property
    def maturities(self) -> tuple[Maturity, ...]:
        return tuple(self._reader.numbers)

    @property
    def total_rows(self) -> int:
        """The number of events in `batches`, without the withdrawals of contracts that a later snapshot lacks."""
        return self._order.size - self._repeats.refused

    def batches(self) -> Iterator[Ticks]:
        """Yield the events in time order, and those with the same time in the order in which they were read."""
        maturities = self.maturities
        venues = [self.products.venue(root) for root, _ in maturities]
        for records in with_withdrawals(self._repeats.good_batches(), venues):
            yield to_ticks(records, maturities)

    def require_hours_in_settings(self) -> None:
        """Raise FileError if only the files give an hour of expiry. Ticks do not carry it to a service."""
        lines = []
        for root, stated in groupby(sorted(self._reader.findings.settles_at.items()), lambda item: item[0][0]):
            lines += [f"[products.{table_key(root)}.settles_at]"]
            lines += [f"{expiry} = {moment.isoformat()}" for (_, expiry), moment in stated]
        if lines:
            raise FileError(
                "nothing was sent, because the files state hours of expiry that the service cannot learn from the "
                "ticks, so it would assume 16:00 in New York. Add these lines to the settings of both serve and "
                "feed:\n" + "\n".join(lines)
            )

    def close(self) -> None:
        self._order.close()

    def read_files(self, paths: Sequence[Path], jobs: int = 1) -> None:
        """Read files and folders in up to `jobs` processes. Raises FileError unless they hold some quotes."""
        self._reader.read_files(find_files(paths), jobs)
        self._finish(", ".join(map(str, paths)))

    def read_documents(self, documents: Iterable[Document], name: str) -> None:
        """Read documents, which are together called `name`. Raises FileError unless they hold some quotes."""
        self._reader.read_documents(documents)
        self._finish(name)

    def read_table(self, table: TextTable) -> None:
        """Read a data frame. The option `expiry` only supplies a missing expiry here, and does not pick one."""
        expiry, self._reader.expiry = self._reader.expiry, None
        self._reader.read_table(table)
        if expiry and len({day for _, day in self.maturities}) > 1:
            self.report.note(table.name, "--expiry is not used, as the frame gives its own expiries")
        self._finish(table.name)

    def read_settlements(self, path: Path) -> None:
        """Add a settlement event for each maturity that the file of closes has a value for."""
        records = settlement_records(path, self._reader.numbers, self.products, self._options, self.report)
        self._order.add(records)
        for root in self._strikes.implausible_roots(records, self.maturities):
            self.report.note(
                str(path),
                f"has values far from the strikes of {root}; check that it holds the closes of the right index",
            )

    def _keep(self, records: Records) -> None:
        self._order.add(records)
        self._repeats.add(records)
        self._strikes.add(records)

    def _finish(self, name: str) -> None:
        """Make the checks that need all files: that quotes were found, and that none overwrite each other."""
        if not self.total_rows:
            raise FileError(self._why_empty(name))
        self._reader.finish()
        self._repeats.report(self._reader.names, self.report)
        self.report.require_rows(self._reader.names[0], self.total_rows)

    def _why_empty(self, name: str) -> str:
        only, unwanted = self._reader.only, self._reader.numbers.unwanted
        roots = {root for root, _ in unwanted}
        if self._options.strikes and self.maturities:
            return "{}: has no quotes for --strikes {:g}:{:g}".format(name, *self._options.strikes)
        if not unwanted:
            return "; ".join([f"{name}: no quotes found", *self.report.notes()[:1]])
        if only and not only & roots:
            return f"no quotes for --only {','.join(sorted(only))}; the roots are {_some(roots)}"
        expiries = {str(expiry) for root, expiry in unwanted if root in (only or roots)}
        return f"no quotes for the expiry {self._reader.expiry}; its expiries are {_some(expiries)}"


def _some(names: set[str]) -> str:
    return ", ".join(sorted(names)[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)


@contextmanager
def open_quotes(
    paths: Sequence[Path],
    options: ReadOptions | None = None,
    products: ProductTable | None = None,
    settlements: Path | None = None,
    jobs: int = 1,
) -> Iterator[QuoteSource]:
    """Read and check every file, so that any FileError is raised before the first tick is used.

    Up to `jobs` processes share the files, if there are enough bytes to repay starting them.
    """
    with closing(QuoteSource(options or ReadOptions(), products or ProductTable())) as source:
        source.read_files(paths, jobs)
        if settlements:
            source.read_settlements(settlements)
        yield source


def read_reply(
    content: bytes, fetched: datetime, options: ReadOptions, products: ProductTable, name: str = "the reply"
) -> tuple[list[Ticks], Report]:
    """Read a server's reply as if it were a file, and return its ticks in time order and what was assumed.

    Quotes without a time of their own get `fetched`, which must have a zone. No time is moved to the last close.
    Raises FileError if there are no quotes.
    """
    with closing(QuoteSource(replace(options, fetched=fetched), products)) as source:
        source.read_documents(unpack(Document(name, partial(io.BytesIO, content))), name)
        return list(source.batches()), source.report
