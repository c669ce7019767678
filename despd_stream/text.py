"""Bytes to text, whatever encoding and line ends the file was saved with."""

import codecs
import io
import time
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from despd_stream.errors import FileError

LONGEST_LINE = 1 << 20
TOO_LONG = b"\0too long\n"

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


def utf8_blocks(stream: IO[bytes], size: int, longest_line: int = LONGEST_LINE) -> Iterator[bytes]:
    """Yield whole lines as UTF-8 with plain line ends, about `size` bytes at a time.

    A line that outgrows both `size` and `longest_line` is not kept: TOO_LONG stands in for it.
    """
    begun: list[bytes] = []
    length, after_return = 0, False
    for piece in _without_wide_encoding(stream, size):
        # A piece may begin with the second half of a Windows line end.
        piece, after_return = piece.removeprefix(b"\n") if after_return else piece, piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        first, last = piece.find(b"\n") + 1, piece.rfind(b"\n") + 1
        length += first - 1 if first else len(piece)
        if length > longest_line:
            begun, piece, last = [TOO_LONG], piece[first:] if first else b"", last - first
        if first:
            yield _as_utf8(b"".join([*begun, piece[:last]]))
            begun, length = [], len(piece) - last
        begun.append(piece[last:])
    if length:
        yield _as_utf8(b"".join(begun))


def utf8_start(stream: IO[bytes], size: int) -> str:
    """Return the text of the first bytes, wherever their last line ends."""
    return b"".join(utf8_blocks(io.BytesIO(stream.read(size)), size)).decode()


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


def _as_utf8(block: bytes) -> bytes:
    if not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            # Names, dates and numbers are ASCII, on which all Windows code pages agree.
            block = block.decode("cp1252", errors="replace").encode()
    return block


def retry_after_seconds(header: str) -> float:
    """Return the wait that an HTTP `Retry-After` header asks for, in seconds or by a date, or 0 if it is unreadable."""
    from email.utils import mktime_tz, parsedate_tz

    if header.strip().isdecimal():
        return float(header)
    with suppress(ValueError, OverflowError):
        if moment := parsedate_tz(header):
            return max(mktime_tz(moment) - time.time(), 0.0)
    return 0.0
