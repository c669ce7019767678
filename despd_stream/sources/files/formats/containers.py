"""Finds the documents in files, folders and archives. Kinds are told by content, not by name."""

import io
import shutil
import sys
import weakref
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from tempfile import NamedTemporaryFile
from typing import IO, Any

from despd_stream.errors import FileError
from despd_stream.sources.files.errors import CutShortError
from despd_stream.sources.files.formats.compression import DAMAGE, find_decompressor
from despd_stream.text import LONGEST_LINE, utf8_blocks, utf8_start

# A whole SPX chain in the wordiest vendor's JSON, indented, has about half of this.
LARGEST_DOCUMENT = 128 << 20

_HEAD_BYTES = 1 << 17
# Databento's symbology files repeat what its data files say, and can be huge.
_LITTER = (".", "~$", "__MACOSX", "_SUCCESS", "_metadata", "_common_metadata", "symbology.")
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_DAMAGE = (*DAMAGE, zipfile.BadZipFile)


@dataclass(frozen=True)
class Document:
    """The uncompressed content of a file, an archive's member or a sheet, which can be read any number of times.

    `named` is false if it was found in a folder or an archive. `path` is set if the content is a plain file.
    `sheets` is set for a sheet of a workbook: its own name, and then those of the other sheets.
    """

    name: str
    opener: Callable[[], AbstractContextManager[IO[bytes]]]
    named: bool = True
    path: Path | None = None
    sheets: tuple[str, ...] = ()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.opener() as stream:
                yield stream
        except EOFError as error:
            raise CutShortError(f"{self.name}: the file is truncated ({error}); fetch it again") from None
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"the file is truncated or damaged ({error})"
            raise FileError(f"{self.name}: {cause}") from None

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def head(self) -> str:
        """Return the start of the text."""
        with self.open() as stream:
            return utf8_start(stream, _HEAD_BYTES)

    def blocks(self, size: int, longest_line: int = LONGEST_LINE) -> Iterator[bytes]:
        """Yield the content as whole lines of UTF-8."""
        with self.open() as stream:
            yield from utf8_blocks(stream, size, longest_line)

    def check_size(self) -> None:
        """Refuse content that is too large to be held whole, without holding it."""
        with self.open() as stream:
            size = 0
            while size <= LARGEST_DOCUMENT and (piece := stream.read(1 << 20)):
                size += len(piece)
        if size > LARGEST_DOCUMENT:
            raise FileError(
                f"{self.name}: is over the limit of {LARGEST_DOCUMENT >> 20} MiB for one JSON value or workbook; "
                "CSV, JSON Lines and Parquet may have any size"
            )

    def on_disk(self) -> "Document":
        """Return the content as a plain file, copied if need be to one that lasts as long as the result."""
        if self.path:
            return self
        with self.open() as stream, NamedTemporaryFile(prefix="despd-", delete=False) as copy:
            path = Path(copy.name)

            def opener() -> IO[bytes]:
                return path.open("rb")

            weakref.finalize(opener, path.unlink, missing_ok=True)
            shutil.copyfileobj(stream, copy, 1 << 20)
        return replace(self, opener=opener, path=path)


def find_files(paths: Sequence[Path]) -> list[tuple[Path, bool]]:
    """Return each file under the paths once, with whether it was itself named. A folder's come in order of name."""
    found: dict[Path, tuple[Path, bool]] = {}
    for path in paths:
        for file in _files_in(path) if str(path) != "-" and path.is_dir() else [path]:
            found.setdefault(file.resolve(), (file, file == path))
    return list(found.values())


def documents_in(file: Path, named: bool) -> Iterator[Document]:
    """Yield the documents of one file: the file itself, or the members of an archive, or the sheets of a workbook."""
    return unpack(_document(file, named))


def find_documents(paths: Sequence[Path]) -> Iterator[Document]:
    """Yield every document under the paths."""
    for file, named in find_files(paths):
        yield from documents_in(file, named)


def _files_in(folder: Path) -> list[Path]:
    files = sorted(file for file in folder.rglob("*") if file.is_file() and not _is_litter(file.relative_to(folder)))
    if not files:
        raise FileError(f"{folder}: the folder is empty")
    return files


def _is_litter(path: PurePath) -> bool:
    """Tell whether a path is a hidden file, lock file or marker that an operating system or tool left beside data."""
    return any(part.startswith(_LITTER) for part in path.parts)


def _document(path: Path, named: bool) -> Document:
    """Return a file as a document. A pipe can be read only once, so it is copied to a temporary file."""
    if str(path) == "-":
        return Document("standard input", lambda: nullcontext(sys.stdin.buffer)).on_disk()
    return Document(str(path), lambda: path.open("rb"), named, path if path.is_file() else None).on_disk()


def unpack(document: Document) -> Iterator[Document]:
    """Yield the document decompressed or, if it is an archive or a workbook, each of its members or sheets."""
    try:
        start = document.read(8)
    except CutShortError:
        # Its reader meets the same error, and decides whether the other files can do without it.
        start = b""
    if decompress := find_decompressor(start):
        yield from unpack(replace(document, opener=partial(_decompressed, document, decompress), path=None))
    elif start.startswith(_ZIP):
        yield from _members(document.on_disk())
    elif start.startswith(_OLD_EXCEL):
        yield from _sheets(document)
    else:
        yield document


@contextmanager
def _decompressed(document: Document, decompress: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
    with document.open() as packed, decompress(packed) as stream:
        yield stream


def _members(archive: Document) -> Iterator[Document]:
    with archive.open() as stream, zipfile.ZipFile(stream) as listing:
        names = sorted(name for name in listing.namelist() if name[-1] != "/" and not _is_litter(PurePath(name)))
    if "xl/workbook.xml" in names:
        yield from _sheets(archive)
        return
    for name in names:
        named = archive.named and len(names) == 1
        yield from unpack(Document(f"{archive.name}/{name}", partial(_member, archive, name), named))


@contextmanager
def _member(archive: Document, name: str) -> Iterator[IO[bytes]]:
    with archive.open() as stream, zipfile.ZipFile(stream) as listing:
        try:
            member = listing.open(name)
        except RuntimeError as error:
            raise FileError(f"{archive.name}: {error}; unpack it first") from None
        with member:
            yield member


def _sheets(workbook: Document) -> Iterator[Document]:
    """Yield each sheet as CSV, so that it is read by the same rules."""
    import fastexcel

    workbook.check_size()
    try:
        book = fastexcel.read_excel(workbook.read())
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in book.sheet_names
        }
    except fastexcel.FastExcelError as error:
        raise FileError(f"{workbook.name}: is not a readable workbook ({str(error).splitlines()[0]})") from None
    filled = {name: cells for name, cells in sheets.items() if cells.height}
    for name, cells in filled.items():
        content = cells.write_csv(include_header=False).encode()
        others = [other for other in filled if other != name]
        opener = partial(io.BytesIO, content)
        yield Document(f"{workbook.name}[{name}]", opener, workbook.named and not others, sheets=(name, *others))
