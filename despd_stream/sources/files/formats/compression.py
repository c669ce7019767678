"""The compressed formats, by their first bytes."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import zstandard
from isal import igzip, isal_zlib

DAMAGE: tuple[Any, ...] = (EOFError, OSError, lzma.LZMAError, zlib.error, isal_zlib.error, zstandard.ZstdError)
_FRAME, _SKIPPED_FRAME = b"\x28\xb5\x2f\xfd", b"\x2a\x4d\x18"
_REPEATED_BYTE = 1


class _WholeFrames:
    """Passes zstd on a block at a time, since the library takes a stream that breaks off for a whole one."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed = packed
        self._pieces = self._walk()

    def read(self, size: int) -> bytes:
        return next(self._pieces, b"")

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


def _open_zstandard(packed: IO[bytes]) -> IO[bytes]:
    frames: Any = _WholeFrames(packed)
    reader: Any = zstandard.ZstdDecompressor().stream_reader(frames, read_across_frames=True, closefd=False)
    return io.BufferedReader(reader)


DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": igzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    _FRAME: _open_zstandard,
    b"\x50" + _SKIPPED_FRAME: _open_zstandard,  # pzstd begins with a frame that is skipped.
}
