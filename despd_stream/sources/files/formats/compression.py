"""The compressed formats, by their first bytes."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable
from typing import IO, Any

import zstandard
from isal import igzip, isal_zlib

DAMAGE: tuple[Any, ...] = (EOFError, OSError, lzma.LZMAError, zlib.error, isal_zlib.error, zstandard.ZstdError)
# Small, because a few bytes can stand for a block of 128 kB.
_PACKED_BYTES = 4096


class _Zstandard(io.RawIOBase):
    """The library's own reader takes a stream that breaks off for a whole one."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed = packed
        self._decompressor = zstandard.ZstdDecompressor()
        self._frame = self._decompressor.decompressobj()
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            piece = (self._frame.eof and self._frame.unused_data) or self._packed.read(_PACKED_BYTES)
            if not piece and self._frame.eof:
                return 0
            if not piece:
                raise EOFError("it ends in the middle of a frame")
            if self._frame.eof:
                self._frame = self._decompressor.decompressobj()
            self._ready = memoryview(self._frame.decompress(piece))
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size


def _open_zstandard(packed: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Zstandard(packed))


DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": igzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstandard,
    b"\x50\x2a\x4d\x18": _open_zstandard,  # pzstd begins with a frame that is skipped.
}
