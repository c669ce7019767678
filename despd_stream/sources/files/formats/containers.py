"""Finds the documents in files, folders and archives. Kinds are told by content, not by name."""

import bz2
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from isal import igzip, isal_zlib

from despd_stream.sources.files.errors import FileError
from despd_stream.sources.files.text import utf8_blocks

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": igzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_DAMAGE: tuple[Any, ...] = (EOFError, OSError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, isal_zlib.error)


@dataclass(frozen=True)
class Document:
    """Uncompressed content that can be read any number of times.

    `named` is false if it was found in a folder or an archive. `path` is set if the content is a plain file.
    """

    name: str
    opener: Callable[[], AbstractContextManager[IO[bytes]]]
    named: bool = True
    path: Path | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.opener() as stream:
                yield stream
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"is truncated or damaged ({error})"
            raise FileError(f"{self.name}: {cause}") from None

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def blocks(self, size: int) -> Iterator[bytes]:
        """Yield the content as whole lines of UTF-8."""
        with self.open() as stream:
            yield from utf8_blocks(stream, size)


def find_documents(paths: Sequence[Path]) -> Iterator[Document]:
    """Yield every document under the paths, each file once, a folder's in the order of their names."""
    seen: set[Path] = set()
    for path in paths:
        files = _files_in(path) if path.is_dir() else [path]
        for file in files:
            if file.resolve() not in seen:
                seen.add(file.resolve())
                yield from _unpack(_document(file, named=file == path))


def _files_in(folder: Path) -> list[Path]:
    files = sorted(file for file in folder.rglob("*") if file.is_file() and not _is_litter(file.relative_to(folder)))
    if not files:
        raise FileError(f"{folder}: the folder is empty")
    return files


def _is_litter(path: PurePath) -> bool:
    """Tell the hidden files, lock files and markers that operating systems and tools leave beside data."""
    return any(part.startswith((".", "~$", "__MACOSX", "_SUCCESS")) for part in path.parts)


def _document(path: Path, named: bool) -> Document:
    document = Document(str(path), lambda: path.open("rb"), named, path)
    # A pipe can be read only once.
    return document if path.is_file() else _in_memory(document.name, document.read(), named)


def _in_memory(name: str, content: bytes, named: bool) -> Document:
    return Document(name, partial(io.BytesIO, content), named)


def _unpack(document: Document) -> Iterator[Document]:
    start = document.read(8)
    decompress = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), None)
    if decompress:
        yield from _unpack(replace(document, opener=partial(_decompressed, document, decompress), path=None))
    elif start.startswith(_ZIP):
        yield from _members(document)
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
        yield from _unpack(Document(f"{archive.name}/{name}", partial(_member, archive, name), named))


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
        yield _in_memory(f"{workbook.name}[{name}]", content, workbook.named and len(filled) == 1)
