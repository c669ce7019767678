"""Bytes to text, whatever encoding and line ends the file was saved with."""

import codecs
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from despd_stream.sources.files.errors import FileError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = " \t\r\n\0\"'\ufeff\u200b\u200e\u200f"


def read_text(path: Path) -> str:
    """Return a small file's text, with plain line ends."""
    try:
        with path.open("rb") as stream:
            return b"".join(utf8_blocks(stream, 1 << 20)).decode()
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from None


def utf8_blocks(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """Yield whole lines as UTF-8 with plain line ends, about `size` bytes at a time."""
    block = b""
    for piece in _without_wide_encoding(stream, size):
        # A return at the very end may be the first half of a Windows line end.
        end = (block.rfind(b"\n") + 1) or (block.rfind(b"\r", 0, -1) + 1)
        if end:
            yield _plain(block[:end])
        block = block[end:] + piece
    if block:
        yield _plain(block)


def tidy(cell: str | None) -> str:
    """Return a cell without stray spaces and quotes, and with full-width and no-break characters made plain."""
    text = cell or ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    return text.removeprefix('="').strip(_STRAY)


def _without_wide_encoding(stream: IO[bytes], size: int) -> Iterator[bytes]:
    piece = stream.read(size)
    encoding = _wide_encoding(piece)
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace") if encoding else None
    piece = piece.removeprefix(codecs.BOM_UTF8)
    while piece:
        yield decoder.decode(piece).encode() if decoder else piece
        piece = stream.read(size)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:16:2], start[1:16:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _plain(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            # Names, dates and numbers are ASCII, on which all Windows code pages agree.
            block = block.decode("cp1252", errors="replace").encode()
    return block
