"""Reads documents of any format into records, in this process or in several at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from despd_stream.errors import FileError
from despd_stream.market.products import ProductTable, index_name
from despd_stream.messages.ticks import Kind, Maturity
from despd_stream.sources.files.checks import Findings, product_notes
from despd_stream.sources.files.dates import parse_flag
from despd_stream.sources.files.errors import CutShortError, WrongKindError
from despd_stream.sources.files.formats.containers import Document, documents_in
from despd_stream.sources.files.formats.delimited import DelimitedTable
from despd_stream.sources.files.formats.kinds import format_of, open_table
from despd_stream.sources.files.formats.sections import without_sections
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.records import RECORD, UNWANTED, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.sources.files.rows.columns import name_test
from despd_stream.sources.files.rows.quotes import QuoteReader

# Starting a process costs about as much as reading this much text. Compressed files hold several times their size.
_BYTES_FOR_A_PROCESS = 48 << 20
_COMPRESSION = dict.fromkeys((".gz", ".zst", ".zip", ".xz", ".bz2", ".parquet", ".xlsx"), 8)
# A worker keeps one product table for all its files, because parsed contracts are cached by that table.
_worker_settings: tuple[ReadOptions, ProductTable]


@dataclass
class _FileResult:
    """What another process has read from one file. The records themselves wait in a temporary file."""

    sizes: list[int]
    names: list[str]
    maturities: list[Maturity]
    first_files: list[str]
    unwanted: set[Maturity]
    report: Report
    findings: Findings


class DocumentReader:
    """Reads the wanted events of documents and hands them to `keep` in chunks, with numbered maturities and files."""

    def __init__(self, options: ReadOptions, products: ProductTable, keep: Callable[[Records], None]) -> None:
        self._options, self._products, self._keep = options, products, keep
        self.only = {index_name(root) for root in options.only}
        self.expiry = parse_flag("--expiry", options.expiry, options.date_order)[0] if options.expiry else None
        self.report, self.findings = Report(options.strict), Findings()
        self.numbers = MaturityNumbers(self._is_wanted)
        self.names: list[str] = []
        self._first_files: list[str] = []
        self._size = 0

    def read_files(self, files: Sequence[tuple[Path, bool]], jobs: int) -> None:
        """Read files, each with whether the user named it. The result does not depend on the number of processes."""
        sizes = [path.stat().st_size * _COMPRESSION.get(path.suffix, 1) for path, _ in files if path.is_file()]
        # A pipe can only be read by this process.
        size = sum(sizes) if len(sizes) == len(files) else 0
        jobs = min(jobs, len(files), size // _BYTES_FOR_A_PROCESS)
        if jobs > 1:
            self._read_in_parallel(files, jobs)
        else:
            self.read_documents(document for file in files for document in documents_in(*file))

    def read_documents(self, documents: Iterable[Document]) -> None:
        """Read documents. One from a folder or an archive that holds no quotes is passed over with a note."""
        for document in documents:
            size = self._size
            try:
                self._read_document(document)
            except (WrongKindError, CutShortError) as error:
                # A recording that was cut before its first line must not keep the others from being played.
                is_recording = ".jsonl" in document.name and self._size == size
                if self._options.strict or (document.named if isinstance(error, WrongKindError) else not is_recording):
                    raise
                self.report.note(document.name, "passed over: " + str(error).removeprefix(f"{document.name}: "))

    def read_table(self, table: TextTable, sheets: Sequence[str] = ()) -> None:
        reader = QuoteReader(table, self._options, self._products, self.numbers, self.report, self.findings, sheets)
        self._add(table.name, reader.records())

    def finish(self) -> None:
        """Apply the settlement times that the files state, and add a note for each product that is doubtful."""
        self.findings.settle(self._products, self._options.root)
        for maturity, name in zip(self.numbers, self._first_files, strict=True):
            for text in product_notes(maturity, self._products):
                self.report.note(name, text)

    def _read_document(self, document: Document) -> None:
        # Tables need neither the event models nor Databento's library, which are slow to load.
        match format_of(document):
            case "events":
                from despd_stream.sources.files.formats.events import read_events

                self._add(document.name, read_events(document, self.numbers, self.report))
            case "dbn":
                from despd_stream.sources.files.formats.dbn import read_dbn

                self._add(document.name, read_dbn(document, self.numbers, self.report))
            case _:
                is_known = name_test(self._options.columns)
                table = open_table(document, is_known, self._options.columns)
                if isinstance(table, DelimitedTable):
                    table = without_sections(table, document, is_known)
                self.read_table(table, document.sheets)

    def _add(self, name: str, chunks: Iterator[Records]) -> None:
        self.names.append(name)
        for records in chunks:
            self._first_files += [name] * (len(self.numbers) - len(self._first_files))
            if self.numbers.unwanted:
                records = records[records["maturity"] != UNWANTED]
            if self._options.strikes:
                low, high = self._options.strikes
                is_within = (low <= records["strike"]) & (records["strike"] <= high)
                records = records[is_within | (records["kind"] != Kind.QUOTE)]
            records["file"] = len(self.names) - 1
            self._size += len(records)
            self._keep(records)

    def _is_wanted(self, maturity: Maturity) -> bool:
        root, expiry = maturity
        if self.expiry and expiry != self._products.venue(root).actual_expiry(self.expiry):
            return False
        return not self.only or root in self.only

    def _read_in_parallel(self, files: Sequence[tuple[Path, bool]], jobs: int) -> None:
        """Let other processes read the files, and take in their results in the order of the files."""
        from multiprocessing import get_context

        from despd_stream.processes import WorkerDiedError, WorkerProcess

        prepare = partial(_keep_settings, self._options, self._products)
        with TemporaryDirectory(prefix="despd-") as folder, ExitStack() as stack:
            # Polars has threads, so a forked process could inherit a lock that is never released.
            workers = [stack.enter_context(WorkerProcess(get_context("spawn"), prepare)) for _ in range(jobs)]
            spools = [Path(folder, str(number)) for number in range(len(files))]
            results = [
                worker.submit(DocumentReader._read_apart, file, spool)
                for worker, file, spool in zip(cycle(workers), files, spools)
            ]
            try:
                for spool in spools:
                    self._take_in(results.pop(0).result(), spool)
            except WorkerDiedError:
                raise FileError(
                    "a process that read the files died, perhaps for lack of memory; try --jobs 1"
                ) from None

    @staticmethod
    def _read_apart(file: tuple[Path, bool], spool: Path) -> _FileResult:
        """Read one file in a worker process, and write its records to `spool`."""
        sizes = []

        def keep(records: Records) -> None:
            sizes.append(len(records))
            stream.write(records.tobytes())

        reader = DocumentReader(*_worker_settings, keep)
        try:
            with spool.open("wb") as stream:
                reader.read_documents(documents_in(*file))
        except OSError as error:
            raise FileError(f"cannot keep the quotes in {spool.parent}: {error.strerror}; set TMPDIR") from None
        numbers = reader.numbers
        return _FileResult(
            sizes, reader.names, list(numbers), reader._first_files, numbers.unwanted, reader.report, reader.findings
        )

    def _take_in(self, result: _FileResult, spool: Path) -> None:
        """Add another process's records, under this reader's numbers for their maturities and files."""
        pairs = zip(result.maturities, result.first_files, strict=True)
        self._first_files += [name for maturity, name in pairs if maturity not in self.numbers]
        numbers = np.array([self.numbers[maturity] for maturity in result.maturities], np.int32)
        with spool.open("rb") as stream:
            for size in result.sizes:
                records = np.fromfile(stream, RECORD, size)
                records["maturity"] = numbers[records["maturity"]]
                records["file"] += len(self.names)
                self._keep(records)
        spool.unlink()
        self.names += result.names
        self.numbers.unwanted |= result.unwanted
        self.report.merge(result.report)
        self.findings.merge(result.findings)


def _keep_settings(options: ReadOptions, products: ProductTable) -> None:
    """Keep the settings with which a worker process reads its files."""
    global _worker_settings
    _worker_settings = options, products
