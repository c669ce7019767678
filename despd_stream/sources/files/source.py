"""Quote files as one stream of ticks in time order."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

from despd_stream.errors import FileError
from despd_stream.market.products import WEEKLY_ROOTS, ProductTable, index_name, is_monthly
from despd_stream.messages.ticks import Maturity, Ticks
from despd_stream.sources.files.dates import parse_flag
from despd_stream.sources.files.errors import CutShortError, WrongKindError
from despd_stream.sources.files.formats.containers import Document, find_documents, unpack
from despd_stream.sources.files.formats.kinds import format_of, open_table
from despd_stream.sources.files.formats.tables import Table
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.records import UNWANTED, MaturityNumbers, Records, to_ticks
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.rows.columns import name_test
from despd_stream.sources.files.rows.quotes import QuoteReader
from despd_stream.sources.files.rows.roots import monthly_after
from despd_stream.sources.files.settlements import TypicalStrikes, settlement_records
from despd_stream.sources.files.stream.ordering import TimeOrder
from despd_stream.sources.files.stream.repeats import Repeats
from despd_stream.sources.files.stream.withdrawals import with_withdrawals

_MOST_LISTED = 60


class QuoteSource:
    """The events read so far, and the `report` of what was assumed and left out in reading them."""

    def __init__(self, options: ReadOptions, products: ProductTable) -> None:
        self.report = Report(options.strict)
        self._options, self._products = options, products
        self._only = {index_name(root) for root in options.only}
        self._expiry = parse_flag("--expiry", options.expiry, options.date_order)[0] if options.expiry else None
        self._numbers = MaturityNumbers(self._is_wanted)
        self._order = TimeOrder()
        self._files: list[str] = []
        self._repeats = Repeats(self._order.batches)
        self._strikes = TypicalStrikes()

    @property
    def maturities(self) -> tuple[Maturity, ...]:
        return tuple(self._numbers)

    @property
    def total_rows(self) -> int:
        """The events in `batches`, not counting the withdrawals of contracts that a later snapshot lacks."""
        return self._order.size - self._repeats.refused

    def batches(self) -> Iterator[Ticks]:
        """Yield the events in time order, and those with the same time in the order in which they were read."""
        maturities = self.maturities
        venues = [self._products.venue(root) for root, _ in maturities]
        for records in with_withdrawals(self._repeats.good_batches(), venues):
            yield to_ticks(records, maturities)

    def close(self) -> None:
        self._order.close()

    def read_files(self, paths: Sequence[Path]) -> None:
        self.read_documents(find_documents(paths), ", ".join(map(str, paths)))

    def read_documents(self, documents: Iterable[Document], name: str) -> None:
        """Read documents, which are together called `name`. Raises FileError unless they hold some quotes."""
        for document in documents:
            size = self._order.size
            try:
                self._read_document(document)
            except (WrongKindError, CutShortError) as error:
                # A recording that was cut before its first line must not keep the others from being played.
                is_recording = ".jsonl" in document.name and self._order.size == size
                if self._options.strict or (document.named if isinstance(error, WrongKindError) else not is_recording):
                    raise
                self.report.note(document.name, "passed over: " + str(error).removeprefix(f"{document.name}: "))
        self._check_choice()
        if not self.total_rows:
            raise FileError("; ".join([f"{name}: no quotes found", *self.report.notes()[:1]]))
        self._check_repeats()

    def read_table(self, table: Table) -> None:
        """Read a frame. The expiry only supplies what it lacks, and picks nothing."""
        expiry, self._expiry = self._expiry, None
        self._add_table(table)
        if expiry and len({day for _, day in self.maturities}) > 1:
            self.report.note(table.name, "--expiry is not used, as the frame gives its own expiries")
        self._check_repeats()

    def read_settlements(self, path: Path) -> None:
        """Settle the maturities read so far."""
        records = settlement_records(path, self._numbers, self._products, self._options, self.report)
        self._order.add(records)
        for root in self._strikes.implausible_roots(records, self.maturities):
            self.report.note(str(path), f"has values far from the strikes of {root}; is it the right index?")

    def _read_document(self, document: Document) -> None:
        # Tables need neither the event models nor Databento's library, which are slow to load.
        match format_of(document):
            case "events":
                from despd_stream.sources.files.formats.events import read_events

                self._add(document.name, read_events(document, self._numbers, self.report))
            case "dbn":
                from despd_stream.sources.files.formats.dbn import read_dbn

                self._add(document.name, read_dbn(document, self._numbers, self.report))
            case _:
                self._add_table(open_table(document, name_test(self._options.columns)))

    def _add_table(self, table: Table) -> None:
        self._add(table.name, QuoteReader(table, self._options, self._products, self._numbers, self.report).records())

    def _add(self, name: str, chunks: Iterator[Records]) -> None:
        known = len(self._numbers)
        self._files.append(name)
        for records in chunks:
            if self._numbers.unwanted:
                records = records[records["maturity"] != UNWANTED]
            records["file"] = len(self._files) - 1
            self._order.add(records)
            self._repeats.add(records)
            self._strikes.add(records)
        self._note_doubtful_products(name, self.maturities[known:])

    def _is_wanted(self, maturity: Maturity) -> bool:
        root, expiry = maturity
        if self._expiry and expiry != self._products.venue(root).actual_expiry(self._expiry):
            return False
        return not self._only or root in self._only

    def _check_choice(self) -> None:
        if self.total_rows or not self._numbers.unwanted:
            return
        roots = {root for root, _ in self._numbers.unwanted}
        if self._only and not self._only & roots:
            raise FileError(f"no quotes for --only {','.join(sorted(self._only))}; the roots are {_some(roots)}")
        expiries = {str(expiry) for root, expiry in self._numbers.unwanted if root in (self._only or roots)}
        raise FileError(f"no quotes for the expiry {self._expiry}; its expiries are {_some(expiries)}")

    def _check_repeats(self) -> None:
        self._repeats.report(self._files, self.report)
        self.report.require_rows(self._files[0], self.total_rows)

    def _note_doubtful_products(self, name: str, maturities: Sequence[Maturity]) -> None:
        for root, expiry in maturities:
            product = self._products.get(root)
            if product.warning:
                self.report.note(name, product.warning)
            elif root in WEEKLY_ROOTS and root != "VIX" and product.settlement == "AM" and not is_monthly(root, expiry):
                is_eve = monthly_after((root, expiry), self._products)
                self.report.note(
                    name,
                    f"{root} is taken as AM-settled, although some expiries are not monthly and may be "
                    f"{WEEKLY_ROOTS[root]}'s{', or the last trading day of a monthly one' if is_eve else ''}; "
                    f"--root ^{root} chooses by expiry (with --column root= if the file has roots)",
                )


def _some(names: set[str]) -> str:
    return ", ".join(sorted(names)[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)


@contextmanager
def open_quotes(
    paths: Sequence[Path],
    options: ReadOptions | None = None,
    products: ProductTable | None = None,
    settlements: Path | None = None,
) -> Iterator[QuoteSource]:
    """Read and check every file, so that any FileError is raised before the first tick is used."""
    with closing(QuoteSource(options or ReadOptions(), products or ProductTable())) as source:
        source.read_files(paths)
        if settlements:
            source.read_settlements(settlements)
        yield source


def read_reply(
    content: bytes, fetched: datetime, options: ReadOptions, products: ProductTable, name: str = "the reply"
) -> tuple[list[Ticks], Report]:
    """Read a server's reply as if it were a file, and return its ticks in time order and what was assumed.

    Quotes without a time of their own get `fetched`, which must have a zone. Raises FileError if there are no quotes.
    """
    with closing(QuoteSource(replace(options, fetched=fetched), products)) as source:
        source.read_documents(unpack(Document(name, partial(io.BytesIO, content))), name)
        return list(source.batches()), source.report
