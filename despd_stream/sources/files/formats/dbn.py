"""Reads Databento's binary files. Quotes stay in columns; its library decodes the symbols around them."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from typing import IO, Any

import databento_dbn
import numpy as np
from numpy.typing import NDArray

from despd_stream.errors import FileError
from despd_stream.market.calendar import NS_PER_DAY
from despd_stream.market.symbols import Contract
from despd_stream.sources.files.errors import WrongKindError
from despd_stream.sources.files.formats.containers import LARGEST_DOCUMENT, Document
from despd_stream.sources.files.records import OPAQUE, RECORD, MaturityNumbers, Records
from despd_stream.sources.files.report import Report
from despd_stream.sources.vendors import databento

_BLOCK_BYTES = 1 << 21
_PRELUDE_BYTES, _HEADER_BYTES, _SENT_BYTES, _BYTES_IN_A_WORD = 8, 16, 8, 4
_LOW_BITS = (1 << 18) - 1
_EPOCH = date(1970, 1, 1)
_LAST_DAY = (date(2100, 1, 1) - _EPOCH).days
_IS_QUOTE = np.isin(np.arange(256), list(databento.QUOTE_TYPES))
_NAMING_TYPES = frozenset(map(int, (databento_dbn.RType.SYMBOL_MAPPING, databento_dbn.RType.INSTRUMENT_DEF)))


def read_dbn(document: Document, maturities: MaturityNumbers, report: Report) -> Iterator[Records]:
    """Yield the records of the option quotes in a DBN file, and note how many quotes were left out."""
    report.describe(document.name, "Databento's DBN")
    try:
        with document.open() as stream:
            metadata, version = _metadata(stream)
            instruments = _Instruments(metadata, maturities)
            for quotes in _quotes(stream, version, metadata.ts_out, instruments):
                yield from instruments.records(quotes)
    except databento_dbn.DBNError as error:
        raise FileError(f"{document.name}: is truncated or damaged ({error})") from None
    counts = instruments.counts
    if not counts.total():
        raise WrongKindError(
            f"{document.name}: holds no quotes (its schema is {metadata.schema}); cbbo-1s, cbbo-1m and cmbp-1 do"
        )
    if not counts["used"]:
        raise FileError(
            f"{document.name}: maps none of its instrument ids to an OPRA option symbol; "
            "request it by parent, such as SPXW.OPT, or by raw symbol"
        )
    if counts["unnamed"]:
        report.note(document.name, f"left out the quotes whose ids map to no option symbol ({counts['unnamed']:,})")
    if counts["untimed"]:
        report.note(document.name, f"left out the quotes that have no ts_recv ({counts['untimed']:,})")


def _metadata(stream: IO[bytes]) -> tuple[Any, int]:
    """Read the metadata and the file's own DBN version, which the library would replace by its newest."""
    prelude = stream.read(_PRELUDE_BYTES)
    size = int.from_bytes(prelude[4:], "little")
    if size > LARGEST_DOCUMENT:
        raise OSError(0, f"has symbol mappings of over {LARGEST_DOCUMENT >> 20} MiB; request it split by day")
    if len(content := stream.read(size)) < size or len(prelude) < _PRELUDE_BYTES:
        raise EOFError("it ends in its metadata")
    return databento_dbn.Metadata.decode(prelude + content), prelude[3]


def _quotes(stream: IO[bytes], version: int, ts_out: bool, instruments: "_Instruments") -> Iterator[NDArray[np.void]]:
    """Yield runs of quote records, and between them pass on the records that name an instrument."""
    layout = databento.quote_layout(databento.QUOTE_BYTES + _SENT_BYTES * ts_out)
    size = layout.itemsize
    decoder = databento_dbn.DBNDecoder(has_metadata=False, ts_out=ts_out, input_version=version)
    rest = b""
    for piece in _read_ahead(stream, _BLOCK_BYTES - _BLOCK_BYTES % size):
        block = rest + piece
        quotes = np.frombuffer(block, layout, len(block) // size)
        start, run = 0, []
        if (quotes["length"] == size // _BYTES_IN_A_WORD).all() and _IS_QUOTE[quotes["rtype"]].all():
            start = quotes.nbytes
            yield quotes
        # A recording of a live session has other records, of other lengths, among its quotes.
        while start < len(block) and (end := start + block[start] * _BYTES_IN_A_WORD) <= len(block):
            is_quote = end - start >= _HEADER_BYTES and block[start + 1] in databento.QUOTE_TYPES
            if end - start < (size if is_quote else _HEADER_BYTES):
                raise EOFError("a record has an impossible length")
            if is_quote:
                run.append(block[start : start + size])
            elif block[start + 1] in _NAMING_TYPES:
                yield np.frombuffer(b"".join(run), layout)
                run = []
                instruments.learn(decoder.write_and_decode(block[start:end]))
            start = end
        yield np.frombuffer(b"".join(run), layout)
        rest = block[start:]
    if rest:
        raise EOFError("it ends in the middle of a record")


def _read_ahead(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """Yield blocks while another thread reads the next, since decompressing takes as long as all the rest."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(stream.read, size)
        while piece := coming.result():
            coming = thread.submit(stream.read, size)
            yield piece


class _Instruments:
    """Maps instrument ids to contracts and turns their quotes into records.

    The metadata gives the ids of each UTC day. Mapping records in the stream add to them from then on.
    """

    def __init__(self, metadata: Any, maturities: MaturityNumbers) -> None:
        self._maturities = maturities
        self._translator = databento.Translator()
        self._mapped: list[tuple[date, date, int, Contract | None]] = []
        for requested, intervals in metadata.mappings.items():
            contract = databento.contract_of(requested)
            for interval in intervals:
                span, resolved = (interval["start_date"], interval["end_date"]), interval["symbol"]
                if resolved.isdigit():
                    self._mapped.append((*span, int(resolved), contract))
                elif requested.isdigit():
                    self._mapped.append((*span, int(requested), databento.contract_of(resolved)))
        self._day: int | None = None
        self.counts: Counter[str] = Counter()

    def learn(self, records: list[Any]) -> None:
        for record in records:
            self._translator.translate(record)
        self._day = None

    def records(self, quotes: NDArray[np.void]) -> Iterator[Records]:
        if not len(quotes):
            return
        days = quotes["ts_recv"] // NS_PER_DAY
        is_one_day = days.min() == days.max()
        for day in (days[:1] if is_one_day else np.unique(days)).tolist():
            own = quotes if is_one_day else quotes[days == day]
            if 0 < day < _LAST_DAY:
                yield self._convert(own, day)
            else:
                self.counts["untimed"] += len(own)

    def _convert(self, quotes: NDArray[np.void], day: int) -> Records:
        if day != self._day:
            self._turn_to(day)
        ids = quotes["instrument_id"].astype(np.int64)
        places = self._likely_places.take(ids & _LOW_BITS)
        if (is_missed := self._ids.take(places) != ids).any():
            places[is_missed] = self._ids.searchsorted(ids[is_missed])
            is_named = self._ids.take(places) == ids
            quotes, places = quotes[is_named], places[is_named]
        self.counts.update(used=len(quotes), unnamed=len(ids) - len(quotes))
        records = self._templates.take(places).view(RECORD)
        records["ts"] = databento.quote_time(quotes["ts_recv"])
        records["bid"], records["ask"] = databento.prices(quotes["bid_px_00"]), databento.prices(quotes["ask_px_00"])
        return self._maturities.renumber(records, self._listed)

    def _turn_to(self, day: int) -> None:
        """Switch to another day's instruments, and build for each a template record that its quotes will copy."""
        today = _EPOCH + timedelta(days=day)
        contracts = {number: contract for first, end, number, contract in self._mapped if first <= today < end}
        known = sorted(each for each in (contracts | self._translator.contracts).items() if each[1])
        self._day, self._listed = day, MaturityNumbers()
        self._ids = np.array([*(number for number, _ in known), np.iinfo(np.int64).max])
        # Most ids differ in their low bits, by which they are found far sooner than by a search.
        self._likely_places = np.zeros(_LOW_BITS + 1, np.int32)
        self._likely_places[self._ids[:-1] & _LOW_BITS] = np.arange(len(known))
        named = [contract for _, contract in known if contract]
        templates = np.zeros(len(named), RECORD)
        templates["maturity"] = [self._listed[contract[:2]] for contract in named]
        templates["strike"] = [contract.strike for contract in named]
        templates["is_call"] = [contract.is_call for contract in named]
        templates["level"] = np.nan
        self._templates = templates.view(OPAQUE)
