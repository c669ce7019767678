"""Decompresses gzip, bzip2, xz and zstd as streams, and gives up everything before the cut of a truncated one."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import zstandard
from isal import igzip_lib

DAMAGE: tuple[Any, ...] = (OSError, lzma.LZMAError, zlib.error, igzip_lib.IsalError, zstandard.ZstdError)
"""What the libraries raise for corrupt data. Data that merely ends early raises EOFError."""

_PACKED_BYTES = 1 << 17
_FRAME, _SKIPPED_FRAME = b"\x28\xb5\x2f\xfd", b"\x2a\x4d\x18"
_REPEATED_BYTE = 1


class _Decompressed(io.BufferedIOBase):
    """The content of a compressed stream. If the stream was cut short, EOFError comes after the last readable byte.

    The libraries' own file objects raise in the middle of a read, and so lose what they had decompressed in that read.
    """

    def __init__(self, read_some: Callable[[int], bytes]) -> None:
        self._read_some = read_some

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(partial(self._read_some, 1 << 20), b""))
        pieces: list[bytes] = []
        try:
            while size and (piece := self._read_some(size)):
                pieces.append(piece)
                size -= len(piece)
        except EOFError:
            if not pieces:
                raise
        return b"".join(pieces)


class _Members:
    """Decompresses gzip, bzip2 or xz, in which several compressed members may follow each other."""

    def __init__(self, new_decompressor: Callable[[], Any], packed: IO[bytes]) -> None:
        self._new, self._packed = new_decompressor, packed
        self._decompressor = new_decompressor()

    def read_some(self, size: int) -> bytes:
        while True:
            data, is_hungry = b"", False
            if self._decompressor.eof:
                # Some writers pad the last member with zeros.
                data = (self._decompressor.unused_data + self._packed.read(_PACKED_BYTES)).lstrip(b"\0")
                if not data:
                    return b""
                self._decompressor = self._new()
            elif is_hungry := self._decompressor.needs_input:
                data = self._packed.read(_PACKED_BYTES)
            piece: bytes = self._decompressor.decompress(data, size)
            if piece:
                return piece
            if not data and is_hungry and not self._decompressor.eof:
                raise EOFError("it ends in the middle of its compressed data")


class _Frames:
    """Decompresses zstd. It walks the frames itself, because the library takes a truncated stream for a whole one."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed, self._pieces = packed, self._walk()
        self._cut: EOFError | None = None
        source: Any = self
        self._reader = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True, closefd=False)

    def read_some(self, size: int) -> bytes:
        piece = self._reader.read(size)
        if self._cut and not piece:
            raise self._cut
        return piece

    def read(self, size: int) -> bytes:
        """Return the next header or block of compressed data to the decompressor, or no bytes at the end."""
        try:
            return next(self._pieces, b"")
        except EOFError as error:
            self._cut = error
            return b""

    def _walk(self) -> Iterator[bytes]:
        while magic := self._packed.read(4):
            if magic[1:] == _SKIPPED_FRAME:
                self._next(int.from_bytes(self._next(4), "little"))
                continue
            start = magic + self._next(1)
            header = start + self._next(zstandard.frame_header_size(start) - len(start))
            yield header
            is_last = 0
            while not is_last:
                bits = int.from_bytes(start := self._next(3), "little")
                is_last, kind, size = bits & 1, bits >> 1 & 3, bits >> 3
                yield start + self._next(1 if kind == _REPEATED_BYTE else size)
            if zstandard.get_frame_parameters(header).has_checksum:
                yield self._next(4)

    def _next(self, size: int) -> bytes:
        if len(piece := self._packed.read(size)) < size:
            raise EOFError("it ends in the middle of a frame")
        return piece


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], _Members | _Frames]] = {
    b"\x1f\x8b": partial(_Members, partial(igzip_lib.IgzipDecompressor, igzip_lib.DECOMP_GZIP)),
    b"BZh": partial(_Members, bz2.BZ2Decompressor),
    b"\xfd7zXZ": partial(_Members, lzma.LZMADecompressor),
    _FRAME: _Frames,
    b"\x50" + _SKIPPED_FRAME: _Frames,  # pzstd begins with a frame that is skipped.
}


def find_decompressor(start: bytes) -> Callable[[IO[bytes]], Any] | None:
    """Return the function that opens a stream which begins with these bytes, or None if it is not compressed."""
    for magic, decompressor in _DECOMPRESSORS.items():
        if start.startswith(magic):
            return lambda packed: _Decompressed(decompressor(packed).read_some)
    return None
